// The scales that a site's costs are counted in. They stay fixed, so that costs compare over time. Pure.
import type { Scales, Scenario } from '../../shared/planning/scenario.js';
import { openServers } from '../planner/method/allowed.js';
import { defaultScales, strongestServer } from '../planner/method/scales.js';
import type { PlanHead } from '../store/formats.js';
import type { Situation } from './assess.js';

export type FixedScales = PlanHead['fixedScales'];

/** Scales this many times off were taken from a fleet wholly unlike the present one. */
const RESCALE_BEYOND = 20;
/** Whether a large fleet's scales still hold is judged from about this many devices, on a few of its servers. */
const SAMPLED_DEVICES = 300;

/** Whole cells of the naive plan, so that each device has as many neighbours as in the fleet. */
function sampleOf(scenario: Scenario): Scenario {
  const nth = Math.min(scenario.servers.length, Math.floor(scenario.devices.length / SAMPLED_DEVICES));
  if (nth < 2) return scenario;
  const open = openServers(scenario.servers);
  return {
    ...scenario,
    devices: scenario.devices.filter((device) => (strongestServer(device, open) ?? 0) % nth === 0),
  };
}

const areNear = (a: Scales, b: Scales): boolean =>
  (['delayS', 'energyJ', 'stability'] as const).every(
    (term) => Math.abs(Math.log(a[term] / b[term])) < Math.log(RESCALE_BEYOND),
  );

export function chooseScales({ scenario, ordinary }: Situation, fixed: FixedScales): FixedScales {
  if (!scenario || scenario.scales) return fixed;
  const { costModel, lipschitz, stability } = scenario;
  const model = JSON.stringify([scenario.model, costModel, lipschitz, ...(stability ? [stability] : [])]);
  const kept = fixed?.model === model ? fixed : null;
  // Local steps in an outage are no measure of the fleet.
  if (ordinary.length === 0 || (kept && scenario.servers.length === 0)) return kept;
  const servers = scenario.servers.map((server) => ({ ...server, drained: false }));
  const devices = ordinary.map((device) => (device.pin ? { ...device, pin: undefined } : device));
  const fleet = { ...scenario, servers, devices };
  if (kept && areNear(kept.scales, defaultScales(sampleOf(fleet)))) return kept;
  const scales = defaultScales(fleet);
  return kept && areNear(kept.scales, scales) ? kept : { model, scales };
}
