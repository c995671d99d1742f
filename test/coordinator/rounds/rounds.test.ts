// @module-tag long
// A real coordinator and broker, and scripted agents. Each case runs a job of its own on one fleet.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Coordinator, startCoordinator } from '../../../coordinator/coordinator.js';
import { RoundStore } from '../../../coordinator/rounds/store.js';
import { OvertakenError, writeBlob } from '../../../coordinator/store/blobs.js';
import { ApiClient } from '../../../shared/client/api-client.js';
import { deleteCheckpoints } from '../../../shared/client/checkpoints.js';
import {
  deleteRounds,
  downloadDeviceAdapter,
  downloadShared,
  listRounds,
  readRounds,
} from '../../../shared/client/rounds.js';
import { CHECKPOINT_CALLS } from '../../../shared/protocol/checkpoint.js';
import { loraJobSchema } from '../../../shared/protocol/job.js';
import { adapterIdentitySchema, ROUND_CALLS } from '../../../shared/protocol/round.js';
import { initialAdapterLayer } from '../../../shared/protocol/round-zero.js';
import { storeName } from '../../../shared/transport/subjects.js';
import { startTestBroker } from '../../support/broker.js';
import { tinyCheckpoint } from '../../support/checkpoints.js';
import { generateFleet } from '../../support/fleet-generator.js';
import { until } from '../../support/processes.js';
import { startScriptedRounds } from '../../support/scripted-rounds.js';

const ADAPTER = adapterIdentitySchema.parse(tinyCheckpoint().header);
const SAMPLES = { a: 10, b: 20, c: 1000 };
const ZERO = [0, 1].map((index) => initialAdapterLayer(ADAPTER.layout, ADAPTER.rank, 1, index));
/** A value of B, which starts at zero. */
const LAST = ZERO[0].length - 1;

let broker: Awaited<ReturnType<typeof startTestBroker>>;
let fleet: Awaited<ReturnType<typeof startScriptedRounds>>;
let coordinator: Coordinator;
let api: ApiClient;
let job: string;

async function lead() {
  const web = { host: '127.0.0.1', port: 0, token: 'token' };
  coordinator = await startCoordinator({ access: broker.access, web, log: broker.log });
  api = new ApiClient({ url: coordinator.url, token: 'token' });
}

async function start(id: string, settings: object = {}) {
  job = id;
  const { model, rank, alpha } = ADAPTER;
  const usual = { workload: 'lora', id, model, rank, alpha, learningRate: 0.01, share: 'all', roundDeadlineS: 30 };
  await api.setJob(loraJobSchema.parse({ ...usual, ...settings }));
  await until('every device is planned', async () => {
    const { agents } = await api.fleet();
    return agents.every((agent) => agent.job?.job === id && (agent.role === 'server' || agent.assigned));
  });
}

/** A device's whole update: every weight of the base round, moved by `by`. */
async function update(device: string, step: number, base: number, by: number) {
  const from = base === 0 ? ZERO : await fleet.load(device, job, base);
  return { job, device, step, base, fromLayer: 0, layers: from.map((layer) => layer.map((value) => value + by)) };
}

async function takePart(device: string, step: number, base: number, by: number) {
  const part = await update(device, step, base, by);
  await fleet.give(device, part);
  return fleet.wait(part, 0);
}

const everyone = (step: number, base: number, by: Record<string, number>) =>
  Promise.all(Object.entries(by).map(([device, amount]) => takePart(device, step, base, amount)));
const movedBy = async (round: number, layer = 0) => (await fleet.load('a', job, round))[layer][LAST];
const parts = async () =>
  Object.fromEntries((await readRounds(api, job)).latest?.devices.map(({ id, parts }) => [id, parts]) ?? []);
const done = (round: number) => ({ status: 'done', round });

beforeAll(async () => {
  const scenario = generateFleet({ kind: 'field', devices: 3, servers: 2, seed: 1 });
  const [near, far] = scenario.servers;
  Object.assign(near, { id: 'near' });
  Object.assign(far, { id: 'far' });
  for (const [index, [id, samples]] of Object.entries(SAMPLES).entries())
    Object.assign(scenario.devices[index], { id, samples, gainsDb: { near: -80 }, minLayers: 1, maxLayers: 1 });
  broker = await startTestBroker();
  await lead();
  fleet = await startScriptedRounds(broker.access, scenario, ADAPTER, 0.15);
  await until('all have joined', async () => (await api.fleet()).agents.length === 5);
});

afterAll(async () => {
  await fleet?.stop();
  await coordinator?.stop();
  await broker?.stop();
});

test('devices count by their data, up to four times the median, and the adapter can be exported', async () => {
  await start('weights');
  expect(await everyone(10, 0, { a: 0.01, b: 0.02, c: 0.04 })).toEqual([done(1), done(1), done(1)]);
  const expected = (10 * 0.01 + 20 * 0.02 + 80 * 0.04) / 110;
  expect(await movedBy(1)).toBeCloseTo(expected, 7);
  const { header, state } = await downloadShared(api);
  expect(header).toMatchObject({ job, step: 10, shared: { round: 1, fromLayer: 0 } });
  expect(Buffer.from(state).readFloatLE(4 * (3 * ZERO[0].length + LAST))).toBeCloseTo(expected, 7);
  expect((await fleet.call('b', ROUND_CALLS.latest, { job })).header).toEqual({ round: 1 });
});

test('a server gives the layers past the cut, but only for its own devices', async () => {
  await start('by-server', { share: 'server' });
  const past = async (device: string) => {
    const { layers, ...part } = await update(device, 10, 0, 0.02);
    return { ...part, fromLayer: 1, layers: layers.slice(1) };
  };
  for (const stranger of ['far', 'b'])
    await expect(fleet.give(stranger, await past('a'))).rejects.toMatchObject({ code: 'not-accepted' });
  expect(await fleet.wait(await past('a'), 1)).toEqual({ status: 'missing' });
  const give = async (device: string) => {
    await fleet.give('near', await past(device));
    return fleet.wait(await past(device), 1);
  };
  await Promise.all(['a', 'b', 'c'].map(give));
  expect([await movedBy(1, 0), await movedBy(1, 1)]).toEqual([0, expect.closeTo(0.02, 7)]);
  expect((await readRounds(api, job)).latest).toMatchObject({ updatesByLayer: [0, 3], fromLayer: 1 });

  const own = tinyCheckpoint({ job, step: 7, shared: { round: 0, fromLayer: 1 } });
  await fleet.call('a', CHECKPOINT_CALLS.save, {}, own.bytes);
  const exported = Buffer.from((await downloadDeviceAdapter(api, job, 'a')).state);
  const half = exported.length / 2;
  expect(exported.subarray(0, half).equals(own.state.subarray(0, half))).toBe(true);
  expect(exported.readFloatLE(half + 4 * LAST)).toBeCloseTo(0.02, 7);
});

test('an absent device costs one deadline, and its late update counts in the next round', async () => {
  await start('deadline', { roundDeadlineS: 1.5 });
  await everyone(10, 0, { a: 0.01, b: 0.01 });
  expect(await takePart('c', 10, 0, 0.03)).toEqual(done(1));
  await everyone(20, 1, { a: 0.01, b: 0.01 });
  await everyone(30, 2, { a: 0.01, b: 0.01 });
  expect(await movedBy(2)).toBeCloseTo(0.01 + (30 * 0.01 + 80 * 0.03) / 110, 7);
  const { history = [] } = (await readRounds(api, job)).latest ?? {};
  expect(history.map(({ closedBy }) => closedBy)).toEqual(['deadline', 'everyone', 'everyone']);
  expect(history[0].openS).toBeGreaterThanOrEqual(1.5);
  expect(await parts()).toEqual({ a: 'ccc', b: 'ccc', c: 'al.' });
});

test('updates that are not finite or far too large are left out and reported, and their devices go on', async () => {
  await start('outliers');
  expect(await everyone(10, 0, { a: 0.01, b: 0.01, c: 0.5 })).toEqual([done(1), done(1), done(1)]);
  await everyone(20, 1, { a: Number.NaN, b: 0.01, c: 0.01 });
  expect(await movedBy(2)).toBeCloseTo(0.02, 7);
  expect(await parts()).toEqual({ a: 'cx', b: 'cc', c: 'xc' });
  const events = (await coordinator.leading()).events().filter(({ kind }) => kind === 'round');
  expect(events.map(({ text }) => text)).toEqual([
    'Round 1 left out the update of c: it is 50 times as large as the median one',
    'Round 2 left out the update of a: it holds a value that is not finite',
  ]);
});

test('a device that declines is not waited for, and no server can give its layers', async () => {
  fleet.reported.set('c', { job: { contributes: false } });
  await start('declining');
  await expect(fleet.give('near', await update('c', 10, 0, 0.02))).rejects.toThrow('does not contribute');
  await everyone(10, 0, { a: 0.01, b: 0.01 });
  expect(await parts()).toEqual({ a: 'c', b: 'c' });
  fleet.reported.clear();
});

test('a malformed update, or one of another adapter, changes nothing', async () => {
  await start('malformed');
  const header = { job, device: 'a', step: 10, base: 0, adapter: ADAPTER, fromLayer: 0, count: 2 };
  const send = (change: object, bytes = 128) =>
    fleet.call('a', ROUND_CALLS.update, { ...header, ...change }, new Uint8Array(bytes));
  await expect(send({}, 127)).rejects.toThrow('127 bytes');
  await expect(send({ fromLayer: 1 })).rejects.toThrow('only 2 layers');
  await expect(send({ adapter: { ...ADAPTER, rank: 3 } })).rejects.toMatchObject({ code: 'refused' });
  await expect(send({ job: 'weights' })).rejects.toMatchObject({ code: 'not-accepted' });
  await expect(fleet.load('a', job, 5)).rejects.toMatchObject({ code: 'round-gone' });
  expect(await readRounds(api, job)).toEqual({ latest: null });
});

test('no repeat, replay or new coordinator counts an update twice', async () => {
  await start('once');
  const first = await update('a', 10, 0, 0.01);
  expect([await fleet.give('a', first), await fleet.give('a', first), await fleet.give('near', first)]).toEqual([
    true,
    false,
    false,
  ]);
  await everyone(10, 0, { a: 0.01, b: 0.01, c: 0.01 });
  const unstored = await update('a', 20, 1, 0.01);
  await fleet.give('a', unstored);
  await coordinator.stop();
  await lead();

  expect(await fleet.wait(unstored, 0)).toEqual({ status: 'missing' });
  // The same again; a replay from the new round; and later steps that contain the counted ones.
  for (const [step, base] of [
    [10, 0],
    [10, 1],
    [20, 0],
  ]) {
    expect(await fleet.give('b', await update('b', step, base, 0.05))).toBe(false);
    expect(await fleet.wait({ job, device: 'b', step, base }, 0)).toEqual(done(1));
  }
  await everyone(20, 1, { a: 0.01, b: 0.01, c: 0.01 });
  expect(await movedBy(2)).toBeCloseTo(0.02, 7);
  expect(await parts()).toEqual({ a: 'cc', b: 'cc', c: 'cc' });
});

test('a round that another coordinator has stored is not stored again', async () => {
  await start('fenced');
  await everyone(10, 0, { a: 0.01, b: 0.01, c: 0.01 });
  const rival = await RoundStore.open(await coordinator.leading());
  const stored = await rival.load(job);
  if (!stored) throw new Error('No round was stored');
  await expect(rival.save(stored)).rejects.toBeInstanceOf(OvertakenError);
  await rival.save({ ...stored, record: { ...stored.record, round: 2 } });

  const outcomes = await Promise.allSettled(['a', 'b', 'c'].map((device) => takePart(device, 20, 1, 0.01)));
  expect(outcomes).toMatchObject(Array(3).fill({ reason: { code: 'not-accepted' } }));
  expect(await movedBy(2)).toBeCloseTo(0.01, 7);
});

test('stopping stores what has come, and deleting the job deletes its rounds', async () => {
  await start('stopped');
  await fleet.give('a', await update('a', 10, 0, 0.01));
  await expect(deleteRounds(api, job)).rejects.toThrow('train stop');
  await api.setJob(null);
  expect((await readRounds(api, job)).latest?.history).toMatchObject([{ closedBy: 'stop', counted: 1, absent: 0 }]);
  await deleteCheckpoints(api, job);
  expect((await listRounds(api)).map((each) => each.job)).not.toContain(job);
  await expect(downloadShared(api, job)).rejects.toThrow('has no shared adapter');
});

test('a round that cannot be read is never started over, until the operator deletes it', async () => {
  const site = await coordinator.leading();
  await writeBlob(site.broker, storeName('default', 'rounds'), { name: 'later' }, Buffer.from('\r\0\0\0{"version":2}'));
  await start('later');
  await expect(fleet.call('a', ROUND_CALLS.latest, { job })).rejects.toThrow('train delete later --rounds');
  await deleteRounds(api, job);
  expect((await fleet.call('a', ROUND_CALLS.latest, { job })).header).toEqual({ round: 0 });
});
