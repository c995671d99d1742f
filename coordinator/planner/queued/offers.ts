// What a device would choose at the cells' present prices. It is right to first order, so an offer is only a proposal.
import { clamp } from '../../../shared/base/statistics.js';
import { dbmToWatts } from '../../../shared/base/units.js';
import { cutBits, NEPERS_PER_DB } from '../../../shared/planning/cost.js';
import { type CellPrices, stepOf } from './cell-model.js';
import type { Choice, Choices, Route } from './choices.js';

/** A device with more links than this looks closely at only so many. */
const SHORTLIST = 8;
/** A wider range of cuts is tried at this many even steps, and then around the best of them. */
const COARSE_CUTS = 7;
/** Every cut is tried on only so many routes: those that are cheapest at the present cut or at the lowest. */
const SCANNED_ROUTES = 3;

export interface Offer {
  choice: Choice;
  /** What it would add to the fleet's cost. */
  cost: number;
}

export class Offers {
  private readonly choices: Choices;
  private readonly prices: readonly CellPrices[];
  private readonly logNoiseW: Float64Array;
  private readonly bandwidthHz: Float64Array;
  /** The best that `scanCuts` has found. */
  private bestCut = 0;
  private bestLevel = 0;
  private bestCost = Infinity;

  constructor(choices: Choices, prices: readonly CellPrices[]) {
    const { servers, noiseDbmPerHz } = choices.problem.scenario;
    this.choices = choices;
    this.prices = prices;
    this.bandwidthHz = Float64Array.from(servers, ({ bandwidthHz }) => bandwidthHz);
    this.logNoiseW = this.bandwidthHz.map((hz) => Math.log(hz * dbmToWatts(noiseDbmPerHz)));
  }

  /** What a choice would add to the fleet's cost, apart from stability and switching. */
  private costAt(route: Route, cut: number, level: number): number {
    const { problem, deviceClocks, modelLimitS, lateCost } = this.choices;
    const { device, upS, downS, crowdedUpS } = route;
    const cell = this.prices[route.server];
    const clocks = deviceClocks[device];
    const secondCost = problem.secondCost[device];
    const localS = (cut * problem.layerFlops[device]) / clocks.flopsPerS(level);
    const flops = problem.serverFlops(device, cut);
    const serviceS = flops / cell.flopsPerS;
    const sendingS = upS * cell.upSlowdown;
    const payment = cell.price * (cell.serverPart * serviceS + cell.upPart * crowdedUpS + cell.downPart * downS);
    const quickS = localS + route.fixedS + sendingS + cell.waitS + serviceS + downS * cell.downSlowdown;
    const stepS = stepOf(this.choices, device, quickS, Math.sqrt(payment / secondCost));
    const hindrance = cell.blockingCost * serviceS * serviceS + cell.upCost * crowdedUpS + cell.downCost * downS;
    const energyJ = clocks.dynamicPowerW(level) * localS + route.txPowerW * (sendingS + route.timing.measuredUpS);
    return (
      secondCost * stepS +
      lateCost[device] * Math.max(0, stepS - modelLimitS[device]) +
      (payment + hindrance) / stepS +
      cell.flopCost * flops +
      problem.rates.energy * energyJ
    );
  }

  private cutCost({ device, server }: Route, cut: number): number {
    return this.choices.problem.stabilityCostAt(device, cut) + this.choices.switchingCost(device, server, cut);
  }

  costOf({ route, cut, level, ownCost }: Choice): number {
    return route.server < 0 ? ownCost : this.costAt(route, cut, level) + this.cutCost(route, cut);
  }

  /** Tries cuts from `low` to `high`. Each one's best clock is found by walking from that of the one before. */
  private scanCuts(route: Route, low: number, high: number, stride: number, firstLevel: number): void {
    const { count, isMeasured } = this.choices.deviceClocks[route.device];
    let level = firstLevel;
    for (let next = low; next < high + stride; next += stride) {
      const cut = Math.min(next, high);
      const cutCost = this.cutCost(route, cut);
      let least = this.costAt(route, cut, level);
      const from = level;
      for (let direction = -1; direction <= 1 && (isMeasured || level === from); direction += 2)
        for (let tried = from + direction; tried >= 0 && tried < count; tried += direction) {
          const cost = this.costAt(route, cut, tried);
          if (cost < least) {
            least = cost;
            level = tried;
          } else if (!isMeasured) break;
        }
      if (!(least + cutCost < this.bestCost)) continue;
      this.bestCost = least + cutCost;
      this.bestCut = cut;
      this.bestLevel = level;
    }
  }

  /** The best cut and clock on a route, within the given cuts. The search for a clock starts at `level`. */
  on(route: Route, level: number, low = route.lowCut, high = route.highCut): Offer {
    const stride = Math.max(1, Math.ceil((high - low) / COARSE_CUTS));
    this.bestCost = Infinity;
    this.bestCut = low;
    this.bestLevel = level;
    this.scanCuts(route, low, high, stride, level);
    const { bestCut } = this;
    if (stride > 1)
      this.scanCuts(
        route,
        Math.max(low, bestCut - stride + 1),
        Math.min(high, bestCut + stride - 1),
        1,
        this.bestLevel,
      );
    return { choice: this.choices.choose(route, this.bestCut, this.bestLevel), cost: this.bestCost };
  }

  /** The links worth a close look: the present one, the measured ones, and the cheapest by a rough estimate. */
  private shortlist({ route, serverFlops }: Choice): number[] {
    const { problem } = this.choices;
    const { device } = route;
    const links: number[] = [];
    for (let link = problem.firstLink[device]; link < problem.firstLink[device + 1]; link++) links.push(link);
    if (links.length <= SHORTLIST) return links;

    const spec = problem.specOf(device);
    const secondCost = problem.secondCost[device];
    const flops = serverFlops || problem.serverFlops(device, problem.lowCut[device]);
    const nats = cutBits(problem.scenario.model, spec) * Math.LN2;
    const logPowerW = Math.log(spec.maxTxPowerW);
    const cheapest: { link: number; cost: number }[] = [];
    for (const link of links) {
      const server = problem.linkServer[link];
      const cell = this.prices[server];
      const logSnr = problem.linkGainDb[link] * NEPERS_PER_DB + logPowerW - this.logNoiseW[server];
      const oneWayS = nats / (this.bandwidthHz[server] * (logSnr > 1 ? logSnr : Math.exp(logSnr - 1)));
      const serviceS = flops / cell.flopsPerS;
      const demandS = cell.serverPart * serviceS + (cell.upPart + cell.downPart) * oneWayS;
      const cost =
        secondCost * (2 * oneWayS + cell.waitS + serviceS) +
        2 * Math.sqrt(cell.price * demandS * secondCost) +
        cell.flopCost * flops;
      if (cheapest.length === SHORTLIST && cost >= cheapest[SHORTLIST - 1].cost) continue;
      if (cheapest.length === SHORTLIST) cheapest.pop();
      insertByCost(cheapest, { link, cost });
    }
    const measured = Object.keys(spec.links ?? {}).map((id) => problem.linkTo(device, problem.open.get(id)));
    return [...new Set([route.link, ...measured, ...cheapest.map(({ link }) => link)])].filter((link) => link >= 0);
  }

  /** The routes of the shortlist, the most promising first. */
  rankRoutes(present: Choice): Route[] {
    const ranked: { route: Route; cost: number }[] = [];
    for (const link of this.shortlist(present))
      for (const route of this.choices.routesOn(present.route.device, link)) {
        const { lowCut, highCut } = route;
        const cut = clamp(present.cut, lowCut, highCut);
        let cost = this.costAt(route, cut, present.level) + this.cutCost(route, cut);
        if (cut > lowCut)
          cost = Math.min(cost, this.costAt(route, lowCut, present.level) + this.cutCost(route, lowCut));
        insertByCost(ranked, { route, cost });
      }
    return ranked.map(({ route }) => route);
  }

  /** The best offer on each promising route, and `local` where that is allowed. The cheapest comes first. */
  best(present: Choice): Offer[] {
    const offers: Offer[] = [];
    const routes = this.rankRoutes(present);
    // The present clock says little of a route for a device that is `local`, or that must keep a limit.
    const isRankRough = present.route.server < 0 || this.choices.lateCost[present.route.device] > 0;
    for (let rank = 0; rank < routes.length; rank++)
      if (rank < SCANNED_ROUTES || routes[rank].link === present.route.link || isRankRough)
        insertByCost(offers, this.on(routes[rank], present.level));
    const local = this.choices.local(present.route.device);
    if (local) insertByCost(offers, { choice: local, cost: local.ownCost });
    return offers;
  }
}

/** Keeps a short list in order, which is several times quicker than sorting it. */
function insertByCost<Item extends { cost: number }>(list: Item[], item: Item): void {
  let at = list.length;
  for (; at > 0 && list[at - 1].cost > item.cost; at--) list[at] = list[at - 1];
  list[at] = item;
}
