// What one device may choose under `queued`, and what each choice costs before any other device gets in its way.
// Devices, servers and links are numbered as in `Problem`, and costs are in its unit.
import { clamp } from '../../../shared/base/statistics.js';
import { usableClocks } from '../../../shared/planning/clocks.js';
import { predictLocalStep } from '../../../shared/planning/cost.js';
import { minTxPowerOf } from '../../../shared/planning/scenario.js';
import { allows } from '../method/allowed.js';
import { localClockHz } from '../method/local.js';
import type { Problem } from '../optimal/problem.js';
import { fixedS } from './cell-simulation.js';
import { ClockLadder } from './clock-ladder.js';
import { type LinkTiming, linkTiming } from './link-timing.js';

/** The `server` and `link` of a `local` device. */
export const NOWHERE = -1;
/** Newton's method for a transmit power starts above its root, and is this near after so many steps. */
const POWER_ITERATIONS = 6;
/** When a band is the bottleneck, about this part of the cell is sending at once. */
const SENDING_FRACTION = 1 / 3;

/** One way to use a link: to send activations or tokens, at one power. */
export interface Route {
  device: number;
  link: number;
  server: number;
  lowCut: number;
  highCut: number;
  timing: LinkTiming;
  txPowerW: number;
  /** The step's time on the link: what it shares with no one, and each direction of the radio on the whole band. */
  fixedS: number;
  upS: number;
  downS: number;
  /** How long it takes up the whole band among many senders, each of whom has a narrower band with less noise. */
  crowdedUpS: number;
}

export interface Choice {
  route: Route;
  cut: number;
  /** On the device's `ClockLadder`. */
  level: number;
  localS: number;
  serverFlops: number;
  /** Local energy, stability and any switching cost. For a `local` device, everything. */
  ownCost: number;
  /** Corrections to the claims that the cell's model gives it: a part of its step, and a factor. */
  correction: { graceShift: number; claimFactor: number };
}

const UNCORRECTED = { graceShift: 0, claimFactor: 1 };

/** Written out, since V8 gives a spread copy another shape, and the model's compiled code knows only one. */
export function withCorrection(choice: Choice, change: Partial<Choice['correction']>): Choice {
  const { route, cut, level, localS, serverFlops, ownCost, correction } = choice;
  return { route, cut, level, localS, serverFlops, ownCost, correction: { ...correction, ...change } };
}

/** Where each device was in the previous plan, and what it costs to be anywhere else. */
export interface Switching {
  servers: Int32Array;
  cuts: Int32Array;
  costs: Float64Array;
}

/** The power at which a second and the energy spent in it cost least for each bit. */
function bestTxPowerW(snrPerW: number, secondW: number): number {
  const wanted = secondW * snrPerW;
  let snr = wanted + Math.sqrt(2 * wanted);
  if (wanted > 1e-6)
    for (let iteration = 0; iteration < POWER_ITERATIONS; iteration++) snr = (wanted + snr) / Math.log1p(snr) - 1;
  return snr / snrPerW;
}

const NO_TIMING: LinkTiming = { roundTripS: 0, measuredUpS: 0, measuredDownS: 0, upNatS: 0, snrPerW: 0, downS: 0 };

export class Choices {
  readonly problem: Problem;
  readonly deviceClocks: ClockLadder[];
  readonly serverClocks: ClockLadder[];
  /** The step that each device is planned to stay under, and what each second over it costs. See `delay-limits.ts`. */
  readonly limitS: Float64Array;
  readonly lateCost: Float64Array;
  /** The limit as the cell's model must see it for the played step to keep it. */
  readonly modelLimitS: Float64Array;
  switching: Switching | undefined;

  private readonly routes = new Map<number, Route[]>();
  private readonly crowding: number;

  constructor(problem: Problem) {
    const { deviceCount, scenario, open } = problem;
    const stopped = { levelsHz: undefined, lowHz: 1, highHz: 1 };
    this.problem = problem;
    this.deviceClocks = Array.from({ length: deviceCount }, (_, device) => {
      const spec = problem.specOf(device);
      return new ClockLadder(spec, usableClocks(spec) ?? stopped);
    });
    this.serverClocks = scenario.servers.map((spec) => new ClockLadder(spec, usableClocks(spec) ?? stopped));
    this.limitS = new Float64Array(deviceCount).fill(Infinity);
    this.modelLimitS = this.limitS.slice();
    this.lateCost = new Float64Array(deviceCount);
    this.crowding = Math.max(1, (SENDING_FRACTION * deviceCount) / open.size);
  }

  /** The first is the one that `field` would take. */
  routesOn(device: number, link: number): Route[] {
    let routes = this.routes.get(link);
    if (!routes) {
      const { lowCut, highCut } = this.problem;
      routes = this.routesAtCuts(device, link, lowCut[device], highCut[device]);
      if (lowCut[device] > 0 && allows(this.problem.specOf(device), 'server'))
        routes.push(...this.routesAtCuts(device, link, 0, 0));
      this.routes.set(link, routes);
    }
    return routes;
  }

  private routesAtCuts(device: number, link: number, lowCut: number, highCut: number): Route[] {
    const { scenario, linkServer, secondCost, rates } = this.problem;
    const spec = this.problem.specOf(device);
    const server = linkServer[link];
    const timing = linkTiming(scenario, spec, scenario.servers[server], lowCut);
    const { upNatS, snrPerW, downS } = timing;
    const atPower = (txPowerW: number): Route => ({
      device,
      link,
      server,
      lowCut,
      highCut,
      timing,
      txPowerW,
      fixedS: fixedS(timing),
      upS: upNatS / Math.log1p(snrPerW * txPowerW),
      downS,
      crowdedUpS: upNatS / Math.log1p(snrPerW * txPowerW * this.crowding),
    });
    // A measured rate says nothing of how the link would do on less power.
    if (upNatS === 0) return [atPower(spec.maxTxPowerW)];
    const bestW = clamp(bestTxPowerW(snrPerW, secondCost[device] / rates.energy), minTxPowerOf(spec), spec.maxTxPowerW);
    const mayHurry = spec.maxDelayS !== undefined && bestW < spec.maxTxPowerW;
    const powersW = mayHurry ? [bestW, Math.sqrt(bestW * spec.maxTxPowerW), spec.maxTxPowerW] : [bestW];
    return powersW.map(atPower);
  }

  switchingCost(device: number, server: number, cut: number): number {
    const { switching } = this;
    return !switching || (switching.servers[device] === server && switching.cuts[device] === cut)
      ? 0
      : switching.costs[device];
  }

  choose(route: Route, cut: number, level: number): Choice {
    const { problem } = this;
    const { device } = route;
    const clocks = this.deviceClocks[device];
    const localS = (cut * problem.layerFlops[device]) / clocks.flopsPerS(level);
    return {
      route,
      cut,
      level,
      localS,
      serverFlops: problem.serverFlops(device, cut),
      ownCost:
        problem.rates.energy * clocks.dynamicPowerW(level) * localS +
        problem.stabilityCostAt(device, cut) +
        this.switchingCost(device, route.server, cut),
      correction: UNCORRECTED,
    };
  }

  /** The choice nearest to a setting, which may come from an earlier scenario. */
  nearest(device: number, link: number, layers: number, clockHz: number): Choice {
    const routes = this.routesOn(device, link);
    const route = routes.find(({ highCut }) => (highCut === 0) === (layers === 0)) ?? routes[0];
    const cut = clamp(layers, route.lowCut, route.highCut);
    return this.choose(route, cut, this.deviceClocks[device].nearestLevel(clockHz));
  }

  /** Undefined where the device may not be `local`, or is pinned to a server or a cut, which it can have. */
  local(device: number): Choice | undefined {
    const { scenario, rates, layers } = this.problem;
    const spec = this.problem.specOf(device);
    if (!allows(spec, 'local') || spec.pin?.server !== undefined || spec.pin?.layers !== undefined) return undefined;
    const { delayS, energyJ, stability } = predictLocalStep(scenario, spec, localClockHz(scenario, rates, spec));
    const lateS = Math.max(0, delayS - Math.max(this.limitS[device], spec.maxDelayS ?? 0));
    return {
      route: {
        device,
        link: NOWHERE,
        server: NOWHERE,
        lowCut: layers,
        highCut: layers,
        timing: NO_TIMING,
        txPowerW: 0,
        fixedS: 0,
        upS: 0,
        downS: 0,
        crowdedUpS: 0,
      },
      cut: layers,
      level: 0,
      localS: delayS,
      serverFlops: 0,
      ownCost:
        rates.delay * delayS +
        rates.energy * energyJ +
        rates.stability * stability +
        this.lateCost[device] * lateS +
        this.switchingCost(device, NOWHERE, layers),
      correction: UNCORRECTED,
    };
  }
}
