import type { GainTrace } from './emulation.js';
import type { GainsDb } from './quantities.js';

/** The last point at or before `atS`, or the first point. */
export function indexBefore(trace: readonly { atS: number }[], atS: number): number {
  let low = 0;
  let high = trace.length - 1;
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (trace[middle].atS <= atS) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** The gains at a time, for points in order of time. A link that the next point leaves out holds until then. */
export function gainsAt(trace: GainTrace, seconds: number): GainsDb {
  const lengthS = trace[trace.length - 1].atS;
  const atS = seconds > lengthS && lengthS > 0 ? seconds % lengthS : seconds;
  const index = indexBefore(trace, atS);
  const from = trace[index];
  const to = trace.at(index + 1);
  if (!to || atS <= from.atS) return { ...from.gainsDb };
  const fraction = (atS - from.atS) / (to.atS - from.atS);
  return Object.fromEntries(
    Object.entries(from.gainsDb).map(([server, gainDb]) => [
      server,
      Object.hasOwn(to.gainsDb, server) ? gainDb + fraction * (to.gainsDb[server] - gainDb) : gainDb,
    ]),
  );
}
