// Mahimahi's link traces: each line is a millisecond at which one packet may pass, and the last ends the trace.
import { InputError } from '../base/errors.js';
import type { RateStep } from '../planning/rate-trace.js';

const PACKET_BITS = 8 * 1500;
const BIN_MS = 100;
const LONGEST_MS = 24 * 3600 * 1000;

/** A CSV file has headings or several columns. */
export const isMahimahi = (text: string): boolean =>
  /^\s*\d+[ \t]*(\n\s*\d+[ \t]*(\n|$)|\s*$)/.test(text.slice(0, 200));

export function parseMahimahi(text: string, what: string): { lengthS: number; steps: RateStep[] } {
  const packets: number[] = [];
  let lastMs = 0;
  for (let from = 0, line = 1; from < text.length; line++) {
    const to = text.indexOf('\n', from) + 1 || text.length;
    const cell = text.slice(from, to).trim();
    from = to;
    if (cell === '') continue;
    const refuse = (cause: string): InputError =>
      new InputError(
        `${what}, line ${line}: ${cause}. A Mahimahi trace lists milliseconds from its start, in order; any other needs a header row.`,
      );
    if (!/^\d+$/.test(cell)) throw refuse(`${JSON.stringify(cell.slice(0, 40))} is not a whole number`);
    if (Number(cell) < lastMs) throw refuse(`${Number(cell)} comes after ${lastMs}`);
    lastMs = Number(cell);
    if (lastMs > LONGEST_MS) throw refuse('this is past the limit of a day');
    // A packet at 100 ms was earned in the 100 ms before.
    const bin = Math.max(0, Math.ceil(lastMs / BIN_MS) - 1);
    while (packets.length <= bin) packets.push(0);
    packets[bin]++;
  }
  if (lastMs === 0) throw new InputError(`${what} lasts no time. End a Mahimahi trace with a time above 0.`);
  // A last bin of a few milliseconds would give a wild rate.
  if (lastMs % BIN_MS > 0 && packets.length > 1) packets[packets.length - 2] += packets.pop() ?? 0;
  const steps = packets.map((count, bin) => {
    const lengthMs = bin < packets.length - 1 ? BIN_MS : lastMs - bin * BIN_MS;
    return { atS: (bin * BIN_MS) / 1000, bitsPerS: (1000 * PACKET_BITS * count) / lengthMs };
  });
  return { lengthS: lastMs / 1000, steps };
}
