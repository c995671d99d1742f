// Student's t over repetitions. Every list here has one value for each repetition.

import type { Difference, Interval } from '../../shared/api/trial-findings.js';
import { mean, sum } from '../../shared/base/statistics.js';

const CONFIDENCE = 0.95;
/** Differences this small, next to the figures themselves, are rounding. */
const ROUNDING = 1e-9;

/** P(|T| ≤ t). Whole degrees of freedom make it a finite series in θ = atan(t/√ν). */
export function probabilityWithin(t: number, degrees: number): number {
  const angle = Math.atan(Math.abs(t) / Math.sqrt(degrees));
  const cosine = Math.cos(angle);
  const isOdd = degrees % 2 === 1;
  let series = 0;
  for (let power = isOdd ? 1 : 0, term = isOdd ? cosine : 1; power <= degrees - 2; power += 2) {
    series += term;
    term *= (cosine ** 2 * (power + 1)) / (power + 2);
  }
  return Math.min(1, isOdd ? (2 / Math.PI) * (angle + Math.sin(angle) * series) : Math.sin(angle) * series);
}

const criticalTs = new Map<number, number>();

export function criticalT(degrees: number): number {
  const known = criticalTs.get(degrees);
  if (known) return known;
  let low = 1;
  let high = 13;
  while (high - low > 1e-12) {
    const middle = (low + high) / 2;
    if (probabilityWithin(middle, degrees) < CONFIDENCE) low = middle;
    else high = middle;
  }
  criticalTs.set(degrees, high);
  return high;
}

/** The covariance of two means, and so a mean's squared standard error when both lists are the same. */
function covarianceOfMeans(a: number[], b: number[]): number {
  const meanA = mean(a);
  const meanB = mean(b);
  return sum(a.map((value, index) => (value - meanA) * (b[index] - meanB))) / (a.length - 1) / a.length;
}

export function meanInterval(values: number[]): Interval {
  if (values.length < 2) return { value: values[0] ?? null, low: null, high: null };
  const value = mean(values);
  const margin = criticalT(values.length - 1) * Math.sqrt(covarianceOfMeans(values, values));
  return { value, low: value - margin, high: value + margin };
}

/** The true figure cannot lie outside these limits, so cutting the interval off there costs it no confidence. */
export function within({ value, low, high }: Interval, least: number, most = Infinity): Interval {
  return { value, low: low === null ? null : Math.max(least, low), high: high === null ? null : Math.min(most, high) };
}

/** Fieller's interval for mean(top) / mean(bottom). It excludes 0 just when the t interval of `top` does. */
function ratioInterval(top: number[], bottom: number[]): Interval {
  const meanTop = mean(top);
  const meanBottom = mean(bottom);
  const value = meanBottom > 0 ? meanTop / meanBottom : null;
  if (top.length < 2) return { value, low: null, high: null };
  const tSquared = criticalT(top.length - 1) ** 2;
  const a = meanBottom ** 2 - tSquared * covarianceOfMeans(bottom, bottom);
  const b = meanTop * meanBottom - tSquared * covarianceOfMeans(top, bottom);
  const c = meanTop ** 2 - tSquared * covarianceOfMeans(top, top);
  // When the denominator could be 0, the ratio could be anything.
  if (!(a > 0)) return { value, low: null, high: null };
  const root = Math.sqrt(Math.max(0, b ** 2 - a * c));
  return { value, low: (b - root) / a, high: (b + root) / a };
}

export function pairedDifference(pairs: { arm: number; rival: number }[]): Omit<Difference, 'verdict'> {
  const differences = pairs.map(({ arm, rival }) =>
    Math.abs(arm - rival) <= ROUNDING * Math.abs(rival) ? 0 : arm - rival,
  );
  const t = mean(differences) === 0 ? 0 : mean(differences) / Math.sqrt(covarianceOfMeans(differences, differences));
  return {
    repetitions: pairs.length,
    difference: meanInterval(differences),
    relative: within(
      ratioInterval(
        differences,
        pairs.map(({ rival }) => rival),
      ),
      -1,
    ),
    p: pairs.length < 2 ? null : 1 - probabilityWithin(t, pairs.length - 1),
  };
}
