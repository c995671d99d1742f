import { randomUUID } from 'node:crypto';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import type { Engine } from '../../../agent/training/engine.js';
import { openEngine } from '../../../agent/training/engines/open.js';
import { encodeActivations, encodeLayers } from '../../../agent/training/lora/tensors.js';
import { writeDemoModel } from '../../../agent/training/models/demo-model.js';
import { type Model, openModel } from '../../../agent/training/models/model.js';
import { MOST_EVALUATION_BATCHES } from '../../../agent/training/settings.js';
import { seededRandom } from '../../../shared/base/random.js';
import type { Placement } from '../../../shared/planning/device-setting.js';
import { DEMO_JOB, type LoraJob } from '../../../shared/protocol/job.js';
import { STEP_METHOD } from '../../../shared/protocol/step-answer.js';
import { startTestBroker } from '../../support/broker.js';
import { TINY_GPT2, writeRandomModel } from '../../support/engines.js';
import { until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { openRig, settled, unsplitRun } from '../../support/split-rig.js';

let broker: Awaited<ReturnType<typeof startTestBroker>>;
let model: Model;
let unsplitEngine: Engine;
beforeAll(async () => {
  [broker, model] = await Promise.all([startTestBroker(), openModel('demo')]);
  unsplitEngine = await openEngine(model, { kind: 'builtin', role: 'both' });
});
afterAll(() => Promise.all([broker.stop(), unsplitEngine.close()]));

async function setUp(changes: Partial<LoraJob> = {}) {
  const folder = scratchFolder();
  const rig = await openRig({ ...broker.access, site: randomUUID().slice(0, 8) }, folder);
  onTestFinished(rig.close);
  const job = { ...DEMO_JOB, checkpointEverySteps: 5, evaluateEverySteps: null, ...changes };
  const coordinator = await rig.coordinator();
  const expectUnsplitState = async (steps: number, store = coordinator) => {
    const { header, state } = await store.stored(job.id, 'phone');
    const unsplit = await (await unsplitRun(unsplitEngine, model, job, 'phone')).after(steps);
    expect(header.step).toBe(steps);
    expect(Buffer.compare(state, encodeLayers(unsplit.layers))).toBe(0);
  };
  return { rig, job, folder, coordinator, expectUnsplitState };
}

describe('split training', () => {
  it('moves between all three placements with no step lost, and ends bit for bit as unsplit training does', async () => {
    const { rig, job, expectUnsplitState } = await setUp({
      steps: 14,
      evaluateEverySteps: 2,
      checkpointEverySteps: 100,
    });
    const settings = { evaluationBatches: 1 };
    const everywhere = { placements: ['split', 'local', 'server'] as Placement[] };
    const [phone] = await Promise.all([rig.device('phone', job, settings, everywhere), rig.server('edge', job)]);
    const [split, local, server] = [['edge', 2] as const, ['', 6] as const, ['edge', 0] as const];
    const results = [];
    for (const [at, layers] of [split, local, server, split, server, local, split])
      results.push(...(await phone.steps(2, at, layers)));
    expect(results.map(({ step }) => step)).toEqual(Array.from({ length: 14 }, (_, index) => index + 1));
    expect(phone.rollbacks).toEqual([]);
    await expectUnsplitState(14);

    const second = await setUp(job);
    const [stays] = await Promise.all([second.rig.device('phone', job, settings), second.rig.server('edge', job)]);
    expect(results).toEqual(await stays.steps(14, 'edge', 4));
  });

  it('offers only the placements that fit its memory', async () => {
    const { rig, job } = await setUp();
    const open = (...placements: Placement[]) => rig.device('phone', job, { memoryBytes: 1e6 }, { placements });
    expect((await open('local', 'split', 'server')).workload.facts().placements).toEqual(['server']);
    expect((await open('local')).workload.status()).toMatchObject({
      state: 'failed',
      detail: expect.stringContaining('cannot hold the whole model'),
    });
  });

  it('collects the last step again when that breaks off, rather than replaying', async () => {
    const { rig, job, expectUnsplitState } = await setUp({ steps: 3 });
    const [phone] = await Promise.all([rig.device('phone', job), rig.server('edge', job)]);
    phone.wire.fault = (method) => (method === 'lora.collect' ? 'answer' : undefined);
    await expect(phone.steps(3, 'edge', 2)).rejects.toThrow('was lost');
    await expect(phone.workload.prepare(phone.at('edge', 2))).rejects.toThrow('was lost');
    phone.wire.fault = () => undefined;
    await phone.workload.prepare(phone.at('edge', 2));
    expect(phone.rollbacks).toEqual([]);
    await expectUnsplitState(3);
  });

  it('ends bit for bit as unsplit training does, whatever calls and answers are lost as the plan changes', async () => {
    const settings = { accumulation: 2, maxGradientNorm: 0.5, warmupSteps: 3, schedule: 'cosine', tokens: 8 } as const;
    const { rig, job, expectUnsplitState } = await setUp({ steps: 40, evaluateEverySteps: 15, ...settings });
    const unsplit = await unsplitRun(unsplitEngine, model, job, 'phone');
    expect((await unsplit.step(await unsplit.after(5))).scale).toBeLessThan(1);
    const [phone] = await Promise.all([rig.device('phone', job), rig.server('edge-0', job), rig.server('edge-1', job)]);
    const random = seededRandom('faults');
    const faults = new Set<string>();
    phone.wire.fault = (method) => {
      const fault = method.startsWith('checkpoint')
        ? undefined
        : (['call', 'answer'] as const)[Math.floor(random() * 9)];
      if (fault) faults.add(`${method} ${fault}`);
      return fault;
    };
    for (let server = 0; phone.workload.status().state === 'ready'; ) {
      if (random() < 0.2) server = 1 - server;
      await phone.step(`edge-${server}`, 1 + Math.floor(random() * 5)).catch((error) => {
        // A last step that was not saved is saved in place of the next.
        expect(error.message).toMatch(/was lost|on this device/);
      });
    }
    expect(await settled(phone.workload)).toMatchObject({ state: 'finished', step: 40 });
    await expectUnsplitState(40);
    for (const method of [STEP_METHOD, 'lora.open', 'lora.give', 'lora.collect'])
      expect([...faults]).toEqual(expect.arrayContaining([`${method} call`, `${method} answer`]));
  }, 180_000);

  it('loses no step in a handover, moves only the layers that change sides, and replays after a loss', async () => {
    const { rig, job, expectUnsplitState } = await setUp({ steps: 10 });
    const starting = [rig.device('phone', job), rig.server('edge-0', job), rig.server('edge-1', job)] as const;
    const [phone, first, second] = await Promise.all(starting);
    await phone.steps(2, 'edge-0', 2);
    const layerBytes = 3 * 4 * job.rank * 4 * model.facts.hidden;
    for (const cut of [3, 2]) {
      phone.wire.bytes = 0;
      await phone.workload.prepare(phone.at('edge-0', cut));
      expect(phone.wire.bytes).toBe(layerBytes);
    }

    // A server that is stopping refuses steps, and waits for its devices to fetch their layers.
    first.control.isAssigned = false;
    const drained = first.workload.drain?.(new AbortController().signal);
    for (const _ of ['step', 'fetch'])
      await expect(phone.step('edge-0', 2)).rejects.toMatchObject({ code: 'not-accepted' });
    await drained;
    await first.end();
    const before = await phone.steps(5, 'edge-1', 4);
    expect(before.map(({ step }) => step)).toEqual([3, 4, 5, 6, 7]);

    second.workload.release('phone');
    await expect(phone.step('edge-1', 4)).rejects.toMatchObject({ code: 'no-session' });
    expect(phone.rollbacks).toEqual([{ fromStep: 7, toStep: 5, reason: expect.stringContaining('no longer holds') }]);
    expect((await phone.steps(5, 'edge-1', 1)).slice(0, 2)).toEqual(before.slice(3));
    await expectUnsplitState(10);
  });

  it('trains on without the coordinator, resumes from its own file, and stores it later', async () => {
    const { rig, job, folder, coordinator, expectUnsplitState } = await setUp({ steps: 12 });
    const [phone] = await Promise.all([rig.device('phone', job), rig.server('edge', job)]);
    await coordinator.stop();
    await phone.steps(7, 'edge', 2);
    expect(phone.workload.status()).toMatchObject({
      state: 'ready',
      detail: expect.stringContaining('not stored yet'),
    });
    await phone.workload.suspend(phone.at('edge', 2));
    await phone.end();

    const restarted = await rig.device('phone', job);
    expect((await restarted.steps(5, 'edge', 3)).map(({ step }) => step)).toEqual([8, 9, 10, 11, 12]);
    expect(restarted.workload.status().state).toBe('preparing');
    const next = await rig.coordinator();
    await until('it has finished', () => restarted.workload.status().state === 'finished');
    await expectUnsplitState(12, next);
    expect(readdirSync(join(folder, 'outbox'))).toEqual([]);
  });

  it('saves the state of its last handover when it pauses with no server to ask', async () => {
    const { rig, job, expectUnsplitState } = await setUp();
    const [phone] = await Promise.all([rig.device('phone', job), rig.server('edge-0', job), rig.server('edge-1', job)]);
    await phone.steps(2, 'edge-0', 2);
    await phone.steps(1, 'edge-1', 2);
    phone.wire.fault = (method) => (method.startsWith('lora') ? 'call' : undefined);
    await expect(phone.workload.suspend(phone.at('edge-1', 2))).rejects.toThrow('was lost');
    await expectUnsplitState(2);
    expect(phone.rollbacks).toEqual([]);
    await phone.end();
    expect(phone.rollbacks).toMatchObject([{ fromStep: 3, toStep: 2 }]);
  });

  it('sends half the bytes in 16 bits, for nearly the same losses', async () => {
    const { rig, job } = await setUp({ wireBits: 16, checkpointEverySteps: 100, evaluateEverySteps: 10 });
    const [phone, edge] = await Promise.all([rig.device('phone', job), rig.server('edge', job)]);
    expect(edge.workload.status().model).toEqual({ layers: 6, hidden: 64, bytesPerValue: 2, headLayers: 257 / 768 });
    const results = await phone.steps(10, 'edge', 3);
    phone.wire.bytes = 0;
    const { loss } = await phone.step('edge', 3);
    expect(phone.wire.bytes).toBe(32 * 4 + 2 * 32 * 64 * 2);
    const unsplit = await unsplitRun(unsplitEngine, model, job, 'phone');
    expect(loss).toBeCloseTo((await unsplit.step(await unsplit.after(10))).loss, 2);
    expect(results.filter(({ evalLoss }) => evalLoss !== null).map(({ step }) => step)).toEqual([1, 10]);
    expect(results[9].evalLoss).toBeLessThan(results[0].evalLoss ?? 0);
  });
});

describe('a job that cannot go on', () => {
  it('says why, and leaves the last good checkpoint as it was', async () => {
    const { rig, job, folder, expectUnsplitState } = await setUp();
    const [phone] = await Promise.all([rig.device('phone', job), rig.server('edge', job)]);
    await phone.steps(6, 'edge', 2);
    await phone.end();

    const file = (name: string, content: string) => {
      writeFileSync(join(folder, name), content);
      return join(folder, name);
    };
    const data = file('data.txt', 'Some words to train on.');
    file('config.json', '{"model_type": "bert"}');
    const other = writeRandomModel(join(folder, 'other'), TINY_GPT2);
    for (const [changes, settings, detail] of [
      [{ model: folder }, { data }, 'of type "bert", which is not supported'],
      [{ model: other }, { data }, 'trained with the model demo'],
      [{ model: other }, {}, 'This device has no data'],
      [{ rank: 2 }, {}, 'trained with rank 4'],
      [{ targets: ['all-linear'] }, {}, 'trained with the targets attn.c_attn'],
      [{ targets: ['q_proj'] }, {}, 'no linear map "q_proj"'],
      [{}, { data: file('empty.txt', ' \n') }, 'empty.txt holds no text'],
      [{}, { data: join(folder, 'absent.txt') }, 'there is no such file'],
    ] as const) {
      const failed = await rig.device('phone', { ...job, ...changes }, settings);
      expect(failed.workload.status()).toMatchObject({ state: 'failed', detail: expect.stringContaining(detail) });
      await failed.end();
    }
    await expectUnsplitState(5);
  });

  it('stops at a NaN, and keeps the checkpoint from before it', async () => {
    const path = scratchFolder();
    writeDemoModel(path);
    const config = { ...TINY_GPT2, vocab_size: 257, tie_word_embeddings: false };
    writeRandomModel(path, config, (tensors) => {
      const row = 'z'.charCodeAt(0) * config.n_embd;
      tensors.get('wte.weight')?.values.fill(Number.NaN, row, row + 1);
    });
    const data = join(path, 'data.txt');
    writeFileSync(data, `${'a'.repeat(200)}z${'a'.repeat(400)}`);
    const { rig, job, coordinator } = await setUp({ model: path, checkpointEverySteps: 2 });
    const [phone] = await Promise.all([rig.device('phone', job, { data }), rig.server('edge', job)]);
    await expect(phone.steps(40, 'edge', 1)).rejects.toThrow('Training diverged');
    await phone.workload.suspend(phone.at('edge', 1));
    const { header, state } = await coordinator.stored(job.id, 'phone');
    expect(phone.workload.status()).toMatchObject({
      state: 'failed',
      detail: expect.stringMatching(`NaN or infinite.*The checkpoint of step ${header.step} is kept`),
    });
    expect(new Float32Array(Uint8Array.from(state).buffer).every(Number.isFinite)).toBe(true);
  });
});

describe('a server', () => {
  it('does only what the job and its own limits allow', async () => {
    const { rig, job } = await setUp({ evaluateEverySteps: 10 });
    const edge = await rig.server('edge', job, { maxStepTokens: 64 });
    const [link, stranger] = [rig.linkAs('phone'), rig.linkAs('tablet')];
    const position = { session: 's', completed: 0, cut: 5 };
    const call = (method: string, header = {}, body?: Uint8Array, from = link) =>
      from.call('edge', method, { header: { ...position, ...header }, body }, { timeoutS: 30 });
    const open = (header = {}) =>
      call('lora.open', { job, fingerprint: model.fingerprint, batch: 1, tokens: 32, ...header });
    const batch = (label = 0) => encodeActivations(new Int32Array(32).fill(label), new Float32Array(32 * 64), 32);

    await expect(open({ fingerprint: 'other' })).rejects.toThrow('base weights of demo differ between phone and edge');
    await expect(open({ job: { ...job, rank: 256 } })).rejects.toThrow('on another job');
    await expect(open({ batch: 1e9 })).rejects.toThrow('accepts 64 tokens a step');
    await expect(open({ cut: 6 })).rejects.toThrow('leaves the server no layer');
    await expect(open({ completed: 3 })).rejects.toThrow('came as 0 bytes');
    for (const tokens of [1, 2, 3, 32]) await open({ tokens });
    await expect(open({ tokens: 4 })).rejects.toThrow('4 step sizes');

    await expect(call(STEP_METHOD, {}, batch().subarray(1))).rejects.toThrow('were expected');
    await expect(call(STEP_METHOD, {}, batch(1e6))).rejects.toThrow('not in the vocabulary');
    for (const header of [{ completed: 1 }, { cut: 4 }, { session: 'old' }])
      await expect(call(STEP_METHOD, header, batch())).rejects.toMatchObject({ code: 'no-session' });
    await expect(call('lora.collect', { count: 1 }, undefined, stranger)).rejects.toMatchObject({ code: 'no-session' });

    const evaluate = () => call('lora.evaluate', {}, batch());
    await expect(evaluate()).rejects.toThrow('No evaluation is due');
    await call(STEP_METHOD, {}, batch());
    for (let count = 0; count < MOST_EVALUATION_BATCHES; count++) await evaluate();
    await expect(evaluate()).rejects.toThrow('No evaluation is due');

    edge.control.isAssigned = false;
    await expect(open()).rejects.toMatchObject({ code: 'not-accepted' });
    expect((await call('lora.collect', { completed: 1, count: 1000 })).body).toHaveLength(3 * 4 * 4 * 256);
  });
});
