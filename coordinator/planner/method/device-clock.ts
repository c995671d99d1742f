// A unit's best clock when each second of its work has a fixed cost.
import { clamp } from '../../../shared/base/statistics.js';
import type { UsableClocks } from '../../../shared/planning/clocks.js';
import { dynamicPowerW, flopsPerS } from '../../../shared/planning/cost.js';
import type { ComputeSpec } from '../../../shared/planning/scenario.js';

/** The cost of one FLOP on a unit whose second is worth `secondCost`. */
export function flopCost(unit: ComputeSpec, clockHz: number, secondCost: number, energyRate: number): number {
  return (secondCost + energyRate * dynamicPowerW(unit, clockHz)) / flopsPerS(unit, clockHz);
}

export function bestClockHz(unit: ComputeSpec, clocks: UsableClocks, secondCost: number, energyRate: number): number {
  const { levelsHz, lowHz, highHz } = clocks;
  const idealHz = clamp(Math.cbrt(secondCost / (2 * energyRate * unit.kappa)), lowHz, highHz);
  if (!levelsHz) return idealHz;
  // Under the cubic law only the two levels around the ideal clock can win.
  let above = 0;
  while (levelsHz[above] < idealHz) above++;
  const first = unit.clockTable ? 0 : Math.max(0, above - 1);
  const last = unit.clockTable ? levelsHz.length - 1 : above;
  let bestHz = highHz;
  let least = Infinity;
  for (let level = last; level >= first; level--) {
    const cost = flopCost(unit, levelsHz[level], secondCost, energyRate);
    if (cost < least) {
      least = cost;
      bestHz = levelsHz[level];
    }
  }
  return bestHz;
}
