// The published method and its baselines. docs/internals/paper-method.md gives the choices made where the paper is silent.
import type { BuiltInMethod } from '../../../shared/planning/plan.js';
import type { Pin } from '../../../shared/planning/scenario.js';
import type { Decision, ScaledScenario } from '../method/decision.js';
import { asReserved } from '../method/reserved.js';
import { unmanagedDecision } from '../method/unmanaged.js';
import { decideOptimal } from '../optimal/index.js';
import { solveQueued } from '../queued/index.js';
import { highestRate, randomAssociation } from './associations.js';
import { type Instance, inScenarioOrder, instanceOf, toDecision } from './instance.js';
import { fractionalStep } from './paper.js';
import { type Allocate, alternateSteps } from './rounds.js';
import { alternatingStep, cutsOnlyStep, resourcesOnlyStep } from './steps.js';

export interface BaselineOptions {
  seed?: number;
  budgetMs?: number;
}

/** Small fleets settle long before this. It stops the linear programmes of a huge one from running for hours. */
const DEFAULT_BUDGET_MS = 60_000;

/** Holds what the baseline decides, and lets the planner choose all the rest. */
function solveWithPins(instance: Instance, pins: Pin[]): Decision {
  const ordered = inScenarioOrder(instance, pins);
  const devices = instance.scenario.devices.map((device, index) => ({
    ...device,
    pin: { ...device.pin, ...ordered[index] },
  }));
  const pinned = { ...instance.scenario, devices };
  const options = { budgetMs: Math.max(0, instance.remainingMs()) };
  return pinned.costModel === 'queued' ? solveQueued(pinned, options).decision : decideOptimal(pinned, options);
}

/** The methods that work in rounds need a cost in which each device holds its shares. Under `queued` they use `field`. */
function plannedAs(scenario: ScaledScenario, method: BuiltInMethod): ScaledScenario {
  if (method === 'paper') return asReserved(scenario, 'paper');
  const isInRounds = method === 'alternating' || method === 'cuts-only' || method === 'resources-only';
  return isInRounds && scenario.costModel === 'queued' ? asReserved(scenario, 'field') : scenario;
}

export async function solveBaseline(
  scenario: ScaledScenario,
  method: Exclude<BuiltInMethod, 'optimal'>,
  { seed = 1, budgetMs = DEFAULT_BUDGET_MS }: BaselineOptions = {},
): Promise<Decision> {
  if (method === 'unmanaged') return unmanagedDecision(scenario);
  const instance = instanceOf(plannedAs(scenario, method), budgetMs);
  const inRounds = async (allocate: Allocate): Promise<Decision> => {
    const end = await alternateSteps(instance, allocate, seed);
    return { ...toDecision(instance, end), trace: end.trace };
  };
  switch (method) {
    case 'paper':
      return inRounds(fractionalStep(instance));
    case 'alternating':
      return inRounds(alternatingStep(instance));
    case 'cuts-only':
      return inRounds(cutsOnlyStep(instance, seed));
    case 'resources-only':
      return inRounds(resourcesOnlyStep(instance, seed));
    case 'greedy':
    case 'random': {
      const association = method === 'greedy' ? highestRate(instance) : randomAssociation(instance, seed);
      return solveWithPins(
        instance,
        association.map(({ server }) => ({ server: server.id })),
      );
    }
    case 'edge-only':
    case 'shallowest-cut':
      return solveWithPins(
        instance,
        instance.devices.map(({ cuts }) => ({ layers: cuts.low })),
      );
    case 'local-only':
    case 'deepest-cut':
      return solveWithPins(
        instance,
        instance.devices.map(({ cuts }) => ({ layers: cuts.high })),
      );
  }
}
