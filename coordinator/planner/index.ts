// The planner: a scenario in, a plan out. It touches no file and no network.
import { InputError } from '../../shared/base/errors.js';
import { weightedCost } from '../../shared/planning/cost.js';
import { isOwnMethod, type Method, OWN_PREFIX, type Plan } from '../../shared/planning/plan.js';
import type { Propose } from '../../shared/planning/proposal.js';
import type { Device, Scenario } from '../../shared/planning/scenario.js';
import { termOf } from '../../shared/planning/stability.js';
import { allowedServers, allows, openServers } from './method/allowed.js';
import {
  type Decision,
  type Predictions,
  predictReserved,
  type ScaledScenario,
  scoreDecision,
  totalsOf,
} from './method/decision.js';
import { localBound, withLocalFallback } from './method/local.js';
import { overMaxDelay } from './method/over-max-delay.js';
import { defaultScales } from './method/scales.js';
import { unmanagedDecision } from './method/unmanaged.js';
import { type Proof, proveBound, solveOptimal } from './optimal/index.js';
import { acceptProposal } from './own/accept.js';
import { MethodError } from './own/method-error.js';
import { proveQueuedBound, solveQueued } from './queued/index.js';
import { predictQueued } from './queued/predict.js';

export type { Explanation, Method, Plan } from '../../shared/planning/plan.js';
export type { Proposal, Propose, ProposeOptions } from '../../shared/planning/proposal.js';
export { parseScenario, type Scales, type Scenario, type ScenarioInput } from '../../shared/planning/scenario.js';
export { explain } from './explain/explain.js';
export { defaultScales } from './method/scales.js';

export interface PlanOptions {
  /** `optimal` by default. */
  method?: Method;
  /** A method of your own, to plan with. `method` is then only its name. */
  propose?: Propose;
  /** Starts `optimal` warm, and keeps each device's server and cut unless a change beats `scenario.switchingCost`. */
  previous?: Plan;
  /** The search stops after this long and returns the best that it has. */
  budgetMs?: number;
  seed?: number;
}

interface Solution extends Partial<Proof> {
  decision: Decision;
  lowerBound: number;
  /** Where the method has worked them out already: its own predictions, and those of the unmanaged fleet. */
  predictions?: Predictions;
  unmanaged?: Predictions;
}

function assemble(scenario: ScaledScenario, method: Method, solution: Solution): Plan {
  const { weights, scales } = scenario;
  const isQueued = scenario.costModel === 'queued';
  const decision = withLocalFallback(scenario, solution.decision);
  const predictions = solution.predictions ?? (isQueued ? predictQueued : predictReserved)(scenario, decision);
  const { cost, servers, ...score } = scoreDecision(scenario, decision, predictions);
  const unmanaged = isQueued && totalsOf(solution.unmanaged ?? predictQueued(scenario, unmanagedDecision(scenario)));
  const late = overMaxDelay(scenario, method, predictions);
  return {
    version: 1,
    method,
    cost,
    lowerBound: solution.lowerBound + (isQueued ? 0 : localBound(scenario, decision)),
    solveMs: 0,
    servers: servers.map((server, index) => {
      const prices = solution.prices?.[index];
      return prices ? { ...server, prices } : server;
    }),
    ...score,
    ...(unmanaged && { unmanaged: { cost: weightedCost(unmanaged, weights, scales), totals: unmanaged } }),
    ...(isQueued && { stabilityTerm: termOf(scenario.stability) }),
    ...(late.length > 0 && { overMaxDelay: late }),
    ...(decision.trace && { trace: decision.trace }),
  };
}

const withScales = (scenario: Scenario): ScaledScenario => ({
  ...scenario,
  scales: scenario.scales ?? defaultScales(scenario),
});

const proveFor = (scenario: ScaledScenario, budgetMs: number | undefined): Omit<Solution, 'decision'> =>
  (scenario.costModel === 'queued' ? proveQueuedBound : proveBound)(scenario, { budgetMs });

/** Outside `queued` the bound covers only plans in which a device that can split does, and is `local` only with no server. */
function isBeyondBound(scenario: Scenario, { settings }: Decision): boolean {
  const open = openServers(scenario.servers);
  const departs = (device: Device, placement = 'split'): boolean =>
    placement === 'local' ? allowedServers(device, open).length > 0 : placement === 'server' && allows(device, 'split');
  return (
    scenario.costModel !== 'queued' &&
    scenario.devices.some((device, index) => departs(device, settings[index]?.placement))
  );
}

async function planByProposal(scenario: ScaledScenario, propose: Propose, options: PlanOptions): Promise<Plan> {
  const { seed = 1, budgetMs, previous } = options;
  const method = options.method && isOwnMethod(options.method) ? options.method : (`${OWN_PREFIX}function` as const);
  // A copy, so that a method cannot change what it is scored by.
  const given = structuredClone(scenario);
  const startMs = performance.now();
  const answer = await propose(given, { seed, budgetMs, previous });
  const solveMs = performance.now() - startMs;
  const decision = acceptProposal(scenario, method, answer);
  const scored = assemble(scenario, method, { ...proveFor(scenario, budgetMs), decision });
  if (!Number.isFinite(scored.cost)) {
    const stalled = scored.devices.find(({ predicted }) => !Number.isFinite(predicted.delayS + predicted.energyJ));
    throw new MethodError(
      `The plan of ${method} is refused: device "${stalled?.id}": its bandwidthHz or serverShare is too small to finish a step`,
    );
  }
  return { ...scored, solveMs, ...(isBeyondBound(scenario, decision) && { lowerBound: 0 }) };
}

/** Plans a scenario that `parseScenario` has checked. */
export async function plan(scenario: Scenario, options: PlanOptions = {}): Promise<Plan> {
  const { method = 'optimal', propose, seed, budgetMs } = options;
  if (propose) return planByProposal(withScales(scenario), propose, options);
  if (isOwnMethod(method)) throw new InputError(`${method} is only a name. Pass the method's function as \`propose\`.`);
  const baselines = method === 'optimal' ? undefined : await import('./baselines/index.js');
  const startMs = performance.now();
  const scaled = withScales(scenario);
  const isQueued = scenario.costModel === 'queued';
  if (baselines && method !== 'optimal') {
    const decision = await baselines.solveBaseline(scaled, method, { seed, budgetMs });
    const solveMs = performance.now() - startMs;
    return { ...assemble(scaled, method, { ...proveFor(scaled, budgetMs), decision }), solveMs };
  }
  const solution = (isQueued ? solveQueued : solveOptimal)(scaled, options);
  return { ...assemble(scaled, method, solution), solveMs: performance.now() - startMs };
}
