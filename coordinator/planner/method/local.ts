// The `local` placement. Such a device shares nothing, so its setting depends on no other.
import { clamp } from '../../../shared/base/statistics.js';
import { usableClocks } from '../../../shared/planning/clocks.js';
import { deviceFlops, flopsPerS, predictLocalStep, weightedCost } from '../../../shared/planning/cost.js';
import { type DeviceSetting, NO_SERVER } from '../../../shared/planning/device-setting.js';
import type { Device, ModelShape, Scenario } from '../../../shared/planning/scenario.js';
import { allows } from './allowed.js';
import type { Decision, ScaledScenario } from './decision.js';
import { bestClockHz } from './device-clock.js';
import { type Rates, ratesOf, VANISHING_TIE_BREAK } from './scales.js';

/** Keeps a step that is planned to last exactly its limit from being rounded over it. */
const ROUNDING = 1 + 1e-12;

export function localSetting({ layers }: ModelShape, clockHz: number): DeviceSetting {
  return { placement: 'local', server: NO_SERVER, layers, clockHz, txPowerW: 0, bandwidthHz: 0, serverShare: 0 };
}

/** The cheapest clock. Under `queued` it is the cheapest that keeps `maxDelayS`, or else the fastest. */
export function localClockHz(scenario: Scenario, rates: Rates, device: Device): number {
  const { costModel, model } = scenario;
  const clocks = usableClocks(device);
  if (!clocks) return 0;
  const secondCost = rates.delay + (costModel === 'paper' ? 0 : rates.energy * device.idlePowerW);
  const bestHz = bestClockHz(device, clocks, secondCost, rates.energy);
  if (costModel !== 'queued' || device.maxDelayS === undefined) return bestHz;
  const neededFlopsPerS = (ROUNDING * deviceFlops(model, device, model.layers)) / device.maxDelayS;
  if (!clocks.levelsHz) return clamp(neededFlopsPerS / flopsPerS(device, 1), bestHz, clocks.highHz);
  const fastest = Math.max(...clocks.levelsHz.map((hz) => flopsPerS(device, hz)));
  const levelsHz = clocks.levelsHz.filter((hz) => flopsPerS(device, hz) >= Math.min(fastest, neededFlopsPerS));
  return bestClockHz(device, { levelsHz, lowHz: levelsHz[0], highHz: Math.max(...levelsHz) }, secondCost, rates.energy);
}

/** Makes `local` each device that the decision gave no server and that allows it. */
export function withLocalFallback(scenario: ScaledScenario, decision: Decision): Decision {
  const fallsBack = (device: Device, index: number): boolean =>
    !decision.settings[index] && allows(device, 'local') && usableClocks(device) !== undefined;
  if (decision.settings.length > 0 && !decision.settings.includes(undefined)) return decision;
  if (!scenario.devices.some(fallsBack)) return decision;
  const rates = ratesOf(scenario);
  const settings = scenario.devices.map((device, index) =>
    fallsBack(device, index)
      ? localSetting(scenario.model, localClockHz(scenario, rates, device))
      : decision.settings[index],
  );
  return { ...decision, settings };
}

/** The least that a device can cost when `local`, whatever its `maxDelayS`. Infinite if it cannot be. */
export function leastLocalCost(scenario: ScaledScenario, rates: Rates, device: Device): number {
  if (!allows(device, 'local') || !usableClocks(device)) return Infinity;
  const clockHz = localClockHz(scenario, rates, { ...device, maxDelayS: undefined });
  return weightedCost(predictLocalStep(scenario, device, clockHz), scenario.weights, scenario.scales) / ROUNDING;
}

/** What the `local` devices of a decision add to a bound on the others. */
export function localBound(scenario: ScaledScenario, { settings }: Decision): number {
  if (!settings.some((setting) => setting?.placement === 'local')) return 0;
  const local = scenario.devices.filter((_, index) => settings[index]?.placement === 'local');
  const rates = ratesOf(scenario, VANISHING_TIE_BREAK);
  return local.reduce((sum, device) => sum + leastLocalCost(scenario, rates, device), 0);
}
