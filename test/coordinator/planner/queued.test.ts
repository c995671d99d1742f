import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { formatPlan } from '../../../cli/plan-table.js';
import { explain, parseScenario, plan, type Scenario } from '../../../coordinator/planner/index.js';
import { seededRandom } from '../../../shared/base/random.js';
import { mean } from '../../../shared/base/statistics.js';
import { usableClocks } from '../../../shared/planning/clocks.js';
import { METHODS, type Plan, type PlannedDevice } from '../../../shared/planning/plan.js';
import { generateFleet, withEveryLink, withGainNoise } from '../../support/fleet-generator.js';
import { faultsOf } from '../../support/plan-faults.js';
import { movedFraction, plannerCase } from '../../support/planner-cases.js';
import {
  asQueued,
  EXPECTED_QUEUED,
  judge,
  simulateShared,
  unmanagedCost,
  unmanagedPlan,
} from '../../support/queued-judge.js';

const runs = (count: number) => ({
  seed: 1,
  numRuns: count * Number(process.env.PLANNER_RUNS ?? 1),
  endOnFailure: true,
});
const fleet = (devices: number, servers: number, seed = 1) =>
  asQueued(generateFleet({ kind: 'field', devices, servers, seed }));
const withEach = (scenario: Scenario, change: (index: number) => object) =>
  parseScenario({ ...scenario, devices: scenario.devices.map((device, index) => ({ ...device, ...change(index) })) });
const withFirst = (scenario: Scenario, change: object) => withEach(scenario, (index) => (index === 0 ? change : {}));
const smallFleets = (mostDevices: number, layers?: number) =>
  fc
    .record({
      kind: fc.constantFrom('field', 'crowd'),
      devices: fc.integer({ min: 1, max: mostDevices }),
      servers: fc.integer({ min: 1, max: 2 }),
      seed: fc.nat(),
    })
    .map((shape) => asQueued(generateFleet({ ...shape, layers })));

describe('a queued plan, judged by the simulator', () => {
  it('beats the reference on every case, and predicts its delays and those of the unmanaged fleet', async () => {
    for (const [name, { toBeat, unmanaged }] of Object.entries(EXPECTED_QUEUED)) {
      if (name.includes('300')) continue;
      const scenario = asQueued(plannerCase(`${name}.json`));
      const planned = await plan(scenario);
      const { cost, error } = judge(scenario, planned);
      expect(faultsOf(scenario, planned), name).toEqual([]);
      expect(cost / toBeat, name).toBeLessThan(1.005);
      expect(error, name).toBeLessThan(0.03);
      expect(planned.lowerBound / cost, name).toBeGreaterThan(0.5);
      expect((planned.unmanaged?.cost ?? 0) / unmanaged, name).toBeCloseTo(1, 1);
    }
  });

  it('is feasible, never above the unmanaged fleet and never below its bound', () =>
    fc.assert(
      fc.asyncProperty(smallFleets(9), async (scenario) => {
        const planned = await plan(scenario);
        const { cost } = judge(scenario, planned);
        expect(faultsOf(scenario, planned)).toEqual([]);
        expect(cost).toBeLessThanOrEqual(unmanagedCost(scenario) * (1 + 1e-9));
        expect(Math.min(cost, planned.cost)).toBeGreaterThanOrEqual(planned.lowerBound);
      }),
      runs(15),
    ));

  it('is near the best of every server, cut and clock level of two devices, and its bound is under them all', () =>
    fc.assert(
      fc.asyncProperty(fc.nat(), async (seed) => {
        const generated = asQueued(generateFleet({ kind: 'crowd', devices: 2, servers: 2, layers: 3, seed }));
        const twoLevels = <Unit extends Scenario['servers' | 'devices'][number]>(unit: Unit) => {
          const highHz = usableClocks(unit)?.highHz ?? 0;
          return { ...unit, clockLevelsHz: [0.6 * highHz, highHz] };
        };
        const scenario = {
          ...generated,
          servers: generated.servers.map(twoLevels),
          devices: generated.devices.map(twoLevels),
        };
        const [first, second] = scenario.devices.map(({ id, clockLevelsHz, maxTxPowerW: txPowerW }) =>
          scenario.servers.flatMap(({ id: server, bandwidthHz }) =>
            [1, 2].flatMap((layers) =>
              clockLevelsHz.map(
                (clockHz) =>
                  ({
                    id,
                    server,
                    layers,
                    clockHz,
                    txPowerW,
                    bandwidthHz: bandwidthHz / 2,
                    serverShare: 0.5,
                  }) as PlannedDevice,
              ),
            ),
          ),
        );
        const [one, other] = scenario.servers.map(({ id, clockLevelsHz }) =>
          clockLevelsHz.map((clockHz) => ({ id, clockHz })),
        );
        const costs = first.flatMap((a) =>
          second.flatMap((b) =>
            one.flatMap((x) => other.map((y) => simulateShared(scenario, { devices: [a, b], servers: [x, y] }).cost)),
          ),
        );
        const planned = await plan(scenario);
        expect(planned.lowerBound).toBeLessThanOrEqual(Math.min(...costs));
        expect(judge(scenario, planned).cost / Math.min(...costs)).toBeLessThan(1.02);
      }),
      runs(4),
    ));

  it('is the same every time, and leads with its gain', async () => {
    const [first, second] = [await plan(fleet(6, 2)), await plan(fleet(6, 2))];
    expect({ ...first, solveMs: 0 }).toEqual({ ...second, solveMs: 0 });
    expect(formatPlan(first)).toMatch(/^Predicted against no coordinator: \d+% less cost/);
  });

  it("of the unmanaged method is the simulator's unmanaged fleet", async () => {
    const scenario = fleet(20, 4);
    const planned = await plan(scenario, { method: 'unmanaged' });
    expect(planned).toMatchObject(unmanagedPlan(scenario, 1));
    expect(planned.cost).toBe(planned.unmanaged?.cost);
  });
});

describe('placements', () => {
  const LISTS = [['local'], ['server'], ['split', 'local'], ['server', 'local'], ['split', 'server', 'local']];
  const mixed = withEach(fleet(5, 2), (index) => ({ placements: LISTS[index] }));
  const placementsIn = ({ devices }: Plan) => devices.map(({ placement = 'split' }) => placement);

  it.each(['queued', 'field', 'paper'] as const)(
    'are kept by every method under %s, with a valid bound',
    async (costModel) => {
      for (const method of METHODS) {
        const scenario = { ...mixed, costModel };
        const planned = await plan(scenario, { method });
        expect(faultsOf(scenario, planned), method).toEqual([]);
        expect(placementsIn(planned).slice(0, 2), method).toEqual(['local', 'server']);
        expect(planned.lowerBound, method).toBeLessThanOrEqual(planned.cost);
        if (method === 'optimal')
          expect(planned.lowerBound / planned.cost).toBeGreaterThan(costModel === 'queued' ? 0.6 : 0.99);
      }
    },
  );

  it.each(['queued', 'field'] as const)(
    'let a device train through an outage under %s, and go back after it',
    async (costModel) => {
      const scenario = { ...mixed, costModel };
      const outage = { ...withEach(scenario, () => ({ gainsDb: {} })), servers: [], scales: undefined };
      const during = await plan(outage, { previous: await plan(scenario) });
      expect(placementsIn(during)).toEqual(['local', 'local', 'local', 'local']);
      expect(during.unserved.map(({ id }) => id)).toEqual(['device-2']);
      expect(explain(outage, during, 'device-3').reasons[0]).toBe(
        'It runs every layer itself, since no server is open to it.',
      );
      expect(placementsIn(await plan(scenario, { previous: during }))[3]).toBe('server');
    },
  );

  it('are chosen by cost, explained, and fixed by a pin', async () => {
    const all = { placements: ['split', 'server', 'local'] };
    const faint = { ...all, gainsDb: { 'edge-1': -135 } };
    const slow = withFirst(fleet(3, 2), { ...faint, cores: 8 });
    const fast = withFirst(fleet(3, 2), { ...faint, cores: 50_000 });
    expect(placementsIn(await plan(slow))[0]).toBe('server');
    const planned = await plan(fast);
    expect(placementsIn(planned)[0]).toBe('local');
    expect(explain(fast, planned, 'device-1').reasons[0]).toMatch(
      /^It runs every layer itself\. The server placement on edge-1 would raise/,
    );
    for (const placement of all.placements)
      expect(placementsIn(await plan(withFirst(slow, { pin: { placement } })))[0]).toBe(placement);
  });

  it('are never widened by a pin', async () => {
    const [device, ...others] = mixed.devices;
    expect(() => withFirst(mixed, { pin: { placement: 'split' } })).toThrow(/not among this device's placements/);
    // A coordinator adds an operator's pins to a scenario that it does not parse again.
    const pinned = (pin: object) => plan({ ...mixed, devices: [{ ...device, pin }, ...others] });
    expect((await pinned({ placement: 'split' })).unserved).toEqual([
      { id: device.id, reason: expect.stringContaining('does not allow') },
    ]);
    expect(placementsIn(await pinned({ server: 'edge-1', layers: 2 }))[0]).toBe('local');
  });
});

describe('a measured link', () => {
  const link = (roundTripS: number) => ({ roundTripS, uplinkBitsPerS: 1e8, downlinkBitsPerS: 2e8 });

  it('takes its round trip and its bits over its rates, and is given no more band for being far', async () => {
    const scenario = withEach(fleet(2, 1), (index) => ({
      batch: 1,
      tokens: 100,
      links: { 'edge-1': link(index * 0.3) },
    }));
    const planned = await plan(scenario);
    const [near, far] = planned.devices;
    const bits = 16 * 100 * 2048;
    expect(far.predicted.uplinkS).toBeCloseTo(0.3 + bits / 1e8, 9);
    expect(far.predicted.downlinkS).toBeCloseTo(bits / 2e8, 9);
    expect(far.bandwidthHz).toBe(near.bandwidthHz);
    expect(explain(scenario, planned, far.id).reasons.at(-1)).toMatch(/round trip of 300 ms and measured rates/);
  });

  it('outweighs the gain in the choice of a server, and changes nothing under field', async () => {
    const plain = withFirst(fleet(3, 2), { gainsDb: { 'edge-1': -70, 'edge-2': -140 } });
    const measured = withFirst(plain, { links: { 'edge-1': link(20), 'edge-2': link(0.01) } });
    expect((await plan(plain)).devices[0].server).toBe('edge-1');
    expect((await plan(measured)).devices[0].server).toBe('edge-2');
    expect((await plan({ ...measured, costModel: 'field' })).devices).toEqual(
      (await plan({ ...plain, costModel: 'field' })).devices,
    );
  });
});

it("counts a model's real work where the scenario states it", async () => {
  const scenario = withFirst(fleet(1, 1), { placements: ['local'], batch: 2, tokens: 10 });
  const model = { ...scenario.model, layerFlopsPerToken: 1e7, headFlopsPerToken: 5e7 };
  const [{ clockHz, predicted }] = (await plan({ ...scenario, model })).devices;
  const { cores, flopsPerCycle } = scenario.devices[0];
  expect((predicted.localS * clockHz * cores * flopsPerCycle) / (20 * (6 * (1e7 + 12 * 10 * 2048) + 5e7))).toBeCloseTo(
    1,
    9,
  );
});

describe('maxDelayS', () => {
  const frugal = (scenario: Scenario) => ({ ...scenario, weights: { delay: 0, energy: 1, stability: 0 } });

  it('is kept wherever the unmanaged fleet shows that it can be, for less energy', () =>
    fc.assert(
      fc.asyncProperty(smallFleets(7), async (generated) => {
        const { delays } = simulateShared(generated, unmanagedPlan(generated, 1));
        const scenario = frugal(withEach(generated, (index) => ({ maxDelayS: 1.15 * delays[`device-${index + 1}`] })));
        const planned = await plan(scenario);
        const played = simulateShared(scenario, planned).delays;
        expect(planned.overMaxDelay).toBeUndefined();
        for (const { id, maxDelayS = 0 } of scenario.devices) expect(played[id] / maxDelayS).toBeLessThan(1.02);
        expect(planned.cost).toBeLessThanOrEqual(planned.unmanaged?.cost ?? 0);
      }),
      runs(8),
    ));

  it('is kept for a few devices of a crowded cell', async () => {
    const crowded = fleet(60, 2);
    const { devices } = await plan({ ...crowded, weights: { delay: 1, energy: 0, stability: 0 } });
    const scenario = frugal(
      withEach(crowded, (index) => (index < 10 ? { maxDelayS: 1.1 * devices[index].predicted.delayS } : {})),
    );
    const planned = await plan(scenario);
    expect(planned.overMaxDelay).toBeUndefined();
    const played = simulateShared(scenario, planned).delays;
    for (const { id, maxDelayS = Infinity } of scenario.devices) expect(played[id] / maxDelayS).toBeLessThan(1.02);
  });

  it('sets the clock of a local device exactly', async () => {
    const range = {
      placements: ['local'],
      clockLevelsHz: undefined,
      powerCapW: undefined,
      minClockHz: 1e6,
      maxClockHz: 1e10,
      idlePowerW: 0,
    };
    const scenario = frugal(withFirst(fleet(1, 1), { ...range, maxDelayS: 2 }));
    const planned = await plan(scenario);
    expect(planned.devices[0].predicted.delayS).toBeCloseTo(2, 9);
    expect(planned.overMaxDelay).toBeUndefined();
    expect(explain(scenario, planned, 'device-1').binding).toContain('maxDelayS');
  });

  it.each(['queued', 'field'] as const)(
    'is reported under %s when it cannot be met, and all still train',
    async (costModel) => {
      const scenario = { ...withFirst(fleet(4, 2), { maxDelayS: 0.01 }), costModel };
      const planned = await plan(scenario);
      expect(planned.devices).toHaveLength(4);
      expect(formatPlan(planned)).toMatch(
        /device-1 misses its limit: .* over its maxDelayS of 10(\.0)? ms; even alone/,
      );
      expect(explain(scenario, planned, 'device-1').reasons[0]).toMatch(/^It misses its limit/);
    },
  );
});

describe('a queued replan', () => {
  it('moves almost no device under ±1 dB of noise', async () => {
    const scenario = fleet(30, 6);
    const random = seededRandom(1);
    const moved = [];
    let previous = await plan(scenario);
    for (let replan = 0; replan < 4; replan++) {
      const next = await plan(withGainNoise(scenario, 1, random), { previous });
      moved.push(movedFraction(previous, next));
      previous = next;
    }
    expect(mean(moved)).toBeLessThan(0.03);
  });

  it('follows new weights, and takes up a new server', async () => {
    const scenario = fleet(12, 3);
    const drained = {
      ...scenario,
      servers: scenario.servers.map((server, index) => ({ ...server, drained: index > 0 })),
    };
    const previous = await plan({ ...drained, weights: { delay: 0.01, energy: 1, stability: 0 } });
    expect((await plan(scenario, { previous })).cost / (await plan(scenario)).cost).toBeLessThan(1.04);
  });
});

it.each(['field', 'paper', 'queued'] as const)(
  'a solve with no time at all beats random under %s',
  async (costModel) => {
    const scenario = { ...withEveryLink(fleet(150, 40), seededRandom(1)), costModel };
    const hurried = await plan(scenario, { budgetMs: 0 });
    expect(faultsOf(scenario, hurried)).toEqual([]);
    expect(hurried.cost).toBeLessThan((await plan(scenario, { method: 'random' })).cost);
    expect(hurried.lowerBound).toBeLessThanOrEqual(hurried.cost);
  },
);

it('refuses a version in quotes, and a link to a server out of reach, with the cure', () => {
  expect(() => parseScenario({ ...fleet(1, 1), version: '1' })).toThrow(/with no quotes/);
  expect(() => withFirst(fleet(1, 1), { links: { elsewhere: { roundTripS: 0.1 } } })).toThrow(/not in gainsDb/);
});
