// The Lagrangian relaxation. With each server's two capacity constraints priced, and each device free to pick its own
// server clock, the problem decomposes into one subproblem per device. The dual function is
//
//   g(prices) = Σ over devices of min over choices of (cost + payment for band and time) − Σ prices,
//
// and by weak duality no plan costs less, at any prices. Its smoothed form takes a soft minimum in place of each min.
import { Choices } from './choices.js';
import { CutSearch } from './cut-search.js';
import type { LinkCosts } from './link-cost.js';
import { bandIndex, perPrice, timeIndex } from './prices.js';
import type { Problem } from './problem.js';
import type { Layout } from './resources.js';
import { UNSET_DOUBLE } from './storage.js';

/** A choice this many temperatures above a device's best has a probability under e⁻⁸, and is dropped. */
const SOFTMAX_CUTOFF = 8;
/** As a fraction of the device's cost. It keeps temperatures positive where the subtraction cancels. */
const LEAST_VARIABLE_COST = 1e-12;

/** For each link, a lower bound on one part of its cost, and the price at which that was found. */
class CachedBounds {
  /** A link's cost and then its price, side by side, since they are always read together. */
  private readonly pairs: Float64Array;

  constructor(linkCount: number) {
    this.pairs = new Float64Array(2 * linkCount);
  }

  has(link: number): boolean {
    return this.pairs[2 * link + 1] !== 0;
  }

  set(link: number, cost: number, price: number): void {
    this.pairs[2 * link] = cost;
    this.pairs[2 * link + 1] = price;
  }

  /** A cost is concave and rising in its price, so it falls at most in proportion to it. */
  at(link: number, price: number): number {
    const cost = this.pairs[2 * link];
    const cachedPrice = this.pairs[2 * link + 1];
    return price >= cachedPrice ? cost : (cost * price) / cachedPrice;
  }

  /** Falls back to 0, which bounds any cost. */
  reset(): void {
    for (let at = 0; at < this.pairs.length; at += 2) this.pairs[at] = 0;
  }
}

export class Lagrangian {
  readonly problem: Problem;
  readonly linkCosts: LinkCosts;
  readonly cuts: CutSearch;
  readonly choices: Choices;
  readonly prices: Float64Array;
  /** Links that branching has ruled out. */
  readonly isClosed: Uint8Array;
  /** The solution of each device's subproblem in the last evaluation. `bestCost` includes `payment`. */
  readonly bestLink: Int32Array;
  readonly bestCut: Int32Array;
  readonly bestClock: Float64Array;
  readonly bestCost: Float64Array;
  /** What each device pays for band and time at its best choice. */
  readonly payment: Float64Array;
  /** Of each device's soft minimum. */
  readonly temperature: Float64Array;
  /** The dual function at the prices of the last evaluation, and its smoothed form. */
  value = UNSET_DOUBLE;
  smoothedValue = UNSET_DOUBLE;
  /** A measure of the work done so far that does not depend on the machine. */
  linksPriced = 0;

  /** The part of a choice's cost that depends on the price of band. */
  private readonly linkParts: CachedBounds;
  /** The part that depends on the price of time: the best cut's cost, less the device's own cost at its lowest cut. */
  private readonly serverParts: CachedBounds;

  constructor(problem: Problem, linkCosts: LinkCosts) {
    const { deviceCount, serverCount, linkServer } = problem;
    this.problem = problem;
    this.linkCosts = linkCosts;
    this.cuts = new CutSearch(problem);
    this.choices = new Choices(deviceCount);
    this.prices = perPrice(serverCount);
    this.isClosed = new Uint8Array(linkServer.length);
    this.bestLink = problem.firstLink.slice(0, deviceCount);
    this.bestCut = new Int32Array(deviceCount);
    this.bestClock = new Float64Array(deviceCount);
    this.bestCost = new Float64Array(deviceCount);
    this.payment = new Float64Array(deviceCount);
    this.temperature = new Float64Array(deviceCount);
    this.linkParts = new CachedBounds(linkServer.length);
    this.serverParts = new CachedBounds(linkServer.length);
  }

  /** Prepares the first evaluation: each device tries its given link first, and takes its temperature from it. */
  startFrom({ links, cuts }: Layout, relativeTemperature: number): void {
    const { problem, prices } = this;
    this.bestLink.set(links);
    for (let device = 0; device < links.length; device++) {
      const server = problem.linkServer[links[device]];
      const flops = problem.serverFlops(device, cuts[device]);
      const weightedFlops = flops * problem.secondCost[device];
      this.bestCost[device] =
        this.linkCosts.costAtPrice(device, links[device], prices[bandIndex(server)]) +
        problem.serverCosts[server].costAtPrice(weightedFlops, flops, prices[timeIndex(server)]) +
        problem.ownCost(device, cuts[device]);
      this.temperature[device] = relativeTemperature * this.variableCost(device);
    }
  }

  /** Call after widening cuts or clocks, which can make a link cheaper than its cached bound. */
  forgetServerParts(): void {
    this.serverParts.reset();
  }

  /** The part of a device's cost that choices can affect. It sets the scale of temperatures and tolerances. */
  variableCost(device: number): number {
    const cost = this.bestCost[device];
    return Math.max(cost - this.problem.ownCost(device, this.problem.lowCut[device]), LEAST_VARIABLE_COST * cost);
  }

  /** Evaluates the dual function at the present prices. */
  evaluate(): void {
    const { choices, prices } = this;
    let allPrices = 0;
    for (let at = 0; at < prices.length; at++) allPrices += prices[at];
    this.value = -allPrices;
    this.smoothedValue = this.value;
    choices.count = 0;
    for (let device = 0; device < this.problem.deviceCount; device++) this.solveSubproblem(device);
  }

  /** Smooths the last evaluation again, with each temperature at this fraction of the device's variable cost. */
  setTemperature(relativeTemperature: number): void {
    this.smoothedValue = this.value;
    for (let device = 0; device < this.problem.deviceCount; device++) {
      this.temperature[device] = relativeTemperature * this.variableCost(device);
      this.softmax(device);
    }
  }

  /** No choice on this link costs less at the present prices. */
  lowerBound(device: number, link: number): number {
    const { problem, prices } = this;
    const server = problem.linkServer[link];
    return (
      this.linkParts.at(link, prices[bandIndex(server)]) +
      this.serverParts.at(link, prices[timeIndex(server)]) +
      problem.ownCost(device, problem.lowCut[device])
    );
  }

  /** Quick bounds for a link that was never priced. They prune most links for good. */
  private cacheQuickBounds(device: number, link: number, ownCost: number, ceiling: number): void {
    const { problem } = this;
    const server = problem.linkServer[link];
    const bandPrice = this.prices[bandIndex(server)];
    const timePrice = this.prices[timeIndex(server)];
    const flops = problem.serverFlops(device, problem.lowCut[device]);
    const serverBound = problem.serverCosts[server].lowerBound(flops * problem.secondCost[device], flops, timePrice);
    const cutBound = this.cuts.lowerBound(device, serverBound);
    const linkBound = this.linkCosts.lowerBound(device, link, bandPrice, Math.abs(ceiling - cutBound));
    this.linkParts.set(link, linkBound, bandPrice);
    this.serverParts.set(link, cutBound - ownCost, timePrice);
  }

  private solveSubproblem(device: number): void {
    const { problem, choices, cuts, linkParts, serverParts, prices } = this;
    const start = problem.firstLink[device];
    const end = problem.firstLink[device + 1];
    const lowCut = problem.lowCut[device];
    const ownCost = problem.ownCost(device, lowCut);
    const margin = SOFTMAX_CUTOFF * this.temperature[device];
    let least = Infinity;
    // The last best link goes first, so that it can prune the others.
    for (let turn = start, link = this.bestLink[device]; turn < end; turn++, link = link + 1 < end ? link + 1 : start) {
      if (this.isClosed[link]) continue;
      if (!linkParts.has(link) && least < Infinity) this.cacheQuickBounds(device, link, ownCost, least + margin);
      const server = problem.linkServer[link];
      const bandPrice = prices[bandIndex(server)];
      const timePrice = prices[timeIndex(server)];
      const linkBound = linkParts.at(link, bandPrice);
      if (linkBound + serverParts.at(link, timePrice) + ownCost > least + margin) continue;
      this.linksPriced++;
      cuts.run(device, problem.serverCosts[server], timePrice, lowCut, problem.highCut[device], margin);
      serverParts.set(link, cuts.best.cost - ownCost, timePrice);
      if (linkBound + cuts.best.cost > least + margin) continue;
      const linkCost = this.linkCosts.costAtPrice(device, link, bandPrice);
      linkParts.set(link, linkCost, bandPrice);
      if (linkCost + cuts.best.cost < least) {
        least = linkCost + cuts.best.cost;
        this.bestLink[device] = link;
        this.bestClock[device] = cuts.best.clock;
        this.bestCut[device] = cuts.best.cut;
        this.payment[device] = bandPrice * this.linkCosts.band[link] + timePrice * cuts.best.share;
      }
      if (linkCost + cuts.best.cost <= least + margin) choices.add(link, linkCost, cuts.best);
      if (linkCost + cuts.second.cost <= least + margin) choices.add(link, linkCost, cuts.second);
    }
    choices.first[device + 1] = choices.count;
    this.bestCost[device] = least;
    this.value += least;
    this.smoothedValue += least;
    this.softmax(device);
  }

  /** Sets the probabilities of a device's choices, and turns its term of `smoothedValue` into the soft minimum. */
  private softmax(device: number): void {
    const { first, cost, probability } = this.choices;
    const start = first[device];
    const end = first[device + 1];
    probability[start] = 1;
    if (end - start === 1) return;
    const temperature = this.temperature[device];
    let total = 0;
    for (let choice = start; choice < end; choice++) {
      const excess = cost[choice] - this.bestCost[device];
      if (excess > SOFTMAX_CUTOFF * temperature) probability[choice] = 0;
      else probability[choice] = excess > 0 ? Math.exp(-excess / temperature) : 1;
      total += probability[choice];
    }
    for (let choice = start; choice < end; choice++) probability[choice] /= total;
    this.smoothedValue -= temperature * Math.log(total);
  }
}
