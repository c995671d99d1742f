// The published method's outer loop. The baselines of its figure 3 share it, and differ only in step 1.

import { type Random, seededRandom } from '../../../shared/base/random.js';
import type { Plan } from '../../../shared/planning/plan.js';
import { highestRate, leastLoaded, strongestLink } from './associations.js';
import { reassociate } from './cccp.js';
import { type Allocation, type Association, cheapest, costOf, type Instance } from './instance.js';

/** Rounds end when one gains nothing. This only caps their time. */
const MOST_ROUNDS = 20;
/** A round must lower the objective by this fraction to be kept. */
const LEAST_ROUND_GAIN = 1e-6;

export type Trace = NonNullable<Plan['trace']>;

export interface Traced extends Allocation {
  trace: Trace;
}

/** Step 1: cuts and resources for an association. It returns something feasible even when no time is left. */
export type Allocate = (association: Association) => Traced;

export function traceOf(phase: string, objectives: readonly number[]): Trace {
  return objectives.map((objective, iteration) => ({ phase, iteration, objective }));
}

const inRound = (round: number, trace: Trace): Trace =>
  trace.map((entry) => ({ ...entry, phase: `${entry.phase} ${round}` }));

async function descend(instance: Instance, start: Association, allocate: Allocate, random: Random): Promise<Traced> {
  let present = allocate(start);
  const objectives = [costOf(instance, present)];
  const trace = inRound(1, present.trace);
  for (let round = 1; round <= MOST_ROUNDS && instance.remainingMs() > 0; round++) {
    const ends = await reassociate(instance, present, random);
    const end = ends.find(({ association }) =>
      association.some((openServer, index) => openServer !== present.association[index]),
    );
    if (ends.length > 0) trace.push(...inRound(round, traceOf('cccp', (end ?? ends[0]).objectives)));
    if (!end || instance.remainingMs() <= 0) break;
    const next = allocate(end.association);
    const objective = costOf(instance, next);
    if (!(objective < objectives[round - 1] * (1 - LEAST_ROUND_GAIN))) break;
    present = next;
    objectives.push(objective);
    trace.push(...inRound(round + 1, next.trace));
  }
  return { ...present, trace: [...trace, ...traceOf('rounds', objectives)] };
}

/**
 * Repeats both steps from each of three associations, and keeps the best end. Step 2 holds every present share fixed,
 * so a device can only move into room that is free or freed: the starts differ in how they spread the load.
 */
export async function alternateSteps(instance: Instance, allocate: Allocate, seed: number): Promise<Traced> {
  const random = seededRandom(seed, 'starts');
  const ends: Traced[] = [];
  for (const start of [highestRate, leastLoaded, strongestLink])
    if (ends.length === 0 || instance.remainingMs() > 0)
      ends.push(await descend(instance, start(instance), allocate, random));
  return cheapest(ends, (end) => costOf(instance, end));
}
