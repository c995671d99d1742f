// Keeps as much of the plan in force as a new one does not clearly improve. Cells do not affect each other, so each may
// follow either plan, as long as those that exchange devices follow the same.
import { sum } from '../../../shared/base/statistics.js';
import { weightedCost } from '../../../shared/planning/cost.js';
import type { DeviceSetting, Plan, Prediction } from '../../../shared/planning/plan.js';
import type { Scenario } from '../../../shared/planning/scenario.js';
import { type Decision, type Predictions, type ScaledScenario, scoreDecision } from '../method/decision.js';
import { decisionOf } from '../method/earlier-plan.js';
import { brokenLimits } from '../method/limits.js';
import { overMaxDelay } from '../method/over-max-delay.js';
import { predictionSteps, predictQueued } from './predict.js';

/** About the error of a prediction, below which a saving may not be real. */
const LEAST_SAVING = 0.02;
/** A saving is set against the cost of its own cells, but of no fewer devices than this, or the whole of a smaller fleet. */
const LEAST_REFERENCE_DEVICES = 25;
export const PREDICTION_TOLERANCE = 0.05;
/** One device's figure from a play of n steps wanders by about this over √n, at the least change to its cell. */
const PLAY_NOISE = 0.8;

/** Cells that exchange devices between the two plans. Devices and servers go by their places in the scenario. */
interface Group {
  devices: number[];
  servers: number[];
  /** The plan in force breaks a limit here, leaves a device out, or knows nothing of a server. */
  mustChange: boolean;
}

function groupsOf(scenario: Scenario, previous: Plan, standing: Decision, found: Decision): Group[] {
  const { servers, devices } = scenario;
  // Servers come first, and then each device as a node of its own.
  const nodes = new Map([...servers, ...devices].map(({ id }, node) => [id, node]));
  const parents = Int32Array.from(nodes.values());
  const rootOf = (node: number): number => {
    while (parents[node] !== node) node = parents[node] = parents[parents[node]];
    return node;
  };
  for (const { settings } of [standing, found])
    settings.forEach((setting, device) => {
      const server = setting && nodes.get(setting.server);
      if (server !== undefined) parents[rootOf(servers.length + device)] = rootOf(server);
    });

  const groups = new Map<number, Group>();
  const groupOf = (id: string): Group | undefined => {
    const node = nodes.get(id);
    if (node === undefined) return undefined;
    const group = groups.get(rootOf(node)) ?? { devices: [], servers: [], mustChange: false };
    groups.set(rootOf(node), group);
    return group;
  };
  for (const [index, { id }] of servers.entries()) groupOf(id)?.servers.push(index);
  for (const [index, { id }] of devices.entries()) groupOf(id)?.devices.push(index);
  const known = new Set(previous.servers.map(({ id }) => id));
  for (const { id } of [...brokenLimits(scenario, standing), ...servers.filter(({ id }) => !known.has(id))]) {
    const group = groupOf(id);
    if (group) group.mustChange = true;
  }
  return [...groups.values()];
}

function predictionsIn(scenario: Scenario, { devices }: Plan): Predictions {
  const byId = new Map(devices.map(({ id, predicted }) => [id, predicted]));
  return scenario.devices.map(({ id }) => byId.get(id));
}

/** The groups whose standing settings the new plan does not beat by enough. */
function groupsToKeep(scenario: ScaledScenario, open: Group[], standing: Predictions, found: Predictions): Group[] {
  const { devices, weights, scales } = scenario;
  const costOf = (predicted?: Prediction): number => (predicted ? weightedCost(predicted, weights, scales) : 0);
  const costIn = (group: Group, predictions: Predictions): number =>
    sum(group.devices.map((device) => costOf(predictions[device])));
  const lateIn = (group: Group, predictions: Predictions): number =>
    group.devices.filter((device) => (predictions[device]?.delayS ?? 0) > (devices[device].maxDelayS ?? Infinity))
      .length;
  const savingIn = (group: Group): number => costIn(group, standing) - costIn(group, found);

  const fleetCost = sum(found.map(costOf));
  const paysInAll = sum(open.map(savingIn)) > LEAST_SAVING * fleetCost;
  const leastReference = fleetCost * Math.min(1, LEAST_REFERENCE_DEVICES / devices.length);
  return open.filter((group) => {
    const moreLate = lateIn(group, found) - lateIn(group, standing);
    if (moreLate !== 0) return moreLate > 0;
    return savingIn(group) <= (paysInAll ? 0 : LEAST_SAVING * Math.max(leastReference, costIn(group, standing)));
  });
}

const isWithin = (tolerance: number, before: number, now: number): boolean =>
  Math.abs(now - before) <= tolerance * before;

/** Puts back each published prediction that is still near enough, unless the whole group has shifted. */
function keepPublished(scenario: Scenario, { devices }: Group, published: Predictions, now: Predictions): void {
  const terms = ['delayS', 'energyJ', 'stability'] as const;
  const totalIn = (predictions: Predictions, term: keyof Prediction): number =>
    sum(devices.map((device) => predictions[device]?.[term] ?? 0));
  if (!terms.every((term) => isWithin(PREDICTION_TOLERANCE, totalIn(published, term), totalIn(now, term)))) return;
  const tolerance = Math.max(PREDICTION_TOLERANCE, PLAY_NOISE / Math.sqrt(predictionSteps(scenario, false)));
  for (const device of devices) {
    const [before, fresh] = [published[device], now[device]];
    if (!before || !fresh || !terms.every((term) => isWithin(tolerance, before[term], fresh[term]))) continue;
    const { maxDelayS = Infinity } = scenario.devices[device];
    if (before.delayS > maxDelayS === fresh.delayS > maxDelayS) now[device] = before;
  }
}

/** `found` was solved for this scenario, with the objective of `previous`. */
export function steadyPlan(unscaled: Scenario, previous: Plan, found: Plan): Plan {
  const scenario = { ...unscaled, scales: found.scales };
  const standing = decisionOf(scenario, previous);
  const decision = decisionOf(scenario, found);
  const predictions = predictionsIn(scenario, found);
  const open = groupsOf(scenario, previous, standing, decision).filter(({ mustChange }) => !mustChange);

  const settings = new Array<DeviceSetting | undefined>(scenario.devices.length).fill(undefined);
  for (const { devices } of open) for (const device of devices) settings[device] = standing.settings[device];
  const standingPredictions = predictQueued(scenario, { ...standing, settings });
  const published = predictionsIn(scenario, previous);
  for (const group of groupsToKeep(scenario, open, standingPredictions, predictions)) {
    keepPublished(scenario, group, published, standingPredictions);
    for (const device of group.devices) {
      decision.settings[device] = settings[device];
      predictions[device] = standingPredictions[device];
    }
    for (const server of group.servers) decision.serverClocksHz[server] = standing.serverClocksHz[server];
  }

  const score = scoreDecision(scenario, decision, predictions);
  const late = overMaxDelay(scenario, found.method, predictions);
  const { overMaxDelay: _, ...rest } = found;
  const lowerBound = Math.min(found.lowerBound, score.cost);
  return { ...rest, ...score, lowerBound, ...(late.length > 0 && { overMaxDelay: late }) };
}
