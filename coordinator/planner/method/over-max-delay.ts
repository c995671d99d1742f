import { formatSi } from '../../../shared/base/units.js';
import { usableClocks } from '../../../shared/planning/clocks.js';
import { predictLocalStep, predictStep } from '../../../shared/planning/cost.js';
import type { Method, Plan } from '../../../shared/planning/plan.js';
import type { Device, Scenario } from '../../../shared/planning/scenario.js';
import { allowedServers, allows, cutRange, type OpenServers, openServers } from './allowed.js';
import type { Predictions } from './decision.js';

/** The shortest step that a device could have at its top clock, alone or with any one of its servers to itself. */
export function quickestStepS(scenario: Scenario, device: Device, open: OpenServers): number {
  const clockHz = usableClocks(device)?.highHz ?? 0;
  const { low, high } = cutRange(scenario.model, device);
  const cuts = allows(device, 'server') ? [0, low, high] : [low, high];
  let leastS = allows(device, 'local') ? predictLocalStep(scenario, device, clockHz).delayS : Infinity;
  for (const index of allowedServers(device, open)) {
    const server = scenario.servers[index];
    const whole = {
      server: server.id,
      clockHz,
      txPowerW: device.maxTxPowerW,
      bandwidthHz: server.bandwidthHz,
      serverShare: 1,
    };
    const serverHz = usableClocks(server)?.highHz ?? 0;
    for (const layers of cuts)
      leastS = Math.min(leastS, predictStep(scenario, device, server, { ...whole, layers }, serverHz).delayS);
  }
  return leastS;
}

/** The devices whose predicted step is over their limit, each with the cause and the cure. */
export function overMaxDelay(
  scenario: Scenario,
  method: Method,
  predictions: Predictions,
): NonNullable<Plan['overMaxDelay']> {
  if (scenario.devices.every(({ maxDelayS }) => maxDelayS === undefined)) return [];
  const open = openServers(scenario.servers);
  const causeOf = (device: Device, maxDelayS: number): string => {
    const quickestS = quickestStepS(scenario, device, open);
    if (quickestS > maxDelayS)
      return `even alone and at top clocks it would need ${formatSi(quickestS, 's')}, so raise the limit or make its step smaller`;
    if (scenario.costModel !== 'queued') return 'only the queued cost model plans for that limit';
    if (method !== 'optimal') return `the ${method} method may pass over a plan that keeps it`;
    return 'no plan was found that keeps it beside the other devices, so raise a limit or add a server';
  };
  return scenario.devices.flatMap((device, index) => {
    const { id, maxDelayS = Infinity } = device;
    const delayS = predictions[index]?.delayS ?? 0;
    if (delayS <= maxDelayS) return [];
    const fact = `its step is predicted to take ${formatSi(delayS, 's')}, over its maxDelayS of ${formatSi(maxDelayS, 's')}`;
    return { id, reason: `${fact}; ${causeOf(device, maxDelayS)}` };
  });
}
