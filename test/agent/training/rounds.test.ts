// @module-tag long
// The agents' side of rounds, against the coordinator's own rounds, with the test in place of the plan.
import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import type { Engine } from '../../../agent/training/engine.js';
import { openEngine } from '../../../agent/training/engines/open.js';
import { initialSnapshot, withWeights } from '../../../agent/training/lora/layers.js';
import { type Model, openModel } from '../../../agent/training/models/model.js';
import { seededRandom } from '../../../shared/base/random.js';
import type { Placement } from '../../../shared/planning/device-setting.js';
import { DEMO_JOB, type LoraJob } from '../../../shared/protocol/job.js';
import { startTestBroker } from '../../support/broker.js';
import { relativeError } from '../../support/engines.js';
import { until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { openRig, settled, unsplitRun, weightsIn } from '../../support/split-rig.js';

let broker: Awaited<ReturnType<typeof startTestBroker>>;
let model: Model;
let engine: Engine;
beforeAll(async () => {
  [broker, model] = await Promise.all([startTestBroker(), openModel('demo')]);
  engine = await openEngine(model, { kind: 'builtin', role: 'both' });
});
afterAll(() => Promise.all([broker.stop(), engine.close()]));

const LOCAL = ['', 6] as const;
const everywhere = { placements: ['split', 'local', 'server'] as Placement[] };
const oneThread = { threads: 1 };

async function setUp(changes: Partial<LoraJob>) {
  const rig = await openRig({ ...broker.access, site: randomUUID().slice(0, 8) }, scratchFolder());
  onTestFinished(rig.close);
  const job = {
    ...DEMO_JOB,
    tokens: 8,
    roundEverySteps: 2,
    checkpointEverySteps: 2,
    evaluateEverySteps: null,
    ...changes,
  };
  const [coordinator, edge] = await Promise.all([rig.coordinator(job), rig.server('edge', job, oneThread)]);
  const device = (id: string, settings = {}, samples = 10) =>
    rig.device(id, job, { ...oneThread, ...settings }, { ...everywhere, samples });
  const saved = async (id: string) => weightsIn(await coordinator.stored(job.id, id));
  const fleet = async () => weightsIn(await coordinator.shared(job.id));
  return { rig, job, coordinator, edge, device, saved, fleet };
}

describe('under all', () => {
  it('gives one adapter, whatever calls and answers are lost as cuts, servers and placements change', async () => {
    const settings = { steps: 9, checkpointEverySteps: 100, accumulation: 2, maxGradientNorm: 0.5 };
    const { rig, job, coordinator, device, saved, fleet } = await setUp({ share: 'all', ...settings });
    const [phone, board] = await Promise.all([
      device('phone', {}, 10),
      device('board', {}, 30),
      rig.server('edge-1', job),
    ]);
    const faults = new Set<string>();
    const train = async (each: typeof phone, seed: string) => {
      const random = seededRandom('faults', seed);
      each.wire.fault = (method) => {
        // A server that fails a check is given up, and its steps are replayed.
        const mayFail = /^(round|step|lora\.(contribute|adopt|give|open))/.test(method);
        const fault = mayFail ? (['call', 'answer'] as const)[Math.floor(random() * 9)] : undefined;
        if (fault) faults.add(`${method} ${fault}`);
        return fault;
      };
      while (each.workload.status().state === 'ready') {
        const layers = Math.floor(random() * 7);
        await each.step(layers === 6 ? '' : random() < 0.7 ? 'edge' : 'edge-1', layers).catch((error) => {
          expect(error.message).toMatch(/was lost|on this device/);
        });
      }
      expect(await settled(each.workload)).toMatchObject({ state: 'finished' });
      expect(each.rollbacks).toEqual([]);
    };
    await Promise.all([train(phone, 'phone'), train(board, 'board')]);
    expect([...faults]).toEqual(
      expect.arrayContaining(['lora.adopt answer', 'lora.contribute answer', 'round.wait answer']),
    );

    const runs = await Promise.all(['phone', 'board'].map((id) => unsplitRun(engine, model, job, id)));
    let states = runs.map(() => initialSnapshot(model.facts, job));
    for (let step = 1; step <= 9; step++) {
      states = await Promise.all(runs.map((run, index) => run.step(states[index])));
      if (step % 2 === 1 && step < 9) continue;
      const mean = states[0].layers.map(({ weights }, layer) =>
        weights.map((weight, at) => 0.25 * weight + 0.75 * states[1].layers[layer].weights[at]),
      );
      states = states.map((state) => ({ step, layers: withWeights(state.layers, mean) }));
    }
    expect(
      relativeError(
        await fleet(),
        states[0].layers.map(({ weights }) => weights),
      ),
    ).toBeLessThan(1e-5);
    for (const id of ['phone', 'board']) expect(await saved(id)).toEqual(await fleet());
    expect((await coordinator.record(job.id)).devices.map(({ parts }) => parts)).toEqual(['ccccc', 'ccccc']);
  }, 120_000);

  it('starts a newcomer from the fleet’s adapter, and takes nothing from one that refuses', async () => {
    const { job, coordinator, device, saved, fleet } = await setUp({ share: 'all' });
    const phone = await device('phone');
    await phone.steps(2, ...LOCAL);
    const first = await fleet();

    const board = await device('board', { contribute: false });
    const methods: string[] = [];
    board.wire.fault = (method) => void methods.push(method);
    const results = await board.steps(4, 'edge', 2);
    const alone = await unsplitRun(engine, model, job, 'board');
    let state = { step: 0, layers: withWeights(initialSnapshot(model.facts, job).layers, first) };
    for (const { loss } of results) {
      const next = await alone.step(state);
      expect(loss).toBe(next.loss);
      state = next;
    }
    expect(await saved('board')).toEqual(state.layers.map(({ weights }) => weights));
    expect(methods.filter((method) => /^round|contribute/.test(method))).toEqual(['round.latest', 'round.load']);
    expect(board.workload.status().contributes).toBe(false);

    await phone.steps(2, ...LOCAL);
    expect(await coordinator.record(job.id)).toMatchObject({ round: 2, contributors: 1 });
  });

  it('does not count the steps that it replays after losing its server', async () => {
    const { job, coordinator, edge, device, saved, fleet } = await setUp({ share: 'all', checkpointEverySteps: 100 });
    const phone = await device('phone');
    await phone.steps(5, 'edge', 2);
    const counted = await fleet();
    edge.workload.release('phone');
    await expect(phone.step('edge', 2)).rejects.toMatchObject({ code: 'no-session' });
    expect((await phone.steps(4, 'edge', 3)).map(({ step }) => step)).toEqual([1, 2, 3, 4]);
    await phone.workload.suspend(phone.at('edge', 3));
    expect(await coordinator.record(job.id)).toMatchObject({ round: 2, devices: [{ rounds: 2 }] });
    expect(await saved('phone')).toEqual(counted);
    await phone.steps(2, 'edge', 3);
    expect(await coordinator.record(job.id)).toMatchObject({ round: 3, devices: [{ update: { step: 6, base: 2 } }] });
  });

  it('gives its update again to a coordinator that has restarted, and waits for no one past the deadline', async () => {
    const { rig, job, coordinator, device } = await setUp({ share: 'all', roundDeadlineS: 1.5 });
    const [phone] = await Promise.all([device('phone'), device('absent')]);
    const stepping = phone.steps(2, 'edge', 2);
    await until('the round is open', async () => (await coordinator.rounds(job.id)).open);
    await coordinator.stop();
    const next = await rig.coordinator(job);
    await stepping;
    expect((await next.record(job.id)).history).toMatchObject([{ closedBy: 'deadline', counted: 1, absent: 1 }]);
  });

  it('trains on without the coordinator, and is counted once it is back', async () => {
    const { job, coordinator, device } = await setUp({ share: 'all', roundDeadlineS: 0.1 });
    const phone = await device('phone');
    await phone.step(...LOCAL);
    const tried: string[] = [];
    phone.wire.fault = (method) => (method.startsWith('round') && tried.push(method) ? 'call' : undefined);
    await phone.step(...LOCAL);
    expect(phone.workload.status().detail).toContain('without rounds');
    tried.length = 0;
    await phone.steps(2, ...LOCAL);
    expect(tried).toEqual(['round.latest']);
    phone.wire.fault = () => undefined;
    await phone.steps(2, ...LOCAL);
    expect(phone.workload.status().detail).toBeUndefined();
    expect(await coordinator.record(job.id)).toMatchObject({ round: 1, devices: [{ update: { step: 6, base: 0 } }] });
  });
});

describe('under server', () => {
  it('shares a layer while it is past the cut, and leaves it personal once the cut has moved over it', async () => {
    const { job, coordinator, device, saved, fleet } = await setUp({ share: 'server' });
    const [phone, board] = await Promise.all([device('phone'), device('board')]);
    const sharedAfter = async (phoneCut: number) => {
      await Promise.all([phone.steps(2, 'edge', phoneCut), board.steps(2, 'edge', 1)]);
      const [own, common] = [await saved('phone'), await fleet()];
      expect((await saved('board')).slice(1)).toEqual(common.slice(1));
      return own.flatMap((layer, index) => (relativeError([layer], [common[index]]) === 0 ? [index] : []));
    };
    expect(await sharedAfter(2)).toEqual([2, 3, 4, 5]);
    expect(await sharedAfter(4)).toEqual([4, 5]);
    expect(await sharedAfter(3)).toEqual([3, 4, 5]);
    expect((await coordinator.record(job.id)).updatesByLayer).toEqual([0, 1, 1, 2, 2, 2]);
    expect((await coordinator.stored(job.id, 'phone')).header.shared).toEqual({ round: 3, fromLayer: 3 });

    // With no layer past a cut, it has no part in the round.
    const before = await fleet();
    await phone.steps(2, ...LOCAL);
    expect(await fleet()).toEqual(before);
    expect((await coordinator.stored(job.id, 'phone')).header.shared).toEqual({ round: 3, fromLayer: 6 });
    expect((await coordinator.rounds(job.id)).open).toBeUndefined();
  });
});

it.each([
  ['all', 2],
  ['server', 0],
] as const)('costs a device’s link under %s the weights of %i layers, up and down', async (share, layers) => {
  const { job, device } = await setUp({ share, checkpointEverySteps: 100 });
  const phone = await device('phone');
  await phone.step('edge', 2);
  const stepBytes = phone.wire.bytes;
  await phone.step('edge', 2);
  expect(phone.wire.bytes - 2 * stepBytes).toBe(2 * layers * 4 * job.rank * 4 * model.facts.hidden);
});
