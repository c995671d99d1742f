// Local search over the candidates, by descent and by simulated annealing. A move gives one device another candidate,
// and may have a partner on that server take another too. A server's cost follows from four sums over its devices, so
// a move is judged in constant time, and most are pruned before that by their reduced cost.
import type { Random } from '../../../shared/base/random.js';
import { type Candidates, COLUMNS, ROW_LENGTH } from './candidates.js';
import { bandIndex, timeIndex } from './prices.js';
import type { Problem } from './problem.js';
import type { Layout } from './resources.js';

// Local copies, which the compiler folds into the inner loops as it cannot an import.
const { FIXED_COST, BAND_WEIGHT, SHARE_WEIGHT, DELAY_LOAD, ENERGY_LOAD, COST_AT_PRICES } = COLUMNS;
const ROW = ROW_LENGTH;

/** On a crowded server only this many devices are tried as partners, so that a pass stays linear in the fleet. */
const MOST_PARTNERS = 12;
/** A descent ends when a pass moves nothing. This only caps its time. */
const MOST_PASSES = 30;
/** A move must save this fraction of its server's cost, or rounding errors could move a device back and forth. */
const LEAST_MOVE_GAIN = 1e-10;
/**
 * Annealing accepts a rise of up to temperature · u/(this − u), for a uniform u. That stands in for the Metropolis
 * rule's −temperature · ln u without a logarithm, and never exceeds ten temperatures.
 */
const ACCEPTANCE_POLE = 1.1;
/** One random move in this many has a partner, so two in three do: on a full server a device seldom gains alone. */
const MOVES_PER_PAIR = 1.5;
/** Comes before any count of moves. */
const NEVER = -1;

export class LocalSearch {
  private readonly problem: Problem;
  private readonly candidates: Candidates;
  /** The server of each candidate. */
  private readonly serverOf: Int32Array;
  /** The present candidate of each device. */
  private readonly chosen: Int32Array;
  /** Stands for no candidate: its row is all zeros. */
  private readonly none: number;
  /** The devices that have more than one candidate, in all and by server, and where each is in its server's list. */
  private readonly movable: number[];
  private readonly movableOn: number[][];
  private readonly indexOnServer: Int32Array;
  /** For each server, the sum of its chosen candidates' rows, apart from `FIXED_COST`. */
  private readonly sums: Float64Array;
  /** What each server's band and time cost its devices, by those sums. */
  private readonly serverCost: Float64Array;
  /** Each server's two prices added up. */
  private readonly priceSum: Float64Array;
  /** Each server's own duality gap at those prices. No move saves more there, beyond its reduced cost. */
  private readonly gap: Float64Array;
  /** When each server last changed, and each device's moves were last examined, as counts of moves. */
  private readonly changedAt: Float64Array;
  private readonly examinedAt: Float64Array;
  private moves = 0;
  private movesReported = 0;

  constructor(problem: Problem, candidates: Candidates) {
    const { deviceCount, serverCount } = problem;
    this.problem = problem;
    this.candidates = candidates;
    this.serverOf = new Int32Array(candidates.link.length);
    for (let at = 0; at < this.serverOf.length; at++) this.serverOf[at] = problem.linkServer[candidates.link[at]];
    this.chosen = candidates.first.slice(0, deviceCount);
    this.none = candidates.link.length;
    this.movableOn = Array.from({ length: serverCount }, (): number[] => []);
    this.indexOnServer = new Int32Array(deviceCount);
    this.sums = new Float64Array(ROW * serverCount);
    this.serverCost = new Float64Array(serverCount);
    this.priceSum = new Float64Array(serverCount);
    this.gap = new Float64Array(serverCount);
    this.changedAt = new Float64Array(serverCount);
    this.examinedAt = new Float64Array(deviceCount);
    for (let device = 0; device < deviceCount; device++)
      if (candidates.first[device + 1] - candidates.first[device] > 1)
        this.indexOnServer[device] = this.movableOn[this.serverOf[this.chosen[device]]].push(device) - 1;
    // In server order, neighbours are visited together and stay in the CPU's cache.
    this.movable = this.movableOn.flat();
  }

  /** The present layout, if any device has moved since the last call. */
  takeChangedLayout(): Layout | undefined {
    if (this.moves === this.movesReported) return undefined;
    this.movesReported = this.moves;
    const { link, cut } = this.candidates;
    return { links: this.chosen.map((at) => link[at]), cuts: this.chosen.map((at) => cut[at]) };
  }

  /** Fits the candidates to these prices, and adds the servers up afresh. */
  fit(prices: Float64Array): void {
    const { sums, chosen } = this;
    const { rows } = this.candidates;
    this.candidates.fit(prices);
    sums.fill(0);
    for (let device = 0; device < chosen.length; device++) {
      const at = chosen[device];
      for (let column = BAND_WEIGHT; column < ROW; column++)
        sums[ROW * this.serverOf[at] + column] += rows[ROW * at + column];
    }
    for (let server = 0; server < this.problem.serverCount; server++) {
      this.priceSum[server] = prices[bandIndex(server)] + prices[timeIndex(server)];
      this.updateServer(server);
    }
    this.examinedAt.fill(NEVER);
  }

  private updateServer(server: number): void {
    const { sums, none } = this;
    // The rise from a cost of zero, with no device moving, is the whole cost.
    this.serverCost[server] = 0;
    const cost = this.serverRise(server, none, none, none, none);
    this.serverCost[server] = cost;
    this.gap[server] = Math.max(0, cost + this.priceSum[server] - sums[ROW * server + COST_AT_PRICES]);
    this.changedAt[server] = this.moves;
  }

  /** How much a server's cost rises when two candidates join it and two leave. */
  private serverRise(server: number, join: number, joinToo: number, leave: number, leaveToo: number): number {
    const { sums } = this;
    const { rows } = this.candidates;
    const at = ROW * server;
    const in1 = ROW * join;
    const in2 = ROW * joinToo;
    const out1 = ROW * leave;
    const out2 = ROW * leaveToo;
    const bandWeight =
      sums[at + BAND_WEIGHT] +
      rows[in1 + BAND_WEIGHT] +
      rows[in2 + BAND_WEIGHT] -
      rows[out1 + BAND_WEIGHT] -
      rows[out2 + BAND_WEIGHT];
    const shareWeight =
      sums[at + SHARE_WEIGHT] +
      rows[in1 + SHARE_WEIGHT] +
      rows[in2 + SHARE_WEIGHT] -
      rows[out1 + SHARE_WEIGHT] -
      rows[out2 + SHARE_WEIGHT];
    const delayLoad =
      sums[at + DELAY_LOAD] +
      rows[in1 + DELAY_LOAD] +
      rows[in2 + DELAY_LOAD] -
      rows[out1 + DELAY_LOAD] -
      rows[out2 + DELAY_LOAD];
    const energyLoad =
      sums[at + ENERGY_LOAD] +
      rows[in1 + ENERGY_LOAD] +
      rows[in2 + ENERGY_LOAD] -
      rows[out1 + ENERGY_LOAD] -
      rows[out2 + ENERGY_LOAD];
    // Rounding can leave an emptied server with sums just below zero.
    const isUsed = shareWeight > 0 && delayLoad > 0 && energyLoad > 0;
    const timeCost = isUsed ? this.problem.serverCosts[server].sharedCost(shareWeight, delayLoad, energyLoad) : 0;
    return bandWeight * bandWeight + timeCost - this.serverCost[server];
  }

  /** How much more `next` costs than its device's present candidate, at the fitted prices. */
  private reducedCost(next: number): number {
    const { rows, device } = this.candidates;
    const to = ROW * next;
    const from = ROW * this.chosen[device[next]];
    return rows[to + FIXED_COST] + rows[to + COST_AT_PRICES] - rows[from + FIXED_COST] - rows[from + COST_AT_PRICES];
  }

  /** The rise in cost if one device takes `next`, and a partner that is on that server now takes `partnerNext`. */
  private moveCost(next: number, partnerNext: number): number {
    const { chosen, serverOf, none } = this;
    const { rows, device } = this.candidates;
    const now = chosen[device[next]];
    const partnerNow = partnerNext === none ? none : chosen[device[partnerNext]];
    const from = serverOf[now];
    const to = serverOf[next];
    const onward = partnerNext === none ? to : serverOf[partnerNext];
    let rise = this.serverRise(to, next, onward === to ? partnerNext : none, partnerNow, from === to ? now : none);
    if (from !== to) rise += this.serverRise(from, onward === from ? partnerNext : none, none, now, none);
    if (onward !== from && onward !== to) rise += this.serverRise(onward, partnerNext, none, none, none);
    return (
      rise +
      rows[ROW * next + FIXED_COST] -
      rows[ROW * now + FIXED_COST] +
      rows[ROW * partnerNext + FIXED_COST] -
      rows[ROW * partnerNow + FIXED_COST]
    );
  }

  private moveTo(next: number): void {
    const { sums, indexOnServer, movableOn } = this;
    const { rows } = this.candidates;
    const device = this.candidates.device[next];
    const now = this.chosen[device];
    const from = this.serverOf[now];
    const to = this.serverOf[next];
    for (let column = BAND_WEIGHT; column < ROW; column++) {
      sums[ROW * from + column] -= rows[ROW * now + column];
      sums[ROW * to + column] += rows[ROW * next + column];
    }
    const last = movableOn[from].pop() ?? device;
    if (last !== device) {
      movableOn[from][indexOnServer[device]] = last;
      indexOnServer[last] = indexOnServer[device];
    }
    indexOnServer[device] = movableOn[to].push(device) - 1;
    this.chosen[device] = next;
    this.moves++;
    this.updateServer(from);
    this.updateServer(to);
  }

  /** Takes improving moves until none is left. */
  descend(withPartners: boolean): void {
    for (let pass = 0, before = NEVER; pass < MOST_PASSES && this.moves !== before; pass++) {
      before = this.moves;
      for (const device of this.movable) this.takeBestMove(device, withPartners ? MOST_PARTNERS : 0);
    }
    // Moves with a partner are still to be examined.
    if (!withPartners) this.examinedAt.fill(NEVER);
  }

  private takeBestMove(device: number, mostPartners: number): void {
    const { chosen, serverOf, changedAt, gap, none } = this;
    const { first } = this.candidates;
    const from = serverOf[chosen[device]];
    const examinedAt = this.examinedAt[device];
    let least = -LEAST_MOVE_GAIN * this.serverCost[from];
    let bestNext = none;
    let bestPartnerNext = none;
    for (let next = first[device]; next < first[device + 1]; next++) {
      const to = serverOf[next];
      if (next === chosen[device] || Math.max(changedAt[from], changedAt[to]) <= examinedAt) continue;
      const lowerBound = this.reducedCost(next) - gap[from] - gap[to];
      const alone = lowerBound < least ? this.moveCost(next, none) : lowerBound;
      if (alone < least) {
        least = alone;
        bestNext = next;
        bestPartnerNext = none;
      }
      const partners = this.movableOn[to];
      for (let turn = Math.min(partners.length, mostPartners) - 1; turn >= 0; turn--) {
        const partner = partners[(next + turn) % partners.length];
        if (partner === device) continue;
        for (let partnerNext = first[partner]; partnerNext < first[partner + 1]; partnerNext++) {
          if (partnerNext === chosen[partner]) continue;
          if (lowerBound + this.reducedCost(partnerNext) - gap[serverOf[partnerNext]] >= least) continue;
          const together = this.moveCost(next, partnerNext);
          if (together < least) {
            least = together;
            bestNext = next;
            bestPartnerNext = partnerNext;
          }
        }
      }
    }
    this.examinedAt[device] = this.moves;
    if (bestNext !== none) this.moveTo(bestNext);
    if (bestPartnerNext !== none) this.moveTo(bestPartnerNext);
  }

  private randomOtherCandidate(device: number, random: Random): number {
    const { first } = this.candidates;
    const at = (first[device] + random() * (first[device + 1] - first[device] - 1)) | 0;
    return at < this.chosen[device] ? at : at + 1;
  }

  /** One sweep of simulated annealing: each device tries `tries` random moves. */
  sweep(tries: number, temperature: number, random: Random): void {
    for (const device of this.movable) this.tryRandomMoves(device, tries, temperature, random);
  }

  private tryRandomMoves(device: number, tries: number, temperature: number, random: Random): void {
    const { serverOf, gap, none } = this;
    for (let turn = 0; turn < tries; turn++) {
      const next = this.randomOtherCandidate(device, random);
      const from = serverOf[this.chosen[device]];
      const to = serverOf[next];
      const draw = random();
      const mostRise = (temperature * draw) / (ACCEPTANCE_POLE - draw);
      const partners = this.movableOn[to];
      const pick = (MOVES_PER_PAIR * partners.length * random()) | 0;
      const hasPartner = pick < partners.length && partners[pick] !== device;
      const partnerNext = hasPartner ? this.randomOtherCandidate(partners[pick], random) : none;
      let lowerBound = this.reducedCost(next) - gap[from] - gap[to];
      if (hasPartner) lowerBound += this.reducedCost(partnerNext) - gap[serverOf[partnerNext]];
      if (lowerBound >= mostRise || !(this.moveCost(next, partnerNext) < mostRise)) continue;
      this.moveTo(next);
      if (hasPartner) this.moveTo(partnerNext);
    }
  }
}
