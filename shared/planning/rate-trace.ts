// Traces of rates. Links are planned and emulated by their gain, so a rate is played as the gain that gives it.
import { clamp } from '../base/statistics.js';
import { dbmToWatts, ratioToDb } from '../base/units.js';
import { indexBefore } from './gain-trace.js';

/** A rate holds from its time to the next step's. The first step is at 0. */
export interface RateStep {
  atS: number;
  bitsPerS: number;
}

/** After `lengthS` it starts again. */
export interface RateTrace {
  lengthS: number;
  /** By server. */
  links: Map<string, RateStep[]>;
}

/** A device that has a server's whole band to itself, and sends at its top power. */
export interface Uplink {
  bandwidthHz: number;
  txPowerW: number;
  noiseDbmPerHz: number;
  /** The real rate over the Shannon rate. */
  efficiency: number;
}

/** A silence shorter than this is the gap between two bursts. A longer one is an outage. */
const SHORTEST_OUTAGE_S = 1;
const ROUNDING_S = 1e-6;

/** Shannon's formula, solved for the gain. No rate at all is the weakest gain there is. */
export function gainForRateDb(bitsPerS: number, { bandwidthHz, txPowerW, noiseDbmPerHz, efficiency }: Uplink): number {
  const signalToNoise = Math.expm1((Math.LN2 * bitsPerS) / (efficiency * bandwidthHz));
  return clamp(ratioToDb((signalToNoise * dbmToWatts(noiseDbmPerHz) * bandwidthHz) / txPowerW), -250, -0.01);
}

export function rateAt(steps: RateStep[], lengthS: number, atS: number): number {
  return steps[indexBefore(steps, lengthS > 0 ? atS % lengthS : 0)].bitsPerS;
}

/** Joins steps until each lasts `leastS`, but for the last. The whole carries as many bits as before. */
export function averaged(steps: RateStep[], lengthS: number, leastS: number): RateStep[] {
  const joined: RateStep[] = [];
  let fromS = 0;
  let bits = 0;
  for (const [index, { atS, bitsPerS }] of steps.entries()) {
    const toS = steps[index + 1]?.atS ?? lengthS;
    bits += bitsPerS * (toS - atS);
    const neededS = bits > 0 ? leastS : Math.max(leastS, SHORTEST_OUTAGE_S);
    if (toS === fromS || (toS < lengthS && toS - fromS < neededS - ROUNDING_S)) continue;
    const mean = Number((bits / (toS - fromS)).toPrecision(9));
    if (mean !== joined.at(-1)?.bitsPerS) joined.push({ atS: fromS, bitsPerS: mean });
    fromS = toS;
    bits = 0;
  }
  return joined.length > 0 ? joined : steps.slice(0, 1);
}
