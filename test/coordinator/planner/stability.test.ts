import { expect, it } from 'vitest';
import { formatPlan } from '../../../cli/plan-table.js';
import { parseScenario, plan } from '../../../coordinator/planner/index.js';
import { sum } from '../../../shared/base/statistics.js';
import { readDocument } from '../../../shared/node/files.js';
import { packageFile } from '../../../shared/node/paths.js';
import { METHODS } from '../../../shared/planning/plan.js';
import { scenarioSchema } from '../../../shared/planning/scenario.js';
import { faultsOf } from '../../support/plan-faults.js';
import { DEVICE, MODEL, SERVER } from '../../support/samples.js';

const curveOf = (values: Record<number, number>) => ({
  byCut: Object.entries(values).map(([layers, value]) => ({ layers: Number(layers), value, low: 0, high: 1 })),
});
const lone = (stability: unknown, device: object = {}, top: object = {}) =>
  parseScenario({
    costModel: 'queued',
    stability,
    model: MODEL,
    servers: [{ id: 'edge', ...SERVER }],
    devices: [{ id: 'a', ...DEVICE, gainsDb: { edge: -80 }, ...device }],
    ...top,
  });

it.each([
  [{ pin: { layers: 3 } }, 0.3],
  [{ pin: { layers: 1 } }, 0.2],
  [{ placements: ['local'] }, 0.4],
])('reads the curve between and beyond its cuts: %j', async (device, value) => {
  const planned = await plan(lone(curveOf({ 2: 0.2, 4: 0.4 }), device));
  expect(planned.totals.stability).toBeCloseTo(value, 12);
  expect(formatPlan(planned)).toContain('planned by a measured curve');
});

it('follows a curve whose best cut the bound would never choose, and the lower bound holds', async () => {
  const weights = { delay: 1, energy: 1, stability: 100 };
  const dipping = await plan(lone(curveOf({ 1: 1, 3: 2, 4: 0.1, 5: 2 }), {}, { weights }));
  const bound = await plan(lone('bound', {}, { weights }));
  expect([dipping, bound]).toMatchObject([
    { stabilityTerm: 'measured', devices: [{ layers: 4 }] },
    { stabilityTerm: 'bound', devices: [{ layers: 1 }] },
  ]);
  expect(dipping.lowerBound).toBeLessThanOrEqual(dipping.cost);
});

it('with the term left out, its weight changes nothing, and every method still plans', async () => {
  const weighted = (stability: number, delay = 1) =>
    lone('none', { cores: 400 }, { weights: { delay, energy: delay, stability } });
  const [light, heavy] = [await plan(weighted(0.1)), await plan(weighted(1000))];
  expect(heavy.devices).toEqual(light.devices);
  expect(heavy.devices[0].layers).toBeGreaterThan(1);
  expect(heavy.cost).toBe(light.cost);
  expect(formatPlan(heavy)).toContain('The stability term is left out');
  for (const method of METHODS)
    expect(faultsOf(weighted(1, 0), await plan(weighted(1, 0), { method })), method).toEqual([]);
});

it('leaves field as it is', async () => {
  const [stated, plain] = [curveOf({ 1: 5, 5: 1 }), undefined].map((each) => lone(each, {}, { costModel: 'field' }));
  expect({ ...(await plan(stated)), solveMs: 0 }).toEqual({ ...(await plan(plain)), solveMs: 0 });
});

it.each([
  [curveOf({ 1: 1, 9: 2 }), /stability: was not measured on a model of 6 layers/],
  [{ byCut: curveOf({ 1: 1, 2: 2 }).byCut.reverse() }, /by rising layers/],
  [curveOf({ 1: 1 }), /at least two cuts/],
  [0.3, /stability: is "bound", "none", or a curve/],
])('refuses %j', (stability, message) => expect(() => lone(stability)).toThrow(message));

it("in the demo's fleet, a higher stability weight gives shallower cuts", async () => {
  const demo = await readDocument(packageFile('examples/demo.yaml'), scenarioSchema);
  const layersKept = [];
  for (const stability of [0, 10]) {
    const planned = await plan({ ...demo, weights: { ...demo.weights, stability } });
    expect(planned.stabilityTerm).toBe('measured');
    layersKept.push(sum(planned.devices.map(({ layers }) => layers)));
  }
  expect(layersKept[1]).toBeLessThan(layersKept[0] - 3);
});
