// A lower bound on the cost of any plan under `queued`. Whatever the claims, no step is shorter than the same step with
// the cell to itself, and a server's time and its downlink are each busy at most all of the time: Σ seconds/step ≤ 1.
// With a price on those two, and each device free to pick the server's clock, devices choose alone:
//
//   bound = Σ over devices of min over choices and steps T of (θ·T + payment/T + energy + stability) − Σ prices.
//
// For any τ from 0 to θ, and T at least the lone step, θ·T + payment/T ≥ τ·(lone step) + 2√((θ − τ)·payment).
import { type UsableClocks, usableClocks } from '../../../shared/planning/clocks.js';
import { flopsPerS } from '../../../shared/planning/cost.js';
import type { Device, Server } from '../../../shared/planning/scenario.js';
import { allows } from '../method/allowed.js';
import { bestClockHz, flopCost } from '../method/device-clock.js';
import { leastLocalCost } from '../method/local.js';
import { type Rates, ratesOf, VANISHING_TIE_BREAK } from '../method/scales.js';
import type { Problem } from '../optimal/problem.js';
import { fixedS } from './cell-simulation.js';
import type { Cells } from './cells.js';
import { linkTiming } from './link-timing.js';

/** The values of τ/θ that are tried. The first needs no price. */
const LONE_PARTS = [1, 0.6, 0.25, 1e-9];
/** Factors on the search's prices. They are the model's, so they are too high or too low for the bound. */
const PRICE_FACTORS = [0, 0.7, 1];
/** Longer lists of clocks and cuts are taken in so many blocks, each with the best of everything in it. */
const CLOCK_BLOCKS = 8;
const CUT_BLOCKS = 32;
/** A mean over some tens of steps can lie this far under the true one, and the bound should hold for that too. */
const SAMPLING_MARGIN = 0.02;

type Searched = Pick<Cells, 'prices' | 'chosen'>;

interface ClockBlock {
  flopS: number;
  flopCost: number;
}

function clockBlocks(server: Server, energyRate: number): ClockBlock[] {
  const clocks = usableClocks(server);
  if (!clocks) return [];
  const { levelsHz, lowHz, highHz } = clocks;
  const count = Math.min(CLOCK_BLOCKS, levelsHz?.length ?? CLOCK_BLOCKS);
  return Array.from({ length: count }, (_, block) => {
    const edge = (at: number): number => Math.floor(((levelsHz?.length ?? 0) * at) / count);
    const levels = levelsHz?.slice(edge(block), edge(block + 1));
    const between = (at: number): number => lowHz + ((highHz - lowHz) * at) / count;
    const part: UsableClocks = {
      levelsHz: levels,
      lowHz: levels?.[0] ?? between(block),
      highHz: levels?.at(-1) ?? between(block + 1),
    };
    const idleCost = energyRate * Math.max(server.idlePowerW, VANISHING_TIE_BREAK);
    return {
      flopS: 1 / Math.max(...(levels ?? [part.highHz]).map((hz) => flopsPerS(server, hz))),
      flopCost: flopCost(server, bestClockHz(server, part, idleCost, energyRate), idleCost, energyRate),
    };
  });
}

class Bound {
  /** By price factor: the least cost of the device in hand. */
  private readonly least = new Float64Array(PRICE_FACTORS.length);
  /** By τ: what one of its layers costs at the best clock for that τ. */
  private readonly layerCosts = new Float64Array(LONE_PARTS.length);
  private readonly problem: Problem;
  private readonly rates: Rates;
  private readonly fleet: Searched | undefined;
  private readonly blocks: ClockBlock[][];
  /** A measured curve may dip, so each cut takes the least of itself and the deeper ones. */
  private readonly leastCurveCosts: Float64Array | undefined;

  constructor(problem: Problem, fleet: Searched | undefined) {
    this.problem = problem;
    this.rates = ratesOf(problem.scenario, VANISHING_TIE_BREAK);
    this.fleet = fleet;
    this.leastCurveCosts = problem.curveCosts?.map((_, cut, costs) => Math.min(...costs.subarray(cut)));
    this.blocks = problem.scenario.servers.map((server) => clockBlocks(server, this.rates.energy));
  }

  private secondCost(spec: Device): number {
    return this.rates.delay + this.rates.energy * spec.idlePowerW;
  }

  private localCost(spec: Device): number {
    return leastLocalCost(this.problem.scenario, this.rates, spec) / this.rates.costUnit;
  }

  private tryLink(device: number, link: number, lowCut: number, highCut: number): void {
    const { problem, least, layerCosts } = this;
    const spec = problem.specOf(device);
    const server = problem.linkServer[link];
    const cell = this.fleet?.prices[server];
    const timing = linkTiming(problem.scenario, spec, problem.scenario.servers[server], lowCut);
    const linkS = fixedS(timing) + timing.upNatS / Math.log1p(timing.snrPerW * spec.maxTxPowerW) + timing.downS;
    const secondCost = this.secondCost(spec);
    const withoutTieBreak = this.rates.stability / problem.rates.stability;
    const timePrice = cell ? cell.price * cell.serverPart : 0;
    const downPayment = cell ? cell.price * cell.downPart * timing.downS : 0;
    let leastFlopCost = Infinity;
    for (const block of this.blocks[server])
      leastFlopCost = Math.min(leastFlopCost, block.flopCost + secondCost * block.flopS);
    const stride = Math.ceil((highCut - lowCut + 1) / CUT_BLOCKS);
    for (let cut = lowCut; cut <= highCut; cut += stride) {
      const cutCost = withoutTieBreak * (this.leastCurveCosts?.[cut] ?? problem.stabilityCostAt(device, cut));
      const loneCost = cutCost + layerCosts[0] * cut + secondCost * linkS;
      // Prices only add to a cost, so the last factor's least is the highest. Deeper cuts have a higher `loneCost`.
      if (loneCost >= least[least.length - 1]) return;
      const flops = problem.serverFlops(device, Math.min(highCut, cut + stride - 1));
      if (loneCost + leastFlopCost * flops >= least[least.length - 1]) continue;
      for (const block of this.blocks[server]) {
        const serviceS = flops * block.flopS;
        const unpriced = loneCost + block.flopCost * flops + secondCost * serviceS;
        for (let factor = least.length - 1; factor >= 0 && unpriced < least[factor]; factor--) {
          const payment = PRICE_FACTORS[factor] * (timePrice * serviceS + downPayment);
          let cost = unpriced;
          for (let part = 1; part < LONE_PARTS.length && payment > 0 && cost < least[factor]; part++) {
            const loneRate = LONE_PARTS[part] * secondCost;
            const work = cutCost + layerCosts[part] * cut + block.flopCost * flops + loneRate * (linkS + serviceS);
            cost = Math.max(cost, work + 2 * Math.sqrt((secondCost - loneRate) * payment));
          }
          if (cost < least[factor]) least[factor] = cost;
        }
      }
    }
  }

  private solveDevice(device: number): void {
    const { problem, rates } = this;
    const spec = problem.specOf(device);
    const clocks = usableClocks(spec);
    this.least.fill(this.localCost(spec));
    LONE_PARTS.forEach((part, at) => {
      const loneRate = part * this.secondCost(spec);
      const clockHz = clocks ? bestClockHz(spec, clocks, loneRate, rates.energy) : 0;
      this.layerCosts[at] = problem.layerFlops[device] * flopCost(spec, clockHz, loneRate, rates.energy);
    });
    const maySendTokens = allows(spec, 'server');
    const [start, end] = [problem.firstLink[device], problem.firstLink[device + 1]];
    // The link that the search chose goes first, so that it can prune the others.
    let link = Math.max(start, this.fleet?.chosen[device].route.link ?? start);
    for (let turn = start; turn < end; turn++, link = link + 1 < end ? link + 1 : start) {
      if (problem.lowCut[device] > 0) this.tryLink(device, link, problem.lowCut[device], problem.highCut[device]);
      if (maySendTokens) this.tryLink(device, link, 0, 0);
    }
  }

  solve(isLate: () => boolean): number {
    const { problem } = this;
    const allPrices = (this.fleet?.prices ?? []).reduce(
      (sum, cell) => sum + cell.price * (cell.serverPart + cell.downPart),
      0,
    );
    const totals = PRICE_FACTORS.map((factor) => -factor * allPrices);
    // A device that is left out counts as 0, which bounds any cost.
    for (let device = 0; device < problem.deviceCount && !isLate(); device++) {
      this.solveDevice(device);
      for (let factor = 0; factor < totals.length; factor++) totals[factor] += this.least[factor];
    }
    const withServer = new Set(problem.position.subarray(0, problem.deviceCount));
    const localCosts = problem.scenario.devices.map((spec, position) =>
      withServer.has(position) ? 0 : this.localCost(spec),
    );
    const withoutServer = localCosts.reduce((sum, cost) => (cost < Infinity ? sum + cost : sum), 0);
    return (Math.max(...totals) + withoutServer) * (1 - SAMPLING_MARGIN) * this.rates.costUnit;
  }
}

/** It holds at the prices of any search, and with none. It leaves `maxDelayS` out, which can only raise a cost. */
export function queuedLowerBound(problem: Problem, fleet: Searched | undefined, isLate: () => boolean): number {
  return Math.max(0, new Bound(problem, fleet).solve(isLate)) || 0;
}
