// @module-tag long
// A real coordinator with agents that only report, and show what they are sent.
import { describe, expect, it } from 'vitest';
import { formatFleet } from '../../../cli/fleet-table.js';
import { standaloneScenario } from '../../../coordinator/control/what-if.js';
import { parseScenario, plan, type Scenario } from '../../../coordinator/planner/index.js';
import { KEYS } from '../../../coordinator/store/formats.js';
import { stateBucket } from '../../../coordinator/store/jetstream.js';
import { sleep } from '../../../shared/async/time.js';
import { layerFlops } from '../../../shared/planning/cost.js';
import { FEATURES } from '../../../shared/protocol/features.js';
import { DEMO_JOB } from '../../../shared/protocol/job.js';
import { stepReceiptSchema } from '../../../shared/protocol/measurement.js';
import { type Report, reportReplySchema } from '../../../shared/protocol/messages.js';
import { until } from '../../support/processes.js';
import { DEVICE, deviceReport, JOB, MODEL, SERVER, serverReport, stepRecord } from '../../support/samples.js';
import { testSite } from '../../support/site.js';

const RELEASED = { intervalS: 60, emulated: false };
const CURRENT = { ...RELEASED, features: FEATURES };
const gainsDb = { east: -80, west: -80 };
const EDGES = { east: serverReport({}, CURRENT), west: serverReport({}, CURRENT) };
const link = (roundTripS: number) => ({ roundTripS, uplinkBitsPerS: 2e7, downlinkBitsPerS: 2e7 });

async function scriptedSite(fleet: Record<string, Report>, settings: object = {}) {
  const rig = await testSite();
  const site = await (await rig.coordinator({ job: JOB, costModel: 'queued', ...settings })).leading();
  const report = async (id: string, sent = fleet[id]) => {
    const agent = await rig.connect(id);
    const reply = await agent.request(agent.subjects.report(sent.role, id), sent, reportReplySchema, 10);
    return reply.status === 'accepted' ? reply.assignment : undefined;
  };
  for (const id of Object.keys(fleet)) await report(id);
  await site.change({});
  const planned = (id: string) => site.plan().devices.find((device) => device.id === id);
  const events = (kind: string) => site.events().flatMap((event) => (event.kind === kind ? event.text : []));
  return { rig, site, report, planned, events };
}

describe('a queued site', () => {
  it('says so to every agent that knows the word, task or no task, and names the links to probe', async () => {
    const { site, report } = await scriptedSite({
      ...EDGES,
      old: serverReport({}, RELEASED),
      a: deviceReport({ gainsDb: { ...gainsDb, old: -70 } }, CURRENT),
      loading: deviceReport({ gainsDb }, { ...CURRENT, job: null }),
      released: deviceReport({ gainsDb }, RELEASED),
    });
    expect(await report('a')).toMatchObject({ queued: true, probe: ['east', 'west'] });
    expect(await report('loading')).toMatchObject({ queued: true, task: null });
    const released = await report('released');
    expect(released).toMatchObject({ task: { role: 'device' } });
    expect([released?.queued, released?.probe]).toEqual([undefined, undefined]);
    expect(formatFleet(site.fleet()).split('\n')[1]).toMatch(/^Predicted against no coordinator: .*cost[^.]*\.$/);

    await site.change({ costModel: 'field' });
    const onField = await report('a');
    expect([onField?.queued, onField?.probe, site.fleet().gain]).toEqual([undefined, undefined, undefined]);
  });

  it('gives a released server no share to hold an answer back by', async () => {
    const devices = { a: deviceReport({}, CURRENT), b: deviceReport({}, CURRENT) };
    const { report } = await scriptedSite({ edge: serverReport({}, RELEASED), ...devices });
    expect((await report('edge'))?.task).toMatchObject({ devices: [{ serverShare: 1 }, { serverShare: 1 }] });
  });

  it('follows a round trip that grows, to a server that was only probed', async () => {
    const withLinks = (eastS: number) =>
      deviceReport({ gainsDb }, { ...CURRENT, links: { east: link(eastS), west: link(0.05) } });
    const { report, planned } = await scriptedSite({ ...EDGES, a: withLinks(0.001) });
    expect(planned('a')?.server).toBe('east');
    await report('a', withLinks(0.3));
    await until('it has moved', () => planned('a')?.server === 'west');
    const { uplinkS = 0, downlinkS = 0 } = planned('a')?.predicted ?? {};
    expect(uplinkS + downlinkS).toBeCloseTo(0.05 + (2 * 16 * 64 * 256) / 2e7, 3);
  });

  it('keeps its plan through drift that changes nothing, and not through drift that does', async () => {
    const at = (east: number, west: number) => deviceReport({ gainsDb: { east, west } }, CURRENT);
    const { site, report, planned } = await scriptedSite({ ...EDGES, a: at(-70, -110) });
    await sleep(0.5);
    const { epoch } = site.plan();
    await report('a', at(-71.5, -120));
    await sleep(2.5);
    expect(site.plan().epoch).toBe(epoch);
    await report('a', at(-130, -70));
    await until('it has moved', () => planned('a')?.server === 'west');
  });

  it('says when a delay cannot be met', async () => {
    const { site, events } = await scriptedSite({ ...EDGES, a: deviceReport({ gainsDb, maxDelayS: 0.002 }, CURRENT) });
    expect(formatFleet(site.fleet())).toMatch(/^a: .*maxDelayS/m);
    expect(events('limit')).toEqual([expect.stringContaining('maxDelayS')]);
  });
});

describe('real work', () => {
  it("is planned by the model's own shape, at the speed of a short run", async () => {
    const work = { layerFlopsPerToken: 1e6, headFlopsPerToken: 0 };
    const job = { job: DEMO_JOB.id, state: 'ready', model: MODEL, work, speed: { flopsPerS: 1e8 } };
    const { site, planned } = await scriptedSite(
      {
        edge: serverReport({}, { ...CURRENT, job }),
        a: deviceReport({ clockLevelsHz: [1e9], maxLayers: 1 }, { ...CURRENT, job }),
      },
      { job: DEMO_JOB },
    );
    expect(planned('a')?.predicted.localS).toBeCloseTo(layerFlops({ ...MODEL, ...work }, DEVICE) / 1e8, 6);
    expect(site.plan().model).toEqual(MODEL);
  });
});

it("stability is the site's curve only where the job's cut can change it, and on the model that it was measured on", async () => {
  const loaded = { ...CURRENT, job: { job: DEMO_JOB.id, state: 'ready', model: MODEL } };
  const fleet = { edge: serverReport({}, loaded), a: deviceReport({}, loaded) };
  const byCut = [1, 5].map((layers) => ({ layers, value: 0.5 }));
  const { site, planned } = await scriptedSite(fleet, { job: DEMO_JOB, stability: { model: DEMO_JOB.model, byCut } });
  const term = () => [site.plan().stabilityTerm, planned('a')?.predicted.stability];
  expect(term()).toEqual(['none', 0]);
  expect(formatFleet(site.fleet())).toContain('The stability term is left out');
  await site.change({ job: { ...DEMO_JOB, share: 'all' } });
  expect(term()).toEqual(['none', 0]);
  await site.change({ job: { ...DEMO_JOB, share: 'server' } });
  expect(term()).toEqual(['measured', 0.5]);
  await site.change({ stability: { model: 'another', byCut } });
  expect(term()[0]).toBe('bound');
});

it('writes a scenario that stands alone, even with a pin on a server that has left', async () => {
  const fleet = { ...EDGES, a: deviceReport({ gainsDb }, CURRENT) };
  const { site, report } = await scriptedSite(fleet, { pins: { a: { server: 'west' } } });
  await report('west', { ...fleet.west, leaving: true });
  await site.change({});
  const file = parseScenario(JSON.parse(JSON.stringify(standaloneScenario(site.scenario() as Scenario))));
  expect((await plan(file)).unserved).toMatchObject([{ id: 'a' }]);
});

describe('placements', () => {
  const loaded = { job: { job: DEMO_JOB.id, state: 'ready', model: MODEL } };

  it('let a local device train with no server, and keep a private one from every server', async () => {
    const fleet = {
      alone: deviceReport({ placements: ['local'] }, { ...CURRENT, ...loaded }),
      split: deviceReport({}, { ...CURRENT, ...loaded }),
    };
    const { site, report, planned } = await scriptedSite(fleet, { job: DEMO_JOB });
    expect(site.plan().devices).toMatchObject([{ id: 'alone', placement: 'local', layers: MODEL.layers }]);
    expect(site.fleet().waitingFor).toBeNull();
    expect(formatFleet(site.fleet())).toMatch(/alone +training +\(local\) +all/);

    await report('edge', serverReport({}, { ...CURRENT, ...loaded }));
    await until('the other is served', () => planned('split'));
    const assignment = await report('alone');
    expect(assignment).toMatchObject({ task: { placement: 'local', server: '' } });
    expect(assignment?.probe).toBeUndefined();
    await expect(site.change({ pins: { alone: { server: 'edge' } } })).rejects.toThrow(/allows only local/);
    await expect(site.change({ pins: { split: { placement: 'server' } } })).rejects.toThrow(/allows only split/);
  });

  it('follow a pin, and each move is an event', async () => {
    const a = deviceReport({ placements: ['split', 'local', 'server'] }, CURRENT);
    const { site, report, events } = await scriptedSite(
      { edge: serverReport({}, CURRENT), a },
      { pins: { a: { layers: 2 } } },
    );
    await site.change({ pins: { a: { placement: 'local' } } });
    await site.change({ pins: { a: { placement: 'server' } } });
    expect((await report('edge'))?.task).toMatchObject({ devices: [{ id: 'a', placement: 'server' }] });
    expect(events('moved')).toEqual([
      'a moved from cut 2 on edge to training alone',
      'a moved from training alone to sending tokens to edge',
    ]);
  });

  it('never send tokens to a released server, which still takes splits', async () => {
    const slow = { cores: 0.1, gainsDb: { edge: -110 } };
    const { site, planned, report } = await scriptedSite({
      edge: serverReport({}, RELEASED),
      either: deviceReport({ ...slow, placements: ['split', 'server'] }, CURRENT),
      tokens: deviceReport({ ...slow, placements: ['server'] }, CURRENT),
    });
    expect(site.plan().devices).toMatchObject([{ id: 'either', server: 'edge', layers: 1 }]);
    expect(site.agent('tokens')?.waitingFor).toMatch(/Upgrade the agent of a server/);
    await report('edge', serverReport({}, CURRENT));
    await until('both send tokens', () => ['either', 'tokens'].every((id) => planned(id)?.placement === 'server'));
  });
});

it('a resting agent is planned out, shows why, and comes back', async () => {
  const resting = { ...CURRENT, resting: 'the battery is at 14%, below 20%' };
  const { site, report, planned, events } = await scriptedSite({
    edge: serverReport(SERVER, CURRENT),
    a: deviceReport({}, CURRENT),
  });
  await report('a', deviceReport({}, resting));
  await until('it is out', () => !planned('a'));
  expect(formatFleet(site.fleet())).toMatch(/It is resting: the battery is at 14%, below 20%\..*a +resting/s);
  await report('a');
  await until('it is back', () => planned('a'));
  expect(events('resting')).toEqual(['a rests: the battery is at 14%, below 20%', 'a has rested']);
});

it('a rollback is one event, whether or not the device reports it', async () => {
  const { rig, events } = await scriptedSite({ a: deviceReport({}, CURRENT) });
  const told = { failure: 'Its server was lost.', rollback: { fromStep: 21, toStep: 10 } };
  const records = [{ step: 21, loss: 1 }, told, { step: 11, loss: 1 }, { step: 12, loss: 1 }, { step: 11, loss: 1 }];
  const steps = records.map((record, index) => ({ sequence: index + 1, ageS: 0, record: stepRecord(record) }));
  const sender = await rig.connect('a');
  await sender.request(sender.subjects.steps('a'), { version: 1, spool: 's', steps }, stepReceiptSchema, 10);
  expect(events('rollback')).toEqual([
    'a went back from step 21 to step 10 of job "job". Its server was lost.',
    'a went back from step 12 to step 10 of job "job".',
  ]);
});

it.each([
  ['never wrote its settings', undefined],
  ['names no cost model', { version: 1 }],
])('a new site is queued, and a stored one that %s stays on field', async (_, stored) => {
  const rig = await testSite();
  const first = await rig.coordinator({});
  const site = await first.leading();
  expect(site.settings().costModel).toBe('queued');
  const bucket = stateBucket(site.broker);
  await first.stop();

  // The first release kept the plan's head, and no spare of the settings.
  const { connection } = await rig.connect('editor');
  const state = await connection.jetstream().views.kv(bucket, { bindOnly: true });
  const head = (await state.get(KEYS.plan))?.value ?? new Uint8Array();
  const { streams } = await connection.jetstreamManager();
  for await (const name of streams.names()) await streams.purge(name);
  await state.put(KEYS.plan, head);
  if (stored) await state.put(KEYS.settings, JSON.stringify(stored));
  expect((await (await rig.coordinator({})).leading()).settings().costModel).toBe('field');
});
