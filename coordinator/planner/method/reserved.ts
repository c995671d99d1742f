import { clamp, median } from '../../../shared/base/statistics.js';
import { stabilityBound, stabilityOf, statedStability } from '../../../shared/planning/cost.js';
import type { ScaledScenario } from './decision.js';

/** A level or falling curve counts as rising by this part of its scale, since the solvers need a positive rate. */
const LEAST_RISE = 1e-9;

/**
 * A scenario for a solver of `field` or `paper`, which knows only the stability bound. Where the scenario has a curve
 * instead, the bound is scaled to cost a typical device as much as the curve does from no layer to the middle cut.
 */
export function asReserved(scenario: ScaledScenario, costModel: 'field' | 'paper'): ScaledScenario {
  const { devices, model, scales } = scenario;
  if (!statedStability(scenario) || devices.length === 0) return { ...scenario, costModel };
  const samples = median(devices.map((device) => device.samples));
  const riseOf = (at: typeof stabilityOf): number =>
    at(scenario, samples, Math.floor(model.layers / 2)) - at(scenario, samples, 0);
  const scale = riseOf(stabilityBound) / Math.max(LEAST_RISE, riseOf(stabilityOf) / scales.stability);
  return { ...scenario, costModel, scales: { ...scales, stability: clamp(scale, 1e-30, 1e30) } };
}
