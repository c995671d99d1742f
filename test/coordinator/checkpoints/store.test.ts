import { describe, expect, it, onTestFinished } from 'vitest';
import { CheckpointStore } from '../../../coordinator/checkpoints/store.js';
import { newTrialJobId } from '../../../shared/api/trial-job.js';
import { createLogger } from '../../../shared/base/log.js';
import { CHECKPOINT_LIMITS, stateBytesOf } from '../../../shared/protocol/checkpoint.js';
import { DEMO_JOB } from '../../../shared/protocol/job.js';
import { COORDINATOR } from '../../../shared/transport/subjects.js';
import { testBroker } from '../../support/broker.js';
import { tinyCheckpoint } from '../../support/checkpoints.js';
import { scratchFolder } from '../../support/scratch.js';
import { openRig } from '../../support/split-rig.js';

async function setUp() {
  const { access, log } = await testBroker();
  const rig = await openRig(access, scratchFolder());
  onTestFinished(rig.close);
  const callAs = (id: string) => {
    const link = rig.linkAs(id);
    return (method: string, packet: object) => link.call(COORDINATOR, `checkpoint.${method}`, packet, { timeoutS: 30 });
  };
  const openStore = (limits: object) =>
    CheckpointStore.open({ broker: rig.broker, log, replicas: 1, record() {} }, { ...CHECKPOINT_LIMITS, ...limits });
  return { rig, callAs, openStore };
}

describe('the checkpoint store', () => {
  it('gives a device only its own checkpoint, and a server none', async () => {
    const { rig, callAs } = await setUp();
    await rig.coordinator();
    const { bytes } = tinyCheckpoint();
    const [phone, tablet] = [callAs('phone'), callAs('tablet')];
    await phone('save', { body: bytes });
    const query = { header: { job: 'job', device: 'phone' } };
    expect([...(await phone('load', query)).body]).toEqual([...bytes]);
    expect((await tablet('find', query)).header).toEqual({ header: null });
    expect((await tablet('load', query)).body).toHaveLength(0);
    await expect(callAs('edge')('save', { body: bytes })).rejects.toMatchObject({ code: 'not-accepted' });
  });

  it('replaces a checkpoint only by a later, whole one of the same adapter, also after a restart', async () => {
    const { rig, callAs } = await setUp();
    const [job, device] = ['../語'.repeat(32), 'constructor'];
    const call = callAs(device);
    const save = (changes: object) => call('save', { body: tinyCheckpoint({ job, ...changes }).bytes });
    const first = await rig.coordinator();
    for (const step of [3, 5]) await save({ step });
    await first.stop();

    const second = await rig.coordinator();
    await save({ step: 4 });
    const layout = { ...tinyCheckpoint().header.layout, layers: 500 };
    for (const changes of [{ rank: 3 }, { fingerprint: 'other' }, { layout }])
      await expect(save({ step: 9, ...changes })).rejects.toMatchObject({ code: 'refused' });
    await expect(call('save', { body: tinyCheckpoint({ job, step: 9 }).bytes.subarray(1) })).rejects.toThrow('damaged');
    expect([...(await second.stored(job, device)).state]).toEqual([...tinyCheckpoint({ step: 5 }).state]);
    expect(await second.list()).toMatchObject({ checkpoints: [{ job, device, step: 5 }] });
  });

  it("keeps a trial's checkpoint only while its run lasts, even for a device at the limit of jobs", async () => {
    const { rig } = await setUp();
    const [running, over] = [newTrialJobId('t', 2), newTrialJobId('t', 1)];
    const job = { id: running };
    const site = { broker: rig.broker, log: createLogger('test'), replicas: 1, record() {}, settings: () => ({ job }) };
    const store = await CheckpointStore.open(site as never, { ...CHECKPOINT_LIMITS, deviceJobs: 1 });
    for (const id of [running, over, 'mine']) await store.save('phone', tinyCheckpoint({ job: id }).bytes);
    await store.removeSpent();
    expect(store.list().map((stored) => stored.job)).toEqual([running, 'mine']);
    job.id = 'mine';
    await store.removeSpent();
    expect(store.list().map((stored) => stored.job)).toEqual(['mine']);
  });

  it('deletes the checkpoints of a job, unless it is the present one', async () => {
    const { rig, callAs } = await setUp();
    const coordinator = await rig.coordinator(DEMO_JOB);
    const phone = callAs('phone');
    for (const job of ['old', DEMO_JOB.id]) await phone('save', { body: tinyCheckpoint({ job }).bytes });
    await expect(coordinator.remove({ job: DEMO_JOB.id })).rejects.toThrow('train stop');
    await coordinator.remove({ job: 'old' });
    await expect(coordinator.stored('old', 'phone')).rejects.toThrow('has no checkpoint');
    await coordinator.stop();
    expect(await (await rig.coordinator()).list()).toMatchObject({ checkpoints: [{ job: DEMO_JOB.id }] });
  });

  it('refuses a new job past a limit, and still takes later steps of the old ones', async () => {
    const { openStore } = await setUp();
    const oneBytes = stateBytesOf(tinyCheckpoint().header);
    const save = (store: CheckpointStore, device: string, job: string, step = 1) =>
      store.save(device, tinyCheckpoint({ job, step }).bytes);
    await save(await openStore({}), 'phone', 'a');
    await expect(save(await openStore({ deviceJobs: 1 }), 'phone', 'b')).rejects.toThrow('limit of 1 jobs');
    await expect(save(await openStore({ deviceBytes: oneBytes }), 'phone', 'b')).rejects.toThrow('B for one device');

    const store = await openStore({ siteBytes: 2 * oneBytes });
    const outcomes = await Promise.allSettled(['x', 'y', 'z'].map((device) => save(store, device, 'a')));
    expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'rejected']);
    await save(store, 'phone', 'a', 2);
    expect(store.find('a', 'phone')?.step).toBe(2);
    await store.remove('a', 'x');
    await save(store, 'y', 'a');
    expect(store.list().map(({ device }) => device)).toEqual(['phone', 'y']);
  });
});
