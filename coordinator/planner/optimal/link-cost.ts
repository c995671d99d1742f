// The cost of a link as a function of its band, with the transmit power at its best. A band is a fraction of the server's.

import { dbmToWatts } from '../../../shared/base/units.js';
import { downlinkBits, NEPERS_PER_DB, uplinkBits } from '../../../shared/planning/cost.js';
import { minTxPowerOf } from '../../../shared/planning/scenario.js';
import type { Problem } from './problem.js';
import { UNSET_DOUBLE } from './storage.js';

/** The cost is flat at its minimum, so its error is about the square of this. */
const TOLERANCE = 5e-4;
/** Band and power are found by fixed-point iteration. This only guards against input for which it does not converge. */
const MOST_ITERATIONS = 60;
/** A new link's iteration starts from a guess: an SNR of about 20 dB, or failing that a tenth of the band. */
const GUESSED_NATS = 5;
const GUESSED_BAND = 0.1;
/** Below this, (1+y)·ln(1+y) − y loses its digits to cancellation, and its series is used. */
const SERIES_SNR = 1e-4;
/** Keeps `1 << halvings` a positive 32-bit integer. */
const MOST_BAND_DIVISOR = 2 ** 29;
/** A band this near to its best, as a fraction, serves the local search: the cost is off by about the square. */
const MOST_BAND_DRIFT = 0.03;
/** Below the Taylor coefficients of ln 2 / ln(1 + e⁻ˣ), 0.721 and 0.34, so that `softPlusLimit` is an upper bound. */
const SOFTPLUS_LINEAR = 0.72;
const SOFTPLUS_QUADRATIC = 0.2;

/** At least ln(1 + eˣ), and at most 0.1 above it. */
export function softPlusLimit(x: number): number {
  return Math.max(0, x) + Math.LN2 / (1 + Math.abs(x) * (SOFTPLUS_LINEAR + SOFTPLUS_QUADRATIC * Math.abs(x)));
}

/** Each link keeps the band and power at which it last settled, which start the next solve warm. */
export class LinkCosts {
  readonly band: Float64Array;
  /** Time and energy on the air at `band`. */
  readonly cost: Float64Array;
  /** Near `band` the cost is a constant plus claim²/band, so a server's band is best split in proportion to the weights. */
  readonly weight: Float64Array;
  /** The multiplier on Σ band ≤ 1 in the last `allocate`. */
  price = UNSET_DOUBLE;

  private readonly problem: Problem;
  private readonly energyRate: number;
  private readonly powerW: Float64Array;
  private nextPowerW = UNSET_DOUBLE;
  /** Over the whole band. Zero until the link is first used. */
  private readonly snrPerW: Float64Array;
  /** Seconds of uplink on the whole band at one nat per second and hertz. */
  private readonly uplinkS: Float64Array;
  private readonly downlinkCost: Float64Array;

  private readonly airSecondCost: Float64Array;
  private readonly minPowerW: Float64Array;
  private readonly maxPowerW: Float64Array;
  private readonly uplinkNats: Float64Array;
  private readonly downlinkNats: Float64Array;
  private readonly bandwidthHz: Float64Array;
  private readonly noiseW: Float64Array;
  private readonly serverPowerW: Float64Array;
  private readonly logNoiseW: Float64Array;
  private readonly logServerPowerW: Float64Array;
  private readonly logMaxPowerW: Float64Array;

  constructor(problem: Problem) {
    const { scenario, deviceCount } = problem;
    const perLink = (): Float64Array => new Float64Array(problem.linkServer.length);
    const perDevice = (): Float64Array => new Float64Array(deviceCount);
    const isPaper = scenario.costModel === 'paper';
    this.problem = problem;
    this.energyRate = problem.rates.energy;
    this.band = perLink();
    this.cost = perLink();
    this.weight = perLink();
    this.powerW = perLink();
    this.snrPerW = perLink();
    this.uplinkS = perLink();
    this.downlinkCost = perLink();
    this.airSecondCost = isPaper ? perDevice() : problem.secondCost;
    this.minPowerW = perDevice();
    this.maxPowerW = perDevice();
    this.logMaxPowerW = perDevice();
    this.uplinkNats = perDevice();
    this.downlinkNats = perDevice();
    this.bandwidthHz = new Float64Array(scenario.servers.map(({ bandwidthHz }) => bandwidthHz));
    this.noiseW = this.bandwidthHz.map((hz) => hz * dbmToWatts(scenario.noiseDbmPerHz));
    this.serverPowerW = new Float64Array(scenario.servers.map(({ txPowerW }) => (isPaper ? 0 : (txPowerW ?? 0))));
    for (let device = 0; device < deviceCount; device++) this.readDevice(device);
    this.logNoiseW = this.noiseW.map(Math.log);
    this.logServerPowerW = this.serverPowerW.map(Math.log);
  }

  private readDevice(device: number): void {
    const spec = this.problem.specOf(device);
    const { model } = this.problem.scenario;
    const cut = this.problem.lowCut[device];
    this.minPowerW[device] = minTxPowerOf(spec);
    this.maxPowerW[device] = spec.maxTxPowerW;
    this.logMaxPowerW[device] = Math.log(spec.maxTxPowerW);
    this.uplinkNats[device] = (uplinkBits(model, spec, cut) * Math.LN2) / (spec.uplinkEfficiency ?? 1);
    this.downlinkNats[device] = (downlinkBits(model, spec, cut) * Math.LN2) / (spec.downlinkEfficiency ?? 1);
  }

  private prepare(device: number, link: number, price: number): void {
    const server = this.problem.linkServer[link];
    const snrPerW = Math.exp(this.problem.linkGainDb[link] * NEPERS_PER_DB) / this.noiseW[server];
    const downlinkSnr = snrPerW * this.serverPowerW[server];
    this.snrPerW[link] = snrPerW;
    this.uplinkS[link] = this.uplinkNats[device] / this.bandwidthHz[server];
    if (downlinkSnr > 0)
      this.downlinkCost[link] =
        (this.airSecondCost[device] * this.downlinkNats[device]) / (this.bandwidthHz[server] * Math.log1p(downlinkSnr));
    this.powerW[link] = this.airSecondCost[device] > 0 ? this.maxPowerW[device] : this.minPowerW[device];
    // A first guess, as if the uplink were as good as the downlink where there is one.
    const wholeBandCost =
      2 * this.downlinkCost[link] || (this.airSecondCost[device] * this.uplinkS[link]) / GUESSED_NATS;
    this.band[link] = Math.min(1, Math.sqrt(wholeBandCost / price)) || GUESSED_BAND;
  }

  /** Sets the cost and weight at the link's present band and power, and finds a better power. */
  private updateCost(device: number, link: number): void {
    const band = this.band[link];
    const secondCost = this.airSecondCost[device];
    const snrPerW = this.snrPerW[link] / band;
    const snr = snrPerW * this.powerW[link];
    const nats = Math.log1p(snr);
    // (1+y)·ln(1+y) − y: the rate's slope in the band, times 1+y.
    const bandGain = snr < SERIES_SNR ? snr * snr * (0.5 - snr / 6) : (1 + snr) * nats - snr;
    const uplinkCost = ((secondCost + this.energyRate * this.powerW[link]) * this.uplinkS[link]) / nats;
    this.cost[link] = (uplinkCost + this.downlinkCost[link]) / band;
    this.weight[link] = Math.sqrt((uplinkCost * bandGain) / ((1 + snr) * nats) + this.downlinkCost[link]);
    // A Newton step towards bandGain = θ·g/(ω_e·N0·b), kept under a limit that the root never exceeds.
    const wanted = (secondCost * snrPerW) / this.energyRate;
    const nextSnr = Math.min(snr + (wanted - bandGain) / nats, wanted + Math.sqrt(2 * wanted));
    this.nextPowerW = Math.min(this.maxPowerW[device], Math.max(this.minPowerW[device], nextSnr / snrPerW));
  }

  private isPowerSettled(link: number): boolean {
    return Math.abs(this.nextPowerW - this.powerW[link]) <= TOLERANCE * this.nextPowerW;
  }

  /**
   * A lower bound on `costAtPrice` that takes no logarithm, and is tightest near `ceiling`. Take any band β: a wider
   * one has a lower signal to noise ratio than β has at full power, and a narrower one is slower than β.
   */
  lowerBound(device: number, link: number, price: number, ceiling: number): number {
    const server = this.problem.linkServer[link];
    // β = 2^−halvings, just under ceiling/(4·price): half of what a link that costs `ceiling` would buy.
    const halvings = 32 - Math.clz32(Math.min(MOST_BAND_DIVISOR, (4 * price) / ceiling));
    const logSnrPerW = this.problem.linkGainDb[link] * NEPERS_PER_DB - this.logNoiseW[server];
    let seconds = this.uplinkNats[device] / softPlusLimit(logSnrPerW + this.logMaxPowerW[device] + halvings * Math.LN2);
    if (this.serverPowerW[server] > 0)
      seconds += this.downlinkNats[device] / softPlusLimit(logSnrPerW + this.logServerPowerW[server]);
    const wholeBandCost = (this.airSecondCost[device] * seconds) / this.bandwidthHz[server];
    return Math.min(wholeBandCost * (1 << halvings), 2 * Math.sqrt(wholeBandCost * price));
  }

  /** The least that a link costs, its band included, when the whole band costs `price`. */
  costAtPrice(device: number, link: number, price: number): number {
    const rootPrice = Math.sqrt(price);
    if (this.snrPerW[link] === 0) this.prepare(device, link, price);
    else this.band[link] = Math.min(1, this.weight[link] / rootPrice);
    for (let iteration = 0; ; iteration++) {
      this.updateCost(device, link);
      const band = Math.min(1, this.weight[link] / rootPrice);
      const isSettled = Math.abs(band - this.band[link]) <= TOLERANCE * band && this.isPowerSettled(link);
      if (isSettled || iteration === MOST_ITERATIONS) return this.cost[link] + price * this.band[link];
      this.band[link] = band;
      this.powerW[link] = this.nextPowerW;
    }
  }

  /** Brings a link's band, cost and weight near to those at `price`. */
  approximate(device: number, link: number, price: number): void {
    const drift = Math.min(1, this.weight[link] / Math.sqrt(price)) / this.band[link];
    if (!(drift > 1 - MOST_BAND_DRIFT && drift < 1 + MOST_BAND_DRIFT)) this.costAtPrice(device, link, price);
  }

  /** Splits one server's band among its devices, and returns their cost. */
  allocate(devices: number[], links: Int32Array): number {
    let totalWeight = 0;
    for (let at = 0; at < devices.length; at++) {
      const link = links[devices[at]];
      if (this.snrPerW[link] === 0) {
        this.prepare(devices[at], link, Infinity);
        this.updateCost(devices[at], link);
      }
      totalWeight += this.weight[link];
    }
    for (let iteration = 0; ; iteration++) {
      let cost = 0;
      let nextTotalWeight = 0;
      let isSettled = true;
      for (let at = 0; at < devices.length; at++) {
        const link = links[devices[at]];
        const weight = this.weight[link];
        this.band[link] = weight / totalWeight;
        this.updateCost(devices[at], link);
        isSettled &&= Math.abs(this.weight[link] - weight) <= TOLERANCE * weight && this.isPowerSettled(link);
        this.powerW[link] = this.nextPowerW;
        cost += this.cost[link];
        nextTotalWeight += this.weight[link];
      }
      totalWeight = nextTotalWeight;
      this.price = totalWeight * totalWeight;
      if (isSettled || iteration === MOST_ITERATIONS) return cost;
    }
  }

  txPowerW(link: number): number {
    return this.powerW[link];
  }
}
