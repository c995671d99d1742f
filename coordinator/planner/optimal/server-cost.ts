// The cost of the work that devices leave to a server, as a function of their shares and its clock.
//
//   weightedFlops  θ·w: what a second of delay costs a device, times the FLOPs that it leaves to the server
//   delayLoad      Σ weightedFlops/share. Times the seconds per FLOP, it is the cost of delay.
//   energyLoad     Σ FLOPs, each times share² under `paper`. Times the energy cost per FLOP, it is the cost of energy.
//   clock          the index of a level, or hertz where the server has a range. `clockHz` converts it.

import { clamp } from '../../../shared/base/statistics.js';
import type { UsableClocks } from '../../../shared/planning/clocks.js';
import { busyPowerW, dynamicPowerW, flopsPerS } from '../../../shared/planning/cost.js';
import type { Server } from '../../../shared/planning/scenario.js';
import { UNSET_DOUBLE } from './storage.js';

/** With a cost of time/share + price·share, the best share goes with 1/√price. */
const SQUARE_ROOT_ELASTICITY = 0.5;
// Newton's method converges quadratically, so after a relative step this small the error is about its square. The
// limits on iterations only guard against input for which it does not converge.
const CLOCK_TOLERANCE = 1e-3;
const MOST_CLOCK_ITERATIONS = 100;
const SLICE_TOLERANCE = 1e-4;
const MOST_SLICE_ITERATIONS = 20;
/** How near to 1 the shares of a full server must add up. It is tight, since these shares go into the plan. */
const LOAD_TOLERANCE = 1e-9;
const MOST_PRICE_ITERATIONS = 50;
/** Stands for zero, as a fraction of the highest price, on a server with time to spare. `bestSlice` divides by it. */
const SPARE_TIME_PRICE = 1e-30;

/** The work that a server's devices leave to it. `shares` is filled in by `allocate`. */
export interface Workloads {
  count: number;
  weightedFlops: Float64Array;
  flops: Float64Array;
  shares: Float64Array;
}

/** Methods return a cost and leave what else they chose in fields: they run millions of times and must not allocate. */
export abstract class ServerCost {
  /** The clocks open to choice. Branching narrows them. */
  lowClock = UNSET_DOUBLE;
  highClock = UNSET_DOUBLE;
  /** What the last call chose. */
  clock = UNSET_DOUBLE;
  share = UNSET_DOUBLE;
  /** −d ln share / d ln price */
  elasticity = UNSET_DOUBLE;
  /** The multiplier on Σ share ≤ 1 in the last `allocate`. */
  price = UNSET_DOUBLE;
  /** The least distance between two clocks. */
  abstract readonly clockStep: number;

  /** The least time and the least energy cost of a FLOP, at any clock. */
  protected leastSeconds = UNSET_DOUBLE;
  protected leastEnergy = UNSET_DOUBLE;

  abstract clockHz(clock: number): number;

  /** A quick lower bound on `costAtPrice`. */
  lowerBound(weightedFlops: number, flops: number, price: number): number {
    return 2 * Math.sqrt(weightedFlops * this.leastSeconds * price) + flops * this.leastEnergy;
  }

  /** The cost of these loads at a given clock. */
  abstract costAtClock(clock: number, delayLoad: number, energyLoad: number): number;

  /** The least that one device pays, its time included, when it may pick its own share and clock. Concave in work. */
  abstract costAtPrice(weightedFlops: number, flops: number, price: number): number;

  /** The cost at the best clock when shares are in proportion to weights. The loads take each weight for the share. */
  abstract sharedCost(totalWeight: number, delayLoad: number, energyLoad: number): number;

  /** The share of the device last priced, up to a factor common to the server. */
  shareWeight(weightedFlops: number): number {
    return Math.sqrt(weightedFlops);
  }

  /** One device's term of the energy load. */
  energyLoad(flops: number, _weight: number): number {
    return flops;
  }

  /** The best clock and shares for these workloads. */
  allocate({ count, weightedFlops, flops, shares }: Workloads): number {
    let totalWeight = 0;
    let energyLoad = 0;
    for (let at = 0; at < count; at++) {
      shares[at] = Math.sqrt(weightedFlops[at]);
      totalWeight += shares[at];
      energyLoad += flops[at];
    }
    for (let at = 0; at < count; at++) shares[at] /= totalWeight;
    const cost = this.sharedCost(totalWeight, totalWeight, energyLoad);
    this.price = this.costAtClock(this.clock, totalWeight * totalWeight, 0);
    return cost;
  }
}

interface Level {
  clockHz: number;
  seconds: number;
  energy: number;
}

/** One clock from a list, shared in time. */
class ClockLevelsCost extends ServerCost {
  readonly clockStep = 1;
  private readonly clocksHz: number[];
  protected readonly seconds: Float64Array;
  protected readonly energy: Float64Array;
  private readonly rootSeconds: Float64Array;

  constructor(levels: Level[]) {
    super();
    // A level that is slower than another and no thriftier is never worth choosing.
    const useful: Level[] = [];
    for (const level of levels.toSorted((a, b) => a.seconds - b.seconds || a.energy - b.energy))
      if (level.energy < (useful[0]?.energy ?? Infinity)) useful.unshift(level);
    this.clocksHz = useful.map(({ clockHz }) => clockHz);
    this.seconds = new Float64Array(useful.map(({ seconds }) => seconds));
    this.energy = new Float64Array(useful.map(({ energy }) => energy));
    this.rootSeconds = this.seconds.map(Math.sqrt);
    this.lowClock = 0;
    this.highClock = useful.length - 1;
    this.leastSeconds = this.seconds[this.highClock];
    this.leastEnergy = this.energy[0];
  }

  clockHz(clock: number): number {
    return this.clocksHz[clock];
  }

  costAtPrice(weightedFlops: number, flops: number, price: number): number {
    const shareScale = Math.sqrt(weightedFlops / price);
    let least = Infinity;
    for (let clock = this.highClock | 0; clock >= this.lowClock; clock--) {
      const share = shareScale * this.rootSeconds[clock];
      const cost =
        (share < 1 ? 2 * share * price : weightedFlops * this.seconds[clock] + price) + flops * this.energy[clock];
      if (cost < least) {
        least = cost;
        this.clock = clock;
        this.share = Math.min(share, 1);
      }
    }
    this.elasticity = this.share < 1 ? SQUARE_ROOT_ELASTICITY : 0;
    return least;
  }

  sharedCost(totalWeight: number, delayLoad: number, energyLoad: number): number {
    let least = Infinity;
    for (let clock = this.highClock | 0; clock >= this.lowClock; clock--) {
      const cost = totalWeight * delayLoad * this.seconds[clock] + energyLoad * this.energy[clock];
      if (cost < least) {
        least = cost;
        this.clock = clock;
      }
    }
    return least;
  }

  costAtClock(clock: number, delayLoad: number, energyLoad: number): number {
    return delayLoad * this.seconds[clock] + energyLoad * this.energy[clock];
  }
}

/** One clock from a range, shared in time. A FLOP costs `idle / F + dynamic · F²` in energy. */
class ClockRangeCost extends ServerCost {
  readonly clockStep = 0;
  private readonly cyclesPerFlop: number;
  private readonly idle: number;
  private readonly dynamic: number;

  constructor(server: Server, { lowHz, highHz }: UsableClocks, energyRate: number) {
    super();
    this.cyclesPerFlop = 1 / (server.cores * server.flopsPerCycle);
    this.idle = energyRate * server.idlePowerW * this.cyclesPerFlop;
    this.dynamic = energyRate * server.kappa * this.cyclesPerFlop;
    this.lowClock = lowHz;
    this.highClock = highHz;
    this.leastSeconds = this.cyclesPerFlop / highHz;
    this.leastEnergy = this.sharedCost(0, 0, 1);
  }

  clockHz(clock: number): number {
    return clock;
  }

  costAtPrice(weightedFlops: number, flops: number, price: number): number {
    // With the best share put in, the clock solves 2·dynamic·F³ = idle + delayTerm·√F. Newton's method descends on u = √F.
    const delayTerm = Math.sqrt(weightedFlops * price * this.cyclesPerFlop) / flops;
    const lowest = Math.sqrt(this.lowClock);
    let root = Math.sqrt(this.highClock);
    for (let iteration = 0; iteration < MOST_CLOCK_ITERATIONS; iteration++) {
      const square = root * root;
      const slope = 2 * this.dynamic * square * square * root;
      const step = ((slope - delayTerm) * root - this.idle) / (6 * slope - delayTerm);
      if (slope * root <= this.idle + delayTerm * root) break;
      root = Math.max(lowest, root - step);
      if (root === lowest || step < CLOCK_TOLERANCE * root) break;
    }
    const clockHz = root * root;
    const share = Math.sqrt((weightedFlops * this.cyclesPerFlop) / price) / root;
    this.share = Math.min(share, 1);
    this.elasticity = share < 1 ? SQUARE_ROOT_ELASTICITY : 0;
    if (share >= 1) return this.sharedCost(1, weightedFlops, flops) + price;
    this.clock = clockHz;
    return 2 * share * price + flops * (this.idle / clockHz + this.dynamic * clockHz * clockHz);
  }

  sharedCost(totalWeight: number, delayLoad: number, energyLoad: number): number {
    const slow = totalWeight * delayLoad * this.cyclesPerFlop + energyLoad * this.idle;
    const fast = energyLoad * this.dynamic;
    const top = this.highClock;
    const clockHz = slow >= 2 * fast * top * top * top ? top : Math.max(this.lowClock, Math.cbrt(slow / (2 * fast)));
    this.clock = clockHz;
    return slow / clockHz + fast * clockHz * clockHz;
  }

  costAtClock(clock: number, delayLoad: number, energyLoad: number): number {
    return (
      (delayLoad * this.cyclesPerFlop + energyLoad * this.idle) / clock + energyLoad * this.dynamic * clock * clock
    );
  }
}

/** The share x that minimises `time / x + energy · x² + price · x`. It may exceed 1. */
function bestSlice(time: number, energy: number, price: number): number {
  let share = Math.min(Math.sqrt(time / price), Math.cbrt(time / (2 * energy)));
  for (let iteration = 0; iteration < MOST_SLICE_ITERATIONS; iteration++) {
    const step = ((price + 2 * energy * share) * share - time / share) / (2 * price + 6 * energy * share);
    share -= step;
    if (!(step > SLICE_TOLERANCE * share)) break;
  }
  return share;
}

/** The paper's server, which clocks each device's slice apart: energy goes with the square of the share. */
class ClockPerSliceCost extends ClockLevelsCost {
  protected override leastEnergy = 0;

  override costAtPrice(weightedFlops: number, flops: number, price: number): number {
    let least = Infinity;
    for (let clock = this.highClock | 0; clock >= this.lowClock; clock--) {
      const time = weightedFlops * this.seconds[clock];
      const energy = flops * this.energy[clock];
      const share = time >= price + 2 * energy ? 1 : bestSlice(time, energy, price);
      const cost = time / share + (energy * share + price) * share;
      if (cost < least) {
        least = cost;
        this.clock = clock;
        this.share = share;
        this.elasticity = share < 1 ? price / (2 * price + 6 * energy * share) : 0;
      }
    }
    return least;
  }

  override sharedCost(totalWeight: number, delayLoad: number, energyLoad: number): number {
    let least = Infinity;
    for (let clock = this.highClock | 0; clock >= this.lowClock; clock--) {
      const time = delayLoad * this.seconds[clock];
      const energy = energyLoad * this.energy[clock];
      const isFull = time * totalWeight * totalWeight * totalWeight >= 2 * energy;
      const factor = isFull ? 1 / totalWeight : Math.cbrt(time / (2 * energy));
      const cost = time / factor + energy * factor * factor;
      if (cost < least) {
        least = cost;
        this.clock = clock;
      }
    }
    return least;
  }

  override shareWeight(): number {
    return this.share;
  }

  override energyLoad(flops: number, weight: number): number {
    return flops * weight * weight;
  }

  override allocate(workloads: Workloads): number {
    let best = this.highClock;
    let least = Infinity;
    if (this.lowClock < this.highClock)
      for (let clock = this.highClock; clock >= this.lowClock; clock--) {
        const cost = this.allocateAt(clock, workloads);
        if (cost < least) {
          least = cost;
          best = clock;
        }
      }
    return this.allocateAt(best, workloads);
  }

  private allocateAt(clock: number, { count, weightedFlops, flops, shares }: Workloads): number {
    const seconds = this.seconds[clock];
    const energy = this.energy[clock];
    let totalWeight = 0;
    for (let at = 0; at < count; at++) totalWeight += Math.sqrt(weightedFlops[at] * seconds);
    // The price that would clear the server if energy were free is an upper limit; 1/load² is nearly linear below it.
    const highest = totalWeight * totalWeight;
    let price = highest;
    let load = 0;
    for (let iteration = 0; iteration < MOST_PRICE_ITERATIONS; iteration++) {
      let slope = 0;
      load = 0;
      for (let at = 0; at < count; at++) {
        shares[at] = bestSlice(weightedFlops[at] * seconds, flops[at] * energy, price);
        load += shares[at];
        slope += shares[at] / (2 * price + 6 * flops[at] * energy * shares[at]);
      }
      const next = clamp(price + (load * (load * load - 1)) / (2 * slope), SPARE_TIME_PRICE * highest, highest);
      if (Math.abs(load - 1) < LOAD_TOLERANCE || next === price) break;
      price = next;
    }
    let cost = 0;
    for (let at = 0; at < count; at++) {
      shares[at] /= Math.max(1, load);
      cost += (weightedFlops[at] * seconds) / shares[at] + flops[at] * energy * shares[at] * shares[at];
    }
    this.clock = clock;
    this.price = price;
    return cost;
  }
}

export function serverCostOf(server: Server, clocks: UsableClocks, energyRate: number, isPaper: boolean): ServerCost {
  if (!isPaper && !clocks.levelsHz) return new ClockRangeCost(server, clocks, energyRate);
  // Under the paper's cubic law only the slice's clock x·F matters, so the top clock leaves every choice open.
  const levelsHz = clocks.levelsHz && (!isPaper || server.clockTable) ? clocks.levelsHz : [clocks.highHz];
  const levels = levelsHz.map((clockHz) => {
    const seconds = 1 / flopsPerS(server, clockHz);
    const powerW = isPaper ? dynamicPowerW(server, clockHz) : busyPowerW(server, clockHz);
    return { clockHz, seconds, energy: energyRate * powerW * seconds };
  });
  return isPaper ? new ClockPerSliceCost(levels) : new ClockLevelsCost(levels);
}
