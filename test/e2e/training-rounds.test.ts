// @module-tag long
import { expect, onTestFinished, test } from 'vitest';
import { API } from '../../shared/api/paths.js';
import { jobRoundsSchema } from '../../shared/api/rounds.js';
import { ApiClient } from '../../shared/client/api-client.js';
import { downloadCheckpoint, downloadCheckpointAt } from '../../shared/client/checkpoints.js';
import { DEMO_JOB } from '../../shared/protocol/job.js';
import { ProcessFleet } from '../support/process-fleet.js';
import { freePort, until } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';
import { collect, testSite } from '../support/site.js';
import { weightsIn } from '../support/split-rig.js';

const DEVICES = ['phone', 'board'];

test('a SIGKILL of a device, a server and the coordinator loses no stored round, and counts no update twice', async () => {
  const fleet = new ProcessFleet(scratchFolder());
  onTestFinished(() => fleet.killAll());
  const [port, natsPort] = [await freePort(), await freePort()];
  const api = new ApiClient({ url: `http://127.0.0.1:${port}`, token: fleet.token });
  // No checkpoint is due, so whoever loses a state replays every step that has been counted.
  const settings = {
    share: 'all',
    roundEverySteps: 2,
    roundDeadlineS: 30,
    checkpointEverySteps: 1e6,
    tokens: 8,
  } as const;
  const job = { ...DEMO_JOB, ...settings, evaluateEverySteps: null };
  fleet.coordinator('coordinator', { costModel: 'queued' }, '--port', `${port}`, '--nats-port', `${natsPort}`);
  const common = { nats: `nats://127.0.0.1:${natsPort}`, reportIntervalS: 0.5, training: { threads: 1 } };
  await until('it leads', () => api.setJob(job));
  fleet.agent('edge', { role: 'server', ...common });
  for (const id of DEVICES) fleet.agent(id, { ...common, cores: 0.1, minClockHz: 1e9, maxClockHz: 1e9 });

  const seen = new Map<number, unknown>();
  /** Every round that was ever shown must stay as it was. */
  const record = async () => {
    const { latest } = await api.request('GET', `${API}/rounds/record?job=${job.id}`, jobRoundsSchema);
    for (const closed of latest?.history ?? []) seen.set(closed.round, seen.get(closed.round) ?? closed);
    return latest;
  };
  const countedOf = (latest: Awaited<ReturnType<typeof record>>, id: string) =>
    latest?.devices.find((device) => device.id === id)?.rounds ?? 0;
  const bothAreCountedAgain = async () => {
    const before = await until('it answers', async () => ({ latest: await record() }));
    const isCounted = (latest: typeof before.latest) =>
      DEVICES.every((id) => countedOf(latest, id) > countedOf(before.latest, id) + 1);
    await until('both are counted', async () => isCounted(await record()), 120);
  };

  await bothAreCountedAgain();
  for (const name of ['phone', 'edge', 'coordinator']) {
    await record();
    await fleet.process(name).stop('SIGKILL');
    fleet.start(name);
    const latest = await until('it answers', record);
    expect(latest?.round).toBeGreaterThanOrEqual(Math.max(...seen.keys()));
    expect(latest?.history).toEqual(latest?.history.map(({ round }) => seen.get(round)));
    await bothAreCountedAgain();
  }

  const steps = 2 * Math.ceil(((await record())?.step ?? 0) / 2) + 20;
  await api.setJob({ ...job, steps });
  const hasFinished = async (id: string) => (await api.agent(id)).agent.job?.state === 'finished';
  await until('both have finished', async () => (await Promise.all(DEVICES.map(hasFinished))).every(Boolean), 120);
  const latest = await record();
  for (const device of DEVICES) {
    const records = await collect(api.steps({ sinceMs: 0, device }));
    expect(records.filter(({ step, failure }) => step === 2 && failure === null).length).toBeGreaterThan(1);
    // Each had two or more chances at its first rounds.
    expect(countedOf(latest, device)).toBeLessThanOrEqual(steps / 2);
    expect(latest?.devices.find(({ id }) => id === device)?.update?.step).toBe(steps);
  }
  const shared = weightsIn(await downloadCheckpointAt(api, `${API}/rounds/adapter?job=${job.id}`));
  const own = await Promise.all(DEVICES.map(async (id) => weightsIn(await downloadCheckpoint(api, job.id, id))));
  expect(own).toContainEqual(shared);
  expect(fleet.casualties()).toEqual([]);
}, 300_000);

test('a device that waits for a round still leaves a server that stops, and loses no step', async () => {
  const lab = await testSite();
  const settings = { share: 'all', steps: 4, roundEverySteps: 2, roundDeadlineS: 600, tokens: 8 };
  const job = { ...DEMO_JOB, ...settings, evaluateEverySteps: null };
  const coordinator = await lab.coordinator({ job, costModel: 'queued' });
  const site = await until('it leads', () => coordinator.site());
  const training = { threads: 1 };
  // It has no link to any server, so it is awaited and never comes.
  const absent = await lab.device('absent', { gainsDb: { nowhere: -80 }, training });
  const [east] = await Promise.all([
    lab.server('east', { training }),
    lab.device('phone', { gainsDb: { east: -80, west: -80 }, training }),
  ]);
  await until('it waits', () => site.agent('phone')?.job?.detail?.includes('Waiting for the round'));
  await lab.server('west', { training });
  await east.stop();
  await absent.stop();
  await until('it has finished', () => site.agent('phone')?.job?.state === 'finished');
  // An attempt on the old server may fail before the new plan arrives.
  const completed = async () =>
    (await collect(site.readSteps({ sinceMs: 0, device: 'phone' }))).filter(({ failure }) => failure === null);
  await until('its last step is stored', async () => (await completed()).some(({ step }) => step === 4));
  expect((await completed()).map(({ step, server }) => `${step} ${server}`)).toEqual([
    '1 east',
    '2 east',
    '3 west',
    '4 west',
  ]);
}, 120_000);

test('rounds over a slow link that is reset leave every device with the same adapter', async () => {
  const lab = await testSite();
  const settings = { share: 'all', steps: 4, roundEverySteps: 2, roundDeadlineS: 600, tokens: 8 };
  const job = { ...DEMO_JOB, ...settings, evaluateEverySteps: null };
  const coordinator = await lab.coordinator({ job, costModel: 'queued' });
  const site = await until('it leads', () => coordinator.site());
  const api = new ApiClient({ url: coordinator.url, token: 'test-token' });
  const relay = await lab.relay();
  relay.shape({ bitsPerS: 400e3, delayS: 0.1 });
  const config = { training: { threads: 1 }, reportIntervalS: 5 };
  await Promise.all([lab.device('near', config), lab.device('far', config, relay.url)]);
  // With no server yet, neither can begin before the other is awaited.
  await until('both are ready', () => ['near', 'far'].every((id) => site.agent(id)?.job?.state === 'ready'));
  await lab.server('edge', config);
  await until('a round is due', () => (site.agent('far')?.steps ?? 0) >= 2);
  relay.reset();
  await until('both have finished', () => ['near', 'far'].every((id) => site.agent(id)?.state === 'finished'), 150);

  const { latest } = await api.request('GET', `${API}/rounds/record?job=${job.id}`, jobRoundsSchema);
  expect(latest?.devices.map(({ rounds }) => rounds)).toEqual([2, 2]);
  const [near, far] = await Promise.all(['near', 'far'].map((id) => downloadCheckpoint(api, job.id, id)));
  expect(weightsIn(far)).toEqual(weightsIn(near));
}, 200_000);
