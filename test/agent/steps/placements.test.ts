// @module-tag long
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { openEngine } from '../../../agent/training/engines/open.js';
import { adapterOf, initialSnapshot } from '../../../agent/training/lora/layers.js';
import { openModel } from '../../../agent/training/models/model.js';
import type { Site } from '../../../coordinator/site/site.js';
import { sleep } from '../../../shared/async/time.js';
import { DEMO_JOB } from '../../../shared/protocol/job.js';
import { until } from '../../support/processes.js';
import { JOB } from '../../support/samples.js';
import { collect, moreSteps, testSite } from '../../support/site.js';
import { datasetOf } from '../../support/split-rig.js';

const stepsOf = (site: Site, device: string) => collect(site.readSteps({ sinceMs: 0, device }));
const gainsDb = { edge: -80 };

/** Passes a device's connections on to the broker, and keeps every byte that the device sends. */
async function wiretap(brokerPort: number, alter = (bytes: Buffer) => bytes) {
  const streams: Buffer[][] = [];
  const server = createServer((device) => {
    const broker = connect(brokerPort, '127.0.0.1');
    const sent: Buffer[] = [];
    streams.push(sent);
    device.on('data', (bytes: Buffer) => {
      sent.push(bytes);
      broker.write(alter(bytes));
    });
    broker.pipe(device);
    for (const [one, other] of [
      [device, broker],
      [broker, device],
    ])
      one.on('error', () => undefined).on('close', () => other.destroy());
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return {
    url: `nats://127.0.0.1:${(server.address() as AddressInfo).port}`,
    sent: () => Buffer.concat(streams.flat()),
  };
}

describe('what a device sends', () => {
  const job = { ...DEMO_JOB, steps: 4, checkpointEverySteps: 2, evaluateEverySteps: 2 };
  const text = 'The safe opens to 7-21-44, and the spare key lies under the third flower pot. '.repeat(8);
  const bytesOf = (array: ArrayBufferView) => Buffer.from(array.buffer, array.byteOffset, array.byteLength);
  const piecesOf = (array: ArrayBufferView) =>
    Array.from({ length: Math.floor(array.byteLength / 16) }, (_, at) =>
      bytesOf(array).subarray(16 * at, 16 * at + 16),
    );

  /** Any four tokens in a row of any step, or four values of the first step at any depth. */
  async function secretsOf(data: string) {
    const model = await openModel('demo');
    const engine = await openEngine(model, { kind: 'builtin', role: 'both' });
    onTestFinished(() => engine.close());
    const dataset = await datasetOf(model, job, 'phone', data);
    const batches = [1, 2, 3, 4].map((step) => dataset.batchAt(step));
    const { layers } = initialSnapshot(model.facts, job);
    const activations = [];
    for (let cut = 0; cut <= layers.length; cut++)
      activations.push(...piecesOf(await engine.forward(adapterOf(layers.slice(0, cut), job), batches[0].inputs)));
    const rows = [...batches, ...dataset.heldOutBatches(4)].flatMap(({ inputs, labels }) => [inputs.ids, labels.ids]);
    const isText = (piece: Buffer) => piece[0] > 0 && piece[1] === 0 && piece[12] > 0 && piece[13] === 0;
    return { tokens: rows.flatMap(piecesOf).filter(isText), activations };
  }

  const claimingSplit = (bytes: Buffer) =>
    Buffer.from(bytes.toString('latin1').replaceAll('"placements":["local"]', '"placements":["split"]'), 'latin1');

  it('holds tokens under split and server, activations under split, and neither under local, whatever it is assigned', async () => {
    const lab = await testSite();
    const data = join(lab.data, 'diary.txt');
    writeFileSync(data, text);
    const coordinator = await lab.coordinator({ job, costModel: 'queued' });
    await lab.server('edge');
    const site = await until('it leads', () => coordinator.site());
    const secrets = await secretsOf(data);
    const train = async (id: string, placement: string, alter?: typeof claimingSplit, contribute = true) => {
      const tap = await wiretap(lab.broker.port, alter);
      const agent = await lab.device(
        id,
        { gainsDb, tokens: 32, placements: [placement], training: { data, contribute } },
        tap.url,
      );
      await until(`${id} has finished`, () => site.agent(id)?.job?.state === 'finished', 50);
      await agent.stop();
      const sent = tap.sent();
      const holds = (pieces: Buffer[]) => pieces.some((piece) => sent.includes(piece));
      return {
        tokens: holds(secrets.tokens),
        activations: holds(secrets.activations),
        text: sent.includes('flower pot'),
        callsToServer: sent.includes('.link.edge.'),
        updates: sent.includes('round.update'),
        steps: (await stepsOf(site, id)).filter(({ failure }) => failure === null),
      };
    };
    const [split, server, local, misassigned] = await Promise.all([
      train('split', 'split'),
      train('server', 'server'),
      train('local', 'local'),
      train('misassigned', 'local', claimingSplit),
    ]);
    expect(split).toMatchObject({ tokens: true, activations: true, callsToServer: true });
    expect(server).toMatchObject({ tokens: true, activations: false, callsToServer: true });
    for (const sent of [local, misassigned])
      expect(sent).toMatchObject({ tokens: false, activations: false, text: false, callsToServer: false });
    expect(local.steps[0]).toMatchObject({ placement: 'local', layers: 6, uplinkBytes: 0 });
    expect(local.steps[0].isUnplanned).toBeUndefined();
    expect(misassigned.steps[0]).toMatchObject({ placement: 'local', isUnplanned: true });
    const losses = ({ steps }: typeof split) => steps.map(({ loss, evalLoss }) => [loss, evalLoss]);
    for (const other of [server, local, misassigned]) expect(losses(other)).toEqual(losses(split));

    await site.change({ job: { ...job, id: 'shared', share: 'all', roundEverySteps: 2 } });
    const [sharing, refusing] = await Promise.all([
      train('sharing', 'local'),
      train('refusing', 'local', undefined, false),
    ]);
    const nothing = { tokens: false, activations: false, text: false, callsToServer: false };
    expect(sharing).toMatchObject({ ...nothing, updates: true });
    expect(refusing).toMatchObject({ ...nothing, updates: false });
  }, 120_000);
});

describe('a device that allows local', () => {
  const LEASE_S = 3;
  const job = { ...DEMO_JOB, checkpointEverySteps: 1e6, evaluateEverySteps: null };

  /** Under `field`, a device is split for as long as it has a server. */
  async function splitDevice(settings: object, placements = ['split', 'local']) {
    const lab = await testSite();
    const relay = await lab.relay();
    const coordinator = await lab.coordinator({ job, costModel: 'field', ...settings });
    const edge = await lab.server('edge');
    await lab.device('phone', { gainsDb, placements, cores: 2 }, relay.url);
    const site = await until('it leads', () => coordinator.site());
    if (placements.includes('split'))
      await until('it is split', async () => (await stepsOf(site, 'phone')).filter(({ server }) => server).length > 1);
    else await moreSteps(site, 'phone', 1);
    return { lab, relay, coordinator, edge, site };
  }

  it.runIf(process.env.CI)('trains on beyond its lease while the broker is out of reach', async () => {
    const { relay, site } = await splitDevice({ job: JOB, leaseS: LEASE_S }, ['local']);
    relay.cut();
    const leaseEndMs = Date.now() + 1000 * LEASE_S;
    await sleep(LEASE_S + 2);
    const healedAtMs = Date.now();
    relay.heal();
    await until('the steps from beyond its lease have arrived', async () =>
      (await stepsOf(site, 'phone')).some(({ endedAtMs }) => endedAtMs > leaseEndMs + 1000 && endedAtMs < healedAtMs),
    );
  });

  it.runIf(process.env.CI)(
    'takes its layers back when the coordinator is gone, loses no step, and then returns to its server',
    async () => {
      const { lab, coordinator } = await splitDevice({ leaseS: LEASE_S });
      await coordinator.stop();
      await sleep(LEASE_S + 2);
      const next = await lab.coordinator({});
      const site = await until('it leads', () => next.site());
      const steps = await until('it is back on its server', async () => {
        const all = (await stepsOf(site, 'phone')).filter(({ failure }) => failure === null);
        return all.some(({ isUnplanned }) => isUnplanned) && all.at(-1)?.server === 'edge' ? all : undefined;
      });
      expect(steps.map(({ step }) => step)).toEqual(steps.map((_, index) => index + 1));
    },
  );

  it('trains on when its server dies, and the steps that it must repeat are an event', async () => {
    const { edge, site } = await splitDevice({});
    await edge.crash();
    const steps = await until('it trains alone', async () => {
      const all = await stepsOf(site, 'phone');
      return all.some(({ rollback }) => rollback) && all.at(-1)?.loss ? all : undefined;
    });
    const at = steps.findIndex(({ rollback }) => rollback);
    expect(steps[at + 1]).toMatchObject({ placement: 'local', step: (steps[at].rollback?.toStep ?? -9) + 1 });
    expect(site.events().map(({ kind }) => kind)).toContain('rollback');
  });

  it.runIf(process.env.CI)(
    'does so by itself when no coordinator is there to say so',
    async () => {
      const { lab, coordinator, edge } = await splitDevice({ leaseS: 600 });
      await coordinator.stop();
      await edge.crash();
      await sleep(26);
      const next = await lab.coordinator({});
      const site = await until('it leads', () => next.site());
      await until('its own steps have arrived', async () =>
        (await stepsOf(site, 'phone')).some(({ isUnplanned, failure }) => isUnplanned && failure === null),
      );
    },
    120_000,
  );
});
