import { expect, it } from 'vitest';
import { parseScenario, plan, type Scenario } from '../../../coordinator/planner/index.js';
import { steadyPlan } from '../../../coordinator/planner/queued/steady.js';
import { seededRandom } from '../../../shared/base/random.js';
import { sum } from '../../../shared/base/statistics.js';
import { withGainNoise } from '../../support/fleet-generator.js';
import { faultsOf } from '../../support/plan-faults.js';
import { DEVICE, MODEL, SERVER } from '../../support/samples.js';

const CELLS = 40;
/** Each device is near a server of its own, and can reach the next. */
const fleet = parseScenario({
  costModel: 'queued',
  switchingCost: 0.1,
  scales: { delayS: 0.1, energyJ: 1, stability: 0.01 },
  model: MODEL,
  servers: Array.from({ length: CELLS }, (_, at) => ({ id: `s${at}`, ...SERVER })),
  devices: Array.from({ length: CELLS }, (_, at) => ({
    id: `d${at}`,
    ...DEVICE,
    gainsDb: { [`s${at}`]: -75, [`s${(at + 1) % CELLS}`]: -95 },
  })),
});
const previous = await plan(fleet);
const withFirst = (change: object) => ({
  ...fleet,
  devices: fleet.devices.with(0, { ...fleet.devices[0], ...change }),
});

async function replan(scenario: Scenario) {
  const steady = steadyPlan(scenario, previous, await plan(scenario, { previous }));
  expect(faultsOf(scenario, steady)).toEqual([]);
  expect(steady.totals.delayS).toBeCloseTo(sum(steady.devices.map(({ predicted }) => predicted.delayS)), 9);
  const before = new Set(previous.devices.map((device) => JSON.stringify(device)));
  return {
    steady,
    changed: steady.devices.filter((device) => !before.has(JSON.stringify(device))).map(({ id }) => id),
  };
}

it('noise changes no setting and no prediction', async () => {
  expect((await replan(withGainNoise(fleet, 1, seededRandom(1)))).changed).toEqual([]);
});

it('a device whose link collapses moves, and only the cells concerned change', async () => {
  const { steady, changed } = await replan(withFirst({ gainsDb: { s0: -125, s1: -75 } }));
  expect(steady.devices[0].server).toBe('s1');
  expect(changed).toEqual(['d0', 'd1']);
});

it('a setting that breaks a new limit goes, however little that saves', async () => {
  expect((await replan(withFirst({ maxTxPowerW: 0.99 * previous.devices[0].txPowerW }))).changed).toEqual(['d0']);
});

it('a device that has become slower keeps its setting, and is predicted anew', async () => {
  const { steady } = await replan(withFirst({ cores: 0.75 * DEVICE.cores }));
  const [{ predicted: before, ...setting }, { predicted }] = [previous.devices[0], steady.devices[0]];
  expect(steady.devices[0]).toMatchObject(setting);
  expect(predicted.localS).toBeCloseTo(before.localS / 0.75, 9);
});
