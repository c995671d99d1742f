// Maximises the dual function by damped Newton steps on its smoothed form. A step is relative: 0.1 raises a price by
// about a tenth. "Excess demand" is what devices would buy of a capacity, less the 1 that there is.
import { clamp } from '../../../shared/base/statistics.js';
import { commonClockPenalty } from './common-clock.js';
import type { Lagrangian } from './lagrangian.js';
import { NewtonSystem } from './newton-system.js';
import { perPrice } from './prices.js';
import { UNSET_DOUBLE } from './storage.js';

/** A step s multiplies a price by 1/(1 − s/2)², which has a pole at 2. These allow from a ninth to 25 times. */
const LOWEST_STEP = -4;
const HIGHEST_STEP = 1.6;
/** A price's trust radius starts as wide as any step, and never shrinks so far that it cannot double its way back. */
const WIDEST_RADIUS = 4;
const NARROWEST_RADIUS = 1e-4;
/** A price has overshot when its excess demand changes sign and keeps this fraction of its size… */
const OVERSHOOT_RATIO = 0.5;
/** …unless the excess is under this, as it is whenever a price hovers about its optimum. */
const LEAST_OVERSHOOT = 0.02;
/** Added to the diagonal, as a fraction of the price, so that a server with no demand leaves the system solvable. */
const REGULARISATION = 1e-4;

/** Demand with a lower elasticity hardly responds to its price. Under `paper`, that for time often does not. */
const INELASTIC = 0.02;
/**
 * The excess demand at which a capacity counts as oversold. Elastic demand is cleared by a modest rise in price, which
 * adds little to the bound. Inelastic demand may need a rise of orders of magnitude, so even a slight excess matters.
 */
const MOST_EXCESS = { elastic: 0.25, inelastic: 0.005 };
/** In a large fleet some capacity is always oversold. The next stage mends this fraction without holding up the rest. */
const MOST_OVERSOLD_FRACTION = 0.02;

/** The Newton system is solved to this fraction of the stage's tolerance, so that its error cannot end the stage. */
const NEWTON_ACCURACY = 0.1;
/** Each try of the line search evaluates the whole fleet, so it backtracks steeply and gives up early. */
const MOST_LINE_SEARCH_TRIES = 4;
const BACKTRACKING_FACTOR = 0.3;
/** Subproblems are solved inexactly, so a relative fall this small is no sign of a bad step. */
const EVALUATION_NOISE = 1e-8;

/** Prices stay above this part of a typical variable cost, so that they can climb back in a few steps. */
const PRICE_FLOOR = 1e-7;
/** Enough devices for a median, and few enough that sorting them takes no time. */
const SAMPLE_SIZE = 255;
/** A device counts as at most this many typical ones, so that one absurd report does not loosen every tolerance. */
const OUTLIER_CAP = 30;

/** One temperature of the continuation, which goes from a smooth dual function towards the true one. */
export interface Stage {
  /** As a fraction of each device's variable cost. */
  temperature: number;
  /** The stage ends when a Newton step predicts a rise of less than this fraction of `costScale`. */
  tolerance: number;
  mostSteps: number;
}

export class DualAscent {
  /** The highest lower bound met at any prices so far. */
  bestBound = -Infinity;
  /** An estimate of the fleet's variable cost, with outliers capped. */
  costScale = UNSET_DOUBLE;

  private readonly lagrangian: Lagrangian;
  private readonly isLate: () => boolean;
  private readonly newton: NewtonSystem;
  private readonly step: Float64Array;
  private readonly lastPrices: Float64Array;
  private readonly lastExcess: Float64Array;
  /** A trust radius for each price, so that one that overshoots is reined in without slowing the rest. */
  private readonly radius: Float64Array;
  private lowestPrice = UNSET_DOUBLE;

  constructor(lagrangian: Lagrangian, isLate: () => boolean) {
    const { serverCount } = lagrangian.problem;
    this.lagrangian = lagrangian;
    this.isLate = isLate;
    this.newton = new NewtonSystem(lagrangian);
    this.step = perPrice(serverCount);
    this.lastPrices = perPrice(serverCount);
    this.lastExcess = perPrice(serverCount);
    this.radius = perPrice(serverCount);
  }

  evaluate(): void {
    this.lagrangian.evaluate();
    if (this.lagrangian.value > this.bestBound) this.bestBound = this.lagrangian.value;
  }

  /** Tightens the last evaluation's bound with the fact that a server has one clock. */
  addCommonClockPenalty(): void {
    const bound = this.lagrangian.value + commonClockPenalty(this.lagrangian);
    if (bound > this.bestBound) this.bestBound = bound;
  }

  /** Takes the scale of tolerances from the last evaluation. */
  measureScale(): void {
    const { lagrangian } = this;
    const { deviceCount } = lagrangian.problem;
    const size = Math.min(deviceCount, SAMPLE_SIZE);
    const costs = new Float64Array(size)
      .map((_, at) => lagrangian.variableCost(Math.floor((at * deviceCount) / size)))
      .sort();
    const typical = costs[(size - 1) >> 1];
    const total = costs.reduce((sum, cost) => sum + Math.min(cost, OUTLIER_CAP * typical), 0);
    this.costScale = (deviceCount * total) / size;
    this.lowestPrice = PRICE_FLOOR * typical;
  }

  /** Starts from the last evaluation, and stops early once the bound passes `goal`. Returns whether it converged. */
  runStage({ temperature, tolerance, mostSteps }: Stage, goal = Infinity): boolean {
    this.lagrangian.setTemperature(temperature);
    this.radius.fill(WIDEST_RADIUS);
    this.lastExcess.fill(0);
    for (let steps = 0; this.bestBound < goal && !this.isLate(); steps++) {
      this.newton.assemble();
      const isOversold = this.isOversold();
      this.damp();
      const predictedRise = this.newton.solve(this.step, NEWTON_ACCURACY * tolerance * this.costScale);
      if (!(predictedRise > tolerance * this.costScale) && !isOversold) return true;
      if (steps === mostSteps || !this.lineSearch()) break;
    }
    return false;
  }

  /** The predicted rise is in proportion to the prices, so one near zero would hide any excess demand from it. */
  private isOversold(): boolean {
    const { prices } = this.lagrangian;
    const { gradient, diagonal } = this.newton;
    let oversold = 0;
    for (let at = 0; at < prices.length; at++) {
      const mostExcess = diagonal[at] < INELASTIC * prices[at] ? MOST_EXCESS.inelastic : MOST_EXCESS.elastic;
      if (gradient[at] / prices[at] > mostExcess) oversold++;
    }
    return oversold > MOST_OVERSOLD_FRACTION * prices.length;
  }

  /** Levenberg-Marquardt damping: adds enough to the diagonal that a price on its own would stay within its radius. */
  private damp(): void {
    const { radius, step, lastExcess } = this;
    const { prices } = this.lagrangian;
    const { gradient, diagonal } = this.newton;
    for (let at = 0; at < prices.length; at++) {
      if (prices[at] <= this.lowestPrice && gradient[at] < 0) gradient[at] = 0;
      const excess = gradient[at] / prices[at];
      const hasOvershot =
        excess * lastExcess[at] < -OVERSHOOT_RATIO * lastExcess[at] ** 2 && Math.abs(excess) > LEAST_OVERSHOOT;
      radius[at] = clamp(hasOvershot ? Math.abs(step[at]) / 2 : 2 * radius[at], NARROWEST_RADIUS, WIDEST_RADIUS);
      lastExcess[at] = excess;
      diagonal[at] += Math.abs(gradient[at]) / radius[at] + REGULARISATION * prices[at];
    }
  }

  /** Takes the step, or a part of it that raises the smoothed dual. Returns whether it found one. */
  private lineSearch(): boolean {
    const { lagrangian, step, lastPrices } = this;
    const before = lagrangian.smoothedValue;
    lastPrices.set(lagrangian.prices);
    for (let attempt = 0; attempt < MOST_LINE_SEARCH_TRIES; attempt++) {
      for (let at = 0; at < step.length; at++) {
        step[at] = attempt === 0 ? clamp(step[at] || 0, LOWEST_STEP, HIGHEST_STEP) : BACKTRACKING_FACTOR * step[at];
        // Demand goes with 1/√price, for which this factor is exact however long the step.
        lagrangian.prices[at] = Math.max(this.lowestPrice, lastPrices[at] / (1 - step[at] / 2) ** 2);
      }
      this.evaluate();
      if (lagrangian.smoothedValue >= before - EVALUATION_NOISE * Math.abs(before)) return true;
    }
    return false;
  }
}
