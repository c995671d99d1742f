// `maxDelayS` as a cost: each second over the limit costs so much that the search gives up almost anything to avoid it.
import { clamp, median } from '../../../shared/base/statistics.js';
import { weightedCost } from '../../../shared/planning/cost.js';
import type { Predictions } from '../method/decision.js';
import { quickestStepS } from '../method/over-max-delay.js';
import type { Cells } from './cells.js';
import { type Choices, withCorrection } from './choices.js';
import { predictionSteps } from './predict.js';

/** Plans aim this far under a limit, since a played step is off by about as much. */
const AIM = 0.975;
/** A step of twice its limit costs this many typical devices. */
const LATE_COST = 300;
/** The same for a limit that the device would miss even alone, which must not starve the others for nothing. */
const HOPELESS_LATE_COST = 10;
const CALIBRATION_STEPS = 24;
const MOST_STEERING_ROUNDS = 14;
/** In a round of steering, a late device's claim on the band grows by this power of its step over its limit. */
const BAND_STEERING = 3;
/** An early device gives up this part of the time that it has in hand. Giving all would make it late by turns. */
const YIELDING = 0.5;

/** Sets each device's limit and the cost of missing it. Returns whether any device has one. */
export function setDelayLimits(choices: Choices, typicalSteps: Predictions): boolean {
  const { problem, limitS, modelLimitS, lateCost } = choices;
  const { weights, scales, devices } = problem.scenario;
  if (devices.every(({ maxDelayS }) => maxDelayS === undefined)) return false;
  const costs = typicalSteps.flatMap((step) => (step ? weightedCost(step, weights, scales) : []));
  const typicalCost = median(costs) / problem.rates.costUnit;
  for (let device = 0; device < problem.deviceCount; device++) {
    const { maxDelayS } = problem.specOf(device);
    if (maxDelayS === undefined) continue;
    const quickestS = quickestStepS(problem.scenario, problem.specOf(device), problem.open);
    limitS[device] = modelLimitS[device] = Math.max(AIM * maxDelayS, quickestS);
    lateCost[device] = ((quickestS > maxDelayS ? HOPELESS_LATE_COST : LATE_COST) * typicalCost) / limitS[device];
  }
  return true;
}

/** Plays each cell that has a limit, and moves the model's limits by as much as the model's steps are off. */
export function calibrateDelayLimits(fleet: Cells): void {
  const { problem, limitS, modelLimitS } = fleet.choices;
  const playedS = new Float64Array(problem.deviceCount);
  for (const cell of fleet.cells) {
    if (cell.members.every(({ route }) => limitS[route.device] === Infinity)) continue;
    fleet.play(cell, CALIBRATION_STEPS, playedS);
    cell.members.forEach(({ route: { device } }, at) => {
      modelLimitS[device] = (limitS[device] * fleet.model.stepS[at]) / playedS[device];
    });
  }
  fleet.restore(fleet);
}

/** Plays each cell in which a device is late, moves claims from the early to the late, and keeps the best round. */
export function steerToDelayLimits(fleet: Cells, isLate: () => boolean): void {
  const { problem, limitS } = fleet.choices;
  const steps = predictionSteps(problem.scenario, true);
  const playedS = new Float64Array(problem.deviceCount);
  for (const first of [...fleet.cells]) {
    if (first.members.every(({ route }) => limitS[route.device] === Infinity)) continue;
    let best = first;
    let least = Infinity;
    for (let round = 0, cell = first; round < MOST_STEERING_ROUNDS && !isLate(); round++) {
      const cost = fleet.play(cell, steps, playedS);
      if (cost < least) {
        least = cost;
        best = cell;
      }
      if (cell.members.every(({ route }) => playedS[route.device] <= limitS[route.device])) break;
      const members = cell.members.map((member, at) => {
        const { device } = member.route;
        if (limitS[device] === Infinity) return member;
        // Aiming under the limit once more leaves room for the noise of the next round.
        const earlyS = Math.min(playedS[device], AIM * limitS[device] - playedS[device]);
        const shiftS = earlyS > 0 ? YIELDING * earlyS : earlyS;
        const { graceShift, claimFactor } = member.correction;
        return withCorrection(member, {
          graceShift: graceShift + shiftS / fleet.model.stepS[at],
          claimFactor: claimFactor * clamp(playedS[device] / limitS[device], 1, 2) ** BAND_STEERING,
        });
      });
      cell = { ...cell, members };
    }
    fleet.keep({ moves: best.members, cells: [best], extraCost: 0 });
  }
}
