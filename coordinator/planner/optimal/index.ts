// The `optimal` method, a Lagrangian dual decomposition. Dual ascent gives prices and a lower bound; rounding and local
// search give a plan; branch and bound narrows the duality gap between them. Each runs only while that gap is still
// worth closing. docs/internals/solver.md has the outline and the vocabulary.

import { seededRandom } from '../../../shared/base/random.js';
import type { Plan, PlannedServer } from '../../../shared/planning/plan.js';
import type { Decision, ScaledScenario } from '../method/decision.js';
import { ratesOf, VANISHING_TIE_BREAK } from '../method/scales.js';
import { branchAndBound } from './branch-and-bound.js';
import { commonClockPenalty } from './common-clock.js';
import { polishCuts } from './cut-polish.js';
import { DualAscent, type Stage } from './dual-ascent.js';
import { offerHurried } from './hurried.js';
import { Lagrangian } from './lagrangian.js';
import { bandIndex, timeIndex } from './prices.js';
import { PrimalSearch, type PrimalSolution, roundChoices, solvePrimal } from './primal-search.js';
import { Problem } from './problem.js';
import { emptyLayout, type Layout, Resources } from './resources.js';
import { guessPrices, previousLayout, restorePrices, roughLayout, switchingPenaltyOf } from './start.js';

/**
 * Unless the scenario sets one, a replan takes the first switching cost that keeps it within `MOST_COST_OF_STAYING` of
 * a fresh plan. The paper's upload energy goes with 1/gain, not with its logarithm, so noise moves its costs further.
 */
const SWITCHING_COSTS = { field: [0.15, 0.1, 0.065, 0.04], paper: [0.4, 0.3, 0.24, 0.19, 0.15, 0.09, 0.04] };
/** With the fresh plan's own gap, this keeps a replan within about 1% of the best. */
const MOST_COST_OF_STAYING = 7e-3;
/** Up to this many devices, branching goes on until the plan is proven the best. */
const SMALL_FLEET = 12;
/** "Proven" leaves this gap, since the smoothed ascent stops just short of the dual's maximum. */
const SMALL_FLEET_GAP = 2e-5;
/**
 * A larger fleet is searched while its gap is above the first of these, and branched while above the second. Under
 * `paper` a shared clock couples no devices, and annealing seldom finds what the descent and the cuts' polish miss.
 */
const SEARCH_GAP = { field: 1e-4, paper: 2.5e-3 };
/** Just inside the 0.5% that the planner's benchmark asks for. */
const BRANCHING_GAP = 4.5e-3;
/** A solve that runs out of time with a wider gap than this may have rounded at prices that are far off. */
const SANE_GAP = 0.02;
/** A replan that single moves bring within this gap needs nothing more. */
const REPLAN_GAP = 8e-3;
/** Small fleets are annealed several times, as long as the runs together hold no more devices than this. */
const ANNEALED_DEVICES = 250;
const MOST_ANNEALING_RUNS = 5;
/** From this run on, one that ends where the best did is a sign that nothing better is within reach. */
const LEAST_ANNEALING_RUNS = 3;
/** Branching stops at a count of work, not at a time, so that every machine gives the same plan. */
const BRANCHING_LINKS_PRICED = 150_000;
const SMALL_BRANCHING_LINKS_PRICED = 50_000;
/** One split mends one device's part of the gap. In a larger fleet the work allowed buys too few to matter. */
const MOST_BRANCHED_DEVICES = 1500;
/** A gap is a fraction of the bound, but of no more than this many times the fleet's variable cost. */
const MOST_GAP_SCALE = 2;
/** Each subproblem is solved to about 1e-7 of its cost, from above, so the bound is lowered by ten times that. */
const BOUND_SAFETY = 1e-6;

/** A hot dual is smooth enough for Newton steps from afar, and a cold one is near the true one. Each starts the next. */
const COOLING: Stage[] = [
  { temperature: 0.1, tolerance: 2e-3, mostSteps: 25 },
  { temperature: 0.03, tolerance: 3e-4, mostSteps: 10 },
  { temperature: 0.01, tolerance: 5e-5, mostSteps: 10 },
  { temperature: 0.003, tolerance: 1e-5, mostSteps: 10 },
];
/** The previous plan's prices should be near already. If a few steps do not converge, `COOLING` starts over. */
const WARM: Stage = { temperature: 0.003, tolerance: 3e-4, mostSteps: 3 };
/** A branch starts from its parent's prices. A split moves those of a small fleet further, and its gap is tighter. */
const BRANCH_COOLING: Stage[] = [{ temperature: 0.005, tolerance: 5e-5, mostSteps: 6 }];
const SMALL_BRANCH_COOLING: Stage[] = [
  { temperature: 0.02, tolerance: 1e-3, mostSteps: 8 },
  { temperature: 0.003, tolerance: 3e-6, mostSteps: 10 },
];

export interface SolveOptions {
  previous?: Plan;
  budgetMs?: number;
  seed?: number;
}

export interface Proof {
  lowerBound: number;
  /** In the order of `scenario.servers`. */
  prices: PlannedServer['prices'][];
}

class Solve {
  readonly problem: Problem;
  readonly resources: Resources;
  readonly lagrangian: Lagrangian;
  readonly ascent: DualAscent;
  private readonly isLate: () => boolean;
  private readonly seed: number;

  constructor(problem: Problem, deadlineMs: number, seed: number) {
    this.problem = problem;
    this.resources = new Resources(problem);
    this.lagrangian = new Lagrangian(problem, this.resources.linkCosts);
    this.isLate = () => deadlineMs < Infinity && performance.now() >= deadlineMs;
    this.ascent = new DualAscent(this.lagrangian, this.isLate);
    this.seed = seed;
  }

  private get costModel(): 'field' | 'paper' {
    return this.problem.scenario.costModel === 'paper' ? 'paper' : 'field';
  }

  private get isSmall(): boolean {
    return this.problem.deviceCount <= SMALL_FLEET;
  }

  /** A gap, as a cost. A constant part of the cost, or one absurd device, must not make everything look close. */
  private gapAsCost(gap: number): number {
    return gap * Math.min(this.ascent.bestBound, MOST_GAP_SCALE * this.ascent.costScale);
  }

  /** The first evaluation. Temperatures come from the layout, since no device has chosen yet. */
  private evaluateFrom(layout: Layout, temperature: number): void {
    const { lagrangian, ascent } = this;
    lagrangian.startFrom(layout, temperature);
    ascent.evaluate();
    ascent.measureScale();
  }

  private maximiseDual(): void {
    for (const stage of COOLING) {
      this.ascent.runStage(stage);
      this.ascent.measureScale();
    }
    this.ascent.addCommonClockPenalty();
  }

  private evaluateAtGuess(): void {
    const layout = roughLayout(this.problem);
    guessPrices(this.resources, this.lagrangian, layout);
    this.evaluateFrom(layout, COOLING[0].temperature);
  }

  findPrices(): void {
    this.evaluateAtGuess();
    this.maximiseDual();
  }

  private search(primal: PrimalSearch): void {
    const { deviceCount, scenario } = this.problem;
    const goal = this.ascent.bestBound + this.gapAsCost(this.isSmall ? SMALL_FLEET_GAP : SEARCH_GAP[this.costModel]);
    const isDone = (): boolean => primal.incumbent.cost <= goal || this.isLate();
    const runs = Math.min(MOST_ANNEALING_RUNS, Math.ceil(ANNEALED_DEVICES / deviceCount));
    if (!this.isLate()) primal.descend(runs === 1 || scenario.costModel === 'paper', goal);
    const random = seededRandom(this.seed);
    for (let run = 1; run <= runs && !isDone(); run++) {
      const isRepeat = primal.anneal(random, goal);
      if (isRepeat && run >= LEAST_ANNEALING_RUNS) return;
    }
  }

  private branch(primal: PrimalSearch): void {
    const { lagrangian, ascent, isSmall } = this;
    const { bestBound } = ascent;
    const allowedGap = isSmall
      ? Math.max(this.gapAsCost(SMALL_FLEET_GAP), BOUND_SAFETY * bestBound)
      : BRANCHING_GAP * bestBound;
    const goalFor = (cost: number): number => cost - allowedGap;
    const isTooLarge = this.problem.deviceCount > MOST_BRANCHED_DEVICES;
    if (isTooLarge || bestBound >= goalFor(primal.incumbent.cost) || this.isLate()) return;
    const mostLinksPriced = lagrangian.linksPriced + (isSmall ? SMALL_BRANCHING_LINKS_PRICED : BRANCHING_LINKS_PRICED);
    branchAndBound(lagrangian, ascent, primal, {
      stages: isSmall ? SMALL_BRANCH_COOLING : BRANCH_COOLING,
      goalFor,
      shouldStop: () => lagrangian.linksPriced > mostLinksPriced || this.isLate(),
    });
  }

  private keepSane(primal: PrimalSearch): void {
    if (this.isLate() && !(primal.incumbent.cost <= this.ascent.bestBound * (1 + SANE_GAP)))
      offerHurried(primal, this.lagrangian);
  }

  /** The best layout at settled prices, with no regard to where devices were. */
  private afresh(): PrimalSolution {
    const primal = new PrimalSearch(this.resources, this.lagrangian, roundChoices(this.lagrangian), this.isLate);
    this.search(primal);
    this.branch(primal);
    this.keepSane(primal);
    if (this.problem.scenario.costModel === 'paper' && !this.isLate())
      primal.offer(polishCuts(this.resources, primal.incumbent.layout));
    return primal.incumbent;
  }

  cold(): Layout {
    this.findPrices();
    return this.afresh().layout;
  }

  sketch(): Layout {
    this.evaluateAtGuess();
    this.ascent.runStage(COOLING[0]);
    const primal = new PrimalSearch(this.resources, this.lagrangian, roundChoices(this.lagrangian), this.isLate);
    this.keepSane(primal);
    return primal.incumbent.layout;
  }

  warm(previous: Plan): Layout {
    const { problem, resources, lagrangian, ascent } = this;
    const kept = previousLayout(problem, previous);
    const rough = roughLayout(problem, kept);
    restorePrices(lagrangian, previous);
    if (lagrangian.prices.includes(0)) guessPrices(resources, lagrangian, rough);
    this.evaluateFrom(rough, WARM.temperature);
    const isNear = !this.isSmall && ascent.runStage(WARM);
    if (!isNear) {
      lagrangian.setTemperature(COOLING[0].temperature);
      ascent.evaluate();
      this.maximiseDual();
    }
    const { switchingCost } = problem.scenario;
    const start = roundChoices(lagrangian, kept);
    const goal = ascent.bestBound + this.gapAsCost(REPLAN_GAP);
    let fresh: PrimalSolution | undefined;
    let layout = start;
    for (const fraction of switchingCost === undefined ? SWITCHING_COSTS[this.costModel] : [switchingCost]) {
      const primal = new PrimalSearch(
        resources,
        lagrangian,
        start,
        this.isLate,
        switchingPenaltyOf(lagrangian, kept, fraction),
      );
      const isGoodEnough = (): boolean => isNear && !fresh && primal.incumbent.cost <= goal;
      if (isGoodEnough()) return primal.afterSingleMoves();
      primal.descend(false, goal);
      if (isGoodEnough()) return primal.incumbent.layout;
      if (isNear && !fresh) ascent.addCommonClockPenalty();
      fresh ??= this.afresh();
      primal.offer(fresh.layout);
      if (!this.isLate()) primal.descend(true, 0);
      layout = primal.incumbent.layout;
      if (solvePrimal(resources, lagrangian, layout).cost <= fresh.cost + this.gapAsCost(MOST_COST_OF_STAYING)) break;
    }
    return layout;
  }

  proof(): Proof {
    const { problem, lagrangian } = this;
    const { costUnit, breaksTies } = problem.rates;
    const bound = breaksTies ? this.boundWithoutTieBreak() : this.ascent.bestBound;
    const prices = problem.scenario.servers.map(({ id }, server) =>
      problem.open.has(id)
        ? {
            bandwidth: lagrangian.prices[bandIndex(server)] * costUnit,
            time: lagrangian.prices[timeIndex(server)] * costUnit,
          }
        : undefined,
    );
    return { lowerBound: Math.max(0, bound * (1 - BOUND_SAFETY) * costUnit) || 0, prices };
  }

  /** A bound on the cost with tie-breaks is none on the cost without, so devices choose once more with next to none. */
  private boundWithoutTieBreak(): number {
    const { scenario } = this.problem;
    const plain = new Problem(scenario, ratesOf(scenario, VANISHING_TIE_BREAK));
    const lagrangian = new Lagrangian(plain, new Resources(plain).linkCosts);
    lagrangian.prices.set(this.lagrangian.prices);
    lagrangian.evaluate();
    return lagrangian.value + commonClockPenalty(lagrangian);
  }
}

function begin(scenario: ScaledScenario, { budgetMs = Infinity, seed = 1 }: SolveOptions): Solve {
  const deadlineMs = performance.now() + budgetMs;
  return new Solve(new Problem(scenario), deadlineMs, seed);
}

const NO_PROOF: Proof = { lowerBound: 0, prices: [] };

export function solveOptimal(scenario: ScaledScenario, options: SolveOptions): Proof & { decision: Decision } {
  const solve = begin(scenario, options);
  const { problem, resources } = solve;
  if (problem.deviceCount === 0) return { ...NO_PROOF, decision: resources.decide(emptyLayout(problem)) };
  const layout = options.previous ? solve.warm(options.previous) : solve.cold();
  return { ...solve.proof(), decision: resources.decide(layout) };
}

/** The same plan with no proof, for a caller that has no use for one. */
export function decideOptimal(scenario: ScaledScenario, options: SolveOptions): Decision {
  const solve = begin(scenario, options);
  return solve.resources.decide(solve.problem.deviceCount === 0 ? emptyLayout(solve.problem) : solve.cold());
}

/** The choices at rough prices, with no search: a start for a caller that searches by another cost anyway. */
export function sketchOptimal(scenario: ScaledScenario, options: SolveOptions): Decision {
  const solve = begin(scenario, options);
  return solve.resources.decide(solve.problem.deviceCount === 0 ? emptyLayout(solve.problem) : solve.sketch());
}

/** A bound from prices alone, for a plan that another method made. */
export function proveBound(scenario: ScaledScenario, options: SolveOptions): Proof {
  const solve = begin(scenario, options);
  if (solve.problem.deviceCount === 0) return NO_PROOF;
  solve.findPrices();
  return solve.proof();
}
