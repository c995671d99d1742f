// Where each row lies in a run of tokens. A row of `tokens` inputs spans one token more: its last label.
import { InputError } from '../../../shared/base/errors.js';
import { formatCount } from '../../../shared/base/units.js';
import { nameOf } from './data-file.js';
import { firstAt } from './summary.js';
import { placeOfSegment, segmentsOf, type TokenRun } from './token-run.js';

/** Tokens `from` up to `to`. */
export interface Row {
  from: number;
  to: number;
  /** Absent where all the data is text. */
  segment?: number;
}

export interface Rows {
  count: number;
  at(index: number): Row;
}

/** Records that are longer than a row. */
export interface Overflow {
  /** Kept up to the end of the row. */
  cutRecords: number;
  cutTokens: number;
  /** Left out, since their first answer begins past the end of the row. */
  droppedRecords: number;
}

export interface RowSplit {
  training: Rows;
  heldOut: Rows;
  overflow: Overflow;
  warnings: string[];
}

/** One input and its label. */
const LEAST_TOKENS = 2;

/** 0 where all the data is text. */
export function longestRecord(run: TokenRun): number {
  let longest = 0;
  for (const { length, firstCounted } of segmentsOf(run)) if (firstCounted > 0) longest = Math.max(longest, length);
  return longest;
}

function textRows(from: number, to: number, tokens: number): Rows {
  return {
    count: Math.ceil(Math.max(0, to - from - 1) / tokens),
    at: (index) => ({ from: from + index * tokens, to: Math.min(to, from + (index + 1) * tokens + 1) }),
  };
}

/** The last tokens are held out. */
export function splitText({ length }: TokenRun, tokens: number, heldOut: number, what: string): RowSplit {
  const end = length - (heldOut > 0 ? Math.max(LEAST_TOKENS, Math.round(length * heldOut)) : 0);
  if (end < LEAST_TOKENS)
    throw new InputError(`${what} has only ${length} tokens, too few to train on and hold out. Add more text.`);
  const overflow = { cutRecords: 0, cutTokens: 0, droppedRecords: 0 };
  return { training: textRows(0, end, tokens), heldOut: textRows(end, length, tokens), overflow, warnings: [] };
}

/** Each record's row, and the rows of the texts between records. */
function* rowsOf(run: TokenRun, tokens: number): Generator<Required<Row>> {
  let from = 0;
  let segment = 0;
  for (const { length, firstCounted } of segmentsOf(run)) {
    if (firstCounted === 0) {
      const rows = textRows(from, from + length, tokens);
      for (let index = 0; index < rows.count; index++) yield { ...rows.at(index), segment };
    } else if (firstCounted <= tokens) yield { from, to: from + Math.min(length, tokens + 1), segment };
    from += length;
    segment++;
  }
}

function overflowOf(run: TokenRun, tokens: number): Pick<RowSplit, 'overflow' | 'warnings'> {
  const overflow = { cutRecords: 0, cutTokens: 0, droppedRecords: 0 };
  const first = { cut: 0, dropped: 0 };
  let segment = 0;
  for (const { length, firstCounted } of segmentsOf(run)) {
    if (firstCounted > tokens) {
      if (overflow.droppedRecords++ === 0) first.dropped = segment;
    } else if (firstCounted > 0 && length > tokens + 1) {
      if (overflow.cutRecords++ === 0) first.cut = segment;
      overflow.cutTokens += length - tokens - 1;
    }
    segment++;
  }
  const { cutRecords, cutTokens, droppedRecords } = overflow;
  const where = (count: number, index: number): string => firstAt(count, nameOf(placeOfSegment(run, index)));
  const row = `a row of ${formatCount(tokens, 'token')}`;
  const warnings: string[] = [];
  if (cutRecords > 0)
    warnings.push(
      `Cut ${formatCount(cutTokens, 'token')} off the end of ${formatCount(cutRecords, 'record')} longer than ${row} ${where(cutRecords, first.cut)}.`,
    );
  if (droppedRecords > 0)
    warnings.push(
      `Left out ${formatCount(droppedRecords, 'record')} whose answer begins past ${row} ${where(droppedRecords, first.dropped)}.`,
    );
  if (warnings.length > 0)
    warnings[warnings.length - 1] +=
      ` The longest record has ${formatCount(longestRecord(run), 'token')}: raise --tokens, as far as the model and the device allow, or shorten the records.`;
  return { overflow, warnings };
}

/** The last rows are held out. Their count is rounded down, so that a few records are all trained on. */
export function splitRecords(run: TokenRun, tokens: number, heldOut: number, what: string): RowSplit {
  const { overflow, warnings } = overflowOf(run, tokens);
  let count = 0;
  for (const _ of rowsOf(run, tokens)) count++;
  if (count === 0) throw new InputError(`${what} has nothing left to train on. ${warnings.join(' ')}`);
  const starts = new Float64Array(count);
  const lengths = new Uint32Array(count);
  const segments = new Uint32Array(count);
  let index = 0;
  for (const { from, to, segment } of rowsOf(run, tokens)) {
    starts[index] = from;
    lengths[index] = to - from;
    segments[index++] = segment;
  }
  const rowsFrom = (first: number, end: number): Rows => ({
    count: end - first,
    at: (row) => ({
      from: starts[first + row],
      to: starts[first + row] + lengths[first + row],
      segment: segments[first + row],
    }),
  });
  // 0.29 × 100 is just under 29.
  const trained = count - Math.floor(count * heldOut + 1e-9);
  return { training: rowsFrom(0, trained), heldOut: rowsFrom(trained, count), overflow, warnings };
}
