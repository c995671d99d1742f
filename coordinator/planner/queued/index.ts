// The `optimal` method under `queued`. It starts from a `field` plan, improves that by a model of each cell,
// and then by playing cells. docs/internals/queued-solver.md has the outline and the vocabulary.
import { seededRandom } from '../../../shared/base/random.js';
import { clamp } from '../../../shared/base/statistics.js';
import { weightedCost } from '../../../shared/planning/cost.js';
import type { Plan } from '../../../shared/planning/plan.js';
import { type Decision, type Predictions, type ScaledScenario, totalsOf } from '../method/decision.js';
import { decisionOf } from '../method/earlier-plan.js';
import { withLocalFallback } from '../method/local.js';
import { asReserved } from '../method/reserved.js';
import { unmanagedDecision } from '../method/unmanaged.js';
import { decideOptimal, type SolveOptions, sketchOptimal } from '../optimal/index.js';
import { Problem } from '../optimal/problem.js';
import { queuedLowerBound } from './bound.js';
import { Cells } from './cells.js';
import { type Choice, Choices } from './choices.js';
import { calibrateDelayLimits, setDelayLimits, steerToDelayLimits } from './delay-limits.js';
import { predictQueued } from './predict.js';
import { Search } from './search.js';
import { startFrom } from './start.js';

/** Of a time budget: when the `field` solve must end, and when the search must. The rest is for predictions and the bound. */
const FIELD_TIME = 0.35;
const SEARCH_TIME = 0.75;
const MOST_PASSES = 12;
/** Work is counted, not timed, so that every machine gives the same plan. It is so much a device, up to a most. */
const ANNEALING = { perDevice: 3000, most: 60_000, heat: 0.02 };
/** With less work a device than this, annealing cannot win back what its heat undoes. */
const LEAST_ANNEALING = 2000;
const PLAYING = { perDevice: 18_000, most: 80_000 };
/** With less, random moves that plays judge find next to nothing. */
const LEAST_PLAYING = 2500;
/** The steps of a play that judges a move. Longer plays are truer, and fewer fit. */
const JUDGING_STEPS = { perWork: 1 / 300, least: 10, most: 60 };
/** The part of the played moves that change a claim. */
const CLAIMS_PART = 0.4;
const CALIBRATION_ROUNDS = 3;
/** A device that misses its limit is planned again for this part of it. */
const TIGHTENING = 0.9;
/** A plan must be predicted to beat the unmanaged fleet by this much. Any less may be the error of the prediction. */
const LEAST_GAIN_OVER_UNMANAGED = 0.01;
/** Unless the scenario sets one, a replan takes the first switching cost that keeps it near a fresh plan. */
const SWITCHING_COSTS = [0.1, 0.04, 0.015];
const MOST_COST_OF_STAYING = 0.03;
/** A larger fleet is not also solved afresh in a replan. Its cells are large, and there single moves find the best. */
const MOST_COMPARED_DEVICES = 200;

export interface Outcome {
  decision: Decision;
  predictions: Predictions;
}

export interface QueuedSolution extends Outcome {
  lowerBound: number;
  unmanaged: Predictions;
}

export function outcomeOf(scenario: ScaledScenario, decision: Decision): Outcome {
  return { decision, predictions: predictQueued(scenario, decision) };
}

class Solve {
  readonly fleet: Cells;
  readonly unmanaged: Outcome;

  private readonly scenario: ScaledScenario;
  private readonly search: Search;
  private readonly hasLimits: boolean;
  private readonly options: SolveOptions;
  private readonly startMs = performance.now();

  constructor(scenario: ScaledScenario, options: SolveOptions) {
    const choices = new Choices(new Problem(scenario));
    this.scenario = scenario;
    this.options = options;
    this.fleet = new Cells(choices);
    this.search = new Search(this.fleet, seededRandom(options.seed ?? 1), () => this.remainingMs(SEARCH_TIME) <= 0);
    this.unmanaged = outcomeOf(scenario, unmanagedDecision(scenario));
    this.hasLimits = setDelayLimits(choices, this.unmanaged.predictions);
  }

  /** The time left of this part of the budget. */
  remainingMs(part: number): number {
    const { budgetMs } = this.options;
    return budgetMs === undefined ? Infinity : this.startMs + part * budgetMs - performance.now();
  }

  private workPerDevice({ perDevice, most }: { perDevice: number; most: number }): number {
    return Math.min(perDevice, most / this.fleet.chosen.length);
  }

  private descend(): void {
    this.search.descend(MOST_PASSES);
    for (let round = 0; this.hasLimits && round < CALIBRATION_ROUNDS && this.remainingMs(SEARCH_TIME) > 0; round++) {
      calibrateDelayLimits(this.fleet);
      this.search.descend(MOST_PASSES);
    }
  }

  private anneal(): void {
    const { fleet, search } = this;
    const work = this.workPerDevice(ANNEALING);
    if (work < LEAST_ANNEALING) return;
    const first = fleet.model.membersSolved;
    search.anneal(() => (fleet.model.membersSolved - first) / (work * fleet.chosen.length), ANNEALING.heat, 0);
    this.descend();
  }

  /** Goes on with cells judged by plays, which see what the model misses. */
  private refine(): void {
    const { fleet, search } = this;
    if (this.remainingMs(SEARCH_TIME) <= 0) return;
    const work = this.workPerDevice(PLAYING);
    fleet.judgeBy(clamp(Math.round(work * JUDGING_STEPS.perWork), JUDGING_STEPS.least, JUDGING_STEPS.most));
    search.tuneFirmness();
    // A device that is alone plays no step, so the model's work counts too.
    const worked = (): number => fleet.simulation.stepsPlayed + MOST_PASSES * fleet.model.membersSolved;
    const first = worked();
    if (work >= LEAST_PLAYING) search.anneal(() => (worked() - first) / (work * fleet.chosen.length), 0, CLAIMS_PART);
    fleet.judgeBy(0);
  }

  /** With the cost of missed limits. */
  costOf({ predictions }: Outcome): number {
    const { problem, limitS, lateCost } = this.fleet.choices;
    let cost =
      weightedCost(totalsOf(predictions), this.scenario.weights, this.scenario.scales) / problem.rates.costUnit;
    for (let device = 0; this.hasLimits && device < problem.deviceCount; device++) {
      const limit = Math.max(limitS[device], problem.specOf(device).maxDelayS ?? 0);
      cost += lateCost[device] * Math.max(0, (predictions[problem.position[device]]?.delayS ?? 0) - limit);
    }
    return cost;
  }

  /** Leaves the fleet at the model's best, and returns the `field` plan that it started from. */
  private afresh(): Decision {
    const { scenario, options } = this;
    const budgetMs = Math.max(0, this.remainingMs(FIELD_TIME));
    const decide = this.search.isSmall ? decideOptimal : sketchOptimal;
    const field = decide(asReserved(scenario, 'field'), { seed: options.seed, budgetMs });
    startFrom(this.fleet, field);
    this.descend();
    this.anneal();
    return withLocalFallback(scenario, field);
  }

  private finish(): Outcome {
    this.refine();
    if (this.hasLimits) steerToDelayLimits(this.fleet, () => this.remainingMs(SEARCH_TIME) <= 0);
    return outcomeOf(this.scenario, this.fleet.decide());
  }

  cold(): Outcome {
    const start = this.afresh();
    const searched = this.finish();
    // Only in a small fleet can the model's errors outweigh its gains, so that the `field` plan may play better.
    if (!this.search.isSmall) return searched;
    const field = outcomeOf(this.scenario, start);
    return this.costOf(searched) <= this.costOf(field) ? searched : field;
  }

  /** The devices that are over a limit which they could keep if alone. */
  private missedIn({ predictions }: Outcome): number[] {
    const { problem, limitS } = this.fleet.choices;
    return [...limitS.keys()].filter((device) => {
      const { maxDelayS = Infinity } = problem.specOf(device);
      return limitS[device] <= maxDelayS && (predictions[problem.position[device]]?.delayS ?? 0) > maxDelayS;
    });
  }

  /**
   * Where a limit is missed, aims lower for that device. A frugal plan can be too far from any that keeps the limits,
   * so failing that it starts again from the plan with the least delay.
   */
  rescued(outcome: Outcome): Outcome {
    const { scenario, fleet } = this;
    const { limitS, modelLimitS } = fleet.choices;
    const budgetMs = this.remainingMs(SEARCH_TIME) / 2;
    if (this.missedIn(outcome).length === 0 || budgetMs <= 0) return outcome;
    for (const device of this.missedIn(outcome)) modelLimitS[device] *= TIGHTENING;
    fleet.restore(fleet);
    this.search.descend(MOST_PASSES);
    const tightened = this.finish();
    if (this.missedIn(tightened).length === 0) return tightened;

    const devices = scenario.devices.map((device) => ({ ...device, maxDelayS: undefined }));
    const forSpeed = { ...scenario, devices, weights: { delay: 1, energy: 0, stability: 0 } };
    const fastest = outcomeOf(scenario, new Solve(forSpeed, { seed: this.options.seed, budgetMs }).cold().decision);
    fleet.choices.switching = undefined;
    modelLimitS.set(limitS);
    startFrom(fleet, fastest.decision);
    calibrateDelayLimits(fleet);
    this.descend();
    const again = [this.finish(), fastest];
    const keeping = again.find((each) => this.missedIn(each).length === 0);
    if (keeping) return keeping;
    // A limit that no plan keeps must not make every replan move the fleet.
    const best = again.reduce((a, b) => (this.costOf(b) < this.costOf(a) ? b : a));
    return this.costOf(best) < this.costOf(outcome) * (1 - MOST_COST_OF_STAYING) ? best : outcome;
  }

  /** Descends from the previous plan, where a switch costs a device `fraction` of what it costs the fleet. */
  private stay(previous: Decision, fraction: number): void {
    const { fleet, search } = this;
    const { choices } = fleet;
    choices.switching = undefined;
    const isKept = startFrom(fleet, previous);
    choices.switching = {
      servers: Int32Array.from(fleet.chosen, ({ route }) => route.server),
      cuts: Int32Array.from(fleet.chosen, ({ cut }) => cut),
      // By its best offer, or a device would be held the harder the worse its link had become.
      costs: Float64Array.from(fleet.chosen, (choice, device) =>
        isKept[device] ? fraction * search.offers.best(choice)[0].cost : 0,
      ),
    };
    this.descend();
  }

  /** The fleet's cost by the model, with no cost of switching. */
  private plainCost(): number {
    const { chosen, choices, cost } = this.fleet;
    const switched = ({ route, cut }: Choice): number => choices.switchingCost(route.device, route.server, cut);
    return chosen.reduce((rest, choice) => rest - switched(choice), cost);
  }

  warm(plan: Plan): Outcome {
    const { scenario, fleet } = this;
    const previous = decisionOf(scenario, plan);
    if (scenario.switchingCost !== undefined || fleet.choices.problem.deviceCount > MOST_COMPARED_DEVICES) {
      this.stay(previous, scenario.switchingCost ?? SWITCHING_COSTS[0]);
      return this.finish();
    }
    this.afresh();
    const fresh = fleet.snapshot();
    const goal = fleet.cost * (1 + MOST_COST_OF_STAYING);
    for (const fraction of SWITCHING_COSTS) {
      this.stay(previous, fraction);
      if (this.plainCost() <= goal) return this.finish();
    }
    fleet.choices.switching = undefined;
    fleet.restore(fresh);
    return this.finish();
  }
}

export function solveQueued(scenario: ScaledScenario, options: SolveOptions): QueuedSolution {
  const solve = new Solve(scenario, options);
  const { fleet, unmanaged } = solve;
  const { problem } = fleet.choices;
  const isLate = (): boolean => solve.remainingMs(1) <= 0;
  if (problem.deviceCount === 0) {
    const outcome = outcomeOf(scenario, withLocalFallback(scenario, decideOptimal(scenario, {})));
    return { ...outcome, lowerBound: queuedLowerBound(problem, undefined, isLate), unmanaged: unmanaged.predictions };
  }
  const planned = solve.rescued(options.previous ? solve.warm(options.previous) : solve.cold());
  const mustStay = options.previous !== undefined && scenario.switchingCost !== undefined;
  const best =
    mustStay || solve.costOf(planned) < solve.costOf(unmanaged) * (1 - LEAST_GAIN_OVER_UNMANAGED) ? planned : unmanaged;
  return { ...best, lowerBound: queuedLowerBound(problem, fleet, isLate), unmanaged: unmanaged.predictions };
}

/** A bound for a plan that another method made. Any prices give one, and those after a descent give a fair one. */
export function proveQueuedBound(
  scenario: ScaledScenario,
  { budgetMs = Infinity }: SolveOptions,
): { lowerBound: number } {
  const startMs = performance.now();
  const isPast = (part: number) => (): boolean => performance.now() - startMs >= part * budgetMs;
  const problem = new Problem(scenario);
  const fleet = new Cells(new Choices(problem));
  startFrom(fleet, { settings: [], serverClocksHz: [] });
  new Search(fleet, seededRandom(1), isPast(SEARCH_TIME)).descend(MOST_PASSES);
  return { lowerBound: queuedLowerBound(problem, fleet, isPast(1)) };
}
