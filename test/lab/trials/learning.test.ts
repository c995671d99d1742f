// @module-tag long
// Trials that really train, on a fleet whose operator has a job of their own.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { registerMethod } from '../../../coordinator/index.js';
import { type LocalFleet, startLocalFleet } from '../../../lab/emulated-fleet/local-fleet.js';
import { runTrial } from '../../../lab/trials/index.js';
import { loadTrial } from '../../../lab/trials/load.js';
import { createLogger } from '../../../shared/base/log.js';
import { sum } from '../../../shared/base/statistics.js';
import { ApiClient } from '../../../shared/client/api-client.js';
import { listCheckpoints } from '../../../shared/client/checkpoints.js';
import { listRounds } from '../../../shared/client/rounds.js';
import { parseScenario } from '../../../shared/planning/scenario.js';
import { DEMO_JOB } from '../../../shared/protocol/job.js';
import { until } from '../../support/processes.js';
import { readResults, SMALL_FLEET, writeTrial } from '../../support/trials.js';

const folder = mkdtempSync(join(tmpdir(), 'edgesplit-test-'));
const OWN_JOB = { ...DEMO_JOB, id: 'mine' };
let local: LocalFleet;
let api: ApiClient;
let trials = 0;

function ownMethod(name: string, body: string) {
  writeFileSync(join(folder, name), `export default ({ devices }) => (${body});`);
  registerMethod(name, folder);
  return `./${name}`;
}

async function run(fields: object) {
  const out = join(folder, `out-${++trials}`);
  const job = { learningRate: 0.01, evaluateEverySteps: 3, checkpointEverySteps: 2 };
  const file = writeTrial(folder, { warmUpS: 0, lengthS: 60, repetitions: 1, job, ...fields });
  const { status } = await runTrial(await loadTrial(file), {
    ...{ out, dataFolder: folder, coordinator: async () => api, log: createLogger('trial'), port: 0 },
    ...{ signal: new AbortController().signal, onStart() {}, onStatus() {} },
  });
  expect(status).toMatchObject({ state: 'finished' });
  return readResults(out);
}

beforeAll(async () => {
  const devices = SMALL_FLEET.devices.map((device) => ({
    ...{ ...device, placements: ['split', 'local', 'server'] },
    ...{ flopsPerCycle: 2, gainsDb: { north: -90 } },
  }));
  const scenario = parseScenario({ ...SMALL_FLEET, costModel: 'queued', servers: [SMALL_FLEET.servers[0]], devices });
  local = await startLocalFleet({ scenario, workload: 'lora', port: 0, dataFolder: folder, reportIntervalS: 0.25 });
  api = new ApiClient(local);
});
afterAll(async () => {
  await local.stop();
  rmSync(folder, { recursive: true, force: true });
});

test('arms differ in placement, method, cost model and job, each from a fresh adapter, and leave nothing behind', async () => {
  const method = ownMethod('fourth.mjs', "{ devices: devices.map(({ id }) => ({ id, server: 'north', layers: 4 })) }");
  // The trial is asked for while the agents still prepare this job.
  const before = await local.site.change({ job: OWN_JOB });
  const arms = [
    { name: 'local', placement: 'local' },
    { name: 'server', placement: 'server' },
    { name: 'own', method, costModel: 'field' },
    { name: 'narrow', method, job: { wireBits: 8, rank: 2, share: 'all', roundEverySteps: 2 } },
    { name: 'timid', placement: 'server', job: { learningRate: 1e-6 } },
  ];
  const { summary, steps, runs, manifest } = await run({ arms, untilLoss: 5.5, steps: 9 });

  const stepsOf = (arm: string) =>
    steps.filter((step) => step.arm === arm && step.part === 'measured' && !step.failure);
  const seen = (arm: string, ...keys: string[]) => [
    ...new Set(stepsOf(arm).map((step) => keys.map((key) => step[key]).join())),
  ];
  expect(seen('local', 'placement', 'server', 'uplink_bytes')).toEqual(['local,,0']);
  expect(seen('server', 'placement', 'layers')).toEqual(['server,0']);
  expect(seen('own', 'placement', 'layers')).toEqual(['split,4']);
  expect(+stepsOf('narrow')[0].uplink_bytes / +stepsOf('own')[0].uplink_bytes).toBeCloseTo(0.25, 1);
  const events = local.site.events().map(({ text }) => text);
  expect(events).toContain('cost model changed to field');
  const firstLosses = arms.slice(0, 3).map(({ name }) => stepsOf(name).find(({ device }) => device === 'ann'));
  expect(firstLosses).toMatchObject(
    Array(3).fill({ step: '1', loss: firstLosses[0]?.loss, eval_loss: firstLosses[0]?.eval_loss }),
  );

  expect(summary.arms.map(({ reachedRuns }) => reachedRuns)).toEqual([1, 1, 1, 1, 0]);
  expect(summary.cautions).toContain('Under timid, 1 of 1 run did not reach the target.');
  // Its devices stopped at their last step, so the records cover the whole run.
  const timid = runs.find(({ arm }) => arm === 'timid');
  const [stepsJ, overheadJ] = ['energy_j', 'overhead_j'].map((key) => sum(stepsOf('timid').map((step) => +step[key])));
  expect(overheadJ).toBeGreaterThan(0.2 * stepsJ);
  expect(Number(timid?.spent_j)).toBeGreaterThanOrEqual(0.999 * (stepsJ + overheadJ));
  expect(Number(timid?.spent_bytes)).toBeGreaterThan(2 * 4 * 2 * 70_000);

  expect(manifest.model.fingerprint).toBe(manifest.runs[0].fingerprint);
  expect(manifest.runs[0].fingerprint).toMatch(/\w{8}/);
  expect(manifest.hardware[0].engine).toMatchObject({
    name: 'builtin',
    threads: expect.any(Number),
    versions: { node: process.versions.node },
  });
  expect(manifest.ownMethods).toEqual({ 'own:fourth.mjs': manifest.inputs[0].sha256 });

  expect(local.site.settings()).toEqual(before);
  await until(
    'no rounds of the trial are left',
    async () => !JSON.stringify(await listRounds(api)).includes('trial-run'),
  );
  await until("only the operator's checkpoints are left", async () =>
    (await listCheckpoints(api)).every(({ job }) => ['demo', 'mine'].includes(job)),
  );
}, 180_000);

test("identical arms differ neither in time nor in energy, and the operator's job goes on where it was", async () => {
  const stepOf = () => (local.site.agent('ann')?.job?.job === 'mine' && local.site.agent('ann')?.job?.step) || 0;
  const trained = await until('it trains', stepOf);
  const sinceMs = Date.now();
  const arms = [{ name: 'one' }, { name: 'twin' }];
  const { summary } = await run({ arms, untilLoss: 5.5, repetitions: 4 });
  // At the 5% level this would fail once in twenty runs, by design. findings.test.ts checks that rate.
  const { timeToTargetS, energyToTargetJ } = summary.comparisons[0].figures;
  for (const difference of [timeToTargetS, energyToTargetJ]) expect(difference?.p).toBeGreaterThan(0.0005);

  const endedAtMs = Date.now();
  const numbers = await until('it trains on', async () => {
    const own = [];
    for await (const step of local.site.readSteps({ sinceMs, device: 'ann' })) if (step.job === 'mine') own.push(step);
    return (own.at(-1)?.endedAtMs ?? 0) > endedAtMs ? own.map(({ step }) => step) : undefined;
  });
  expect(numbers[0]).toBeGreaterThanOrEqual(trained);
  expect(numbers).toEqual(numbers.map((_, index) => numbers[0] + index));
}, 180_000);

test('what cannot run is refused before the first run, and changes nothing', async () => {
  const before = local.site.settings();
  const deep = ownMethod('deep.mjs', "{ devices: devices.map(({ id }) => ({ id, server: 'north', layers: 60 })) }");
  writeFileSync(join(folder, 'unknown.mjs'), '');
  const refusals: [object, RegExp][] = [
    [{ method: deep }, /Arm "x": .*"ann": layers 60/s],
    [{ method: './unknown.mjs' }, /not registered with this coordinator/],
    [{ job: { rnak: 2 } }, /did you mean "rank"/],
    [{ job: { evaluateEverySteps: null } }, /untilLoss needs evaluations/],
  ];
  for (const [arm, message] of refusals)
    await expect(run({ arms: [{ name: 'x', ...arm }], untilLoss: 3 })).rejects.toThrow(message);
  expect(local.site.settings()).toBe(before);
});
