// What some data would train on, for `edgesplit data`.
import type { Tokenizer } from '../models/tokenizer.js';
import { nameOf } from './data-file.js';
import type { Dataset, MarkedRow } from './dataset.js';
import type { Overflow } from './rows.js';
import type { DataSummary } from './summary.js';
import { segmentsOf } from './token-run.js';

export interface ShownRow extends Omit<MarkedRow, 'place'> {
  /** Where its record begins. Null where all the data is text. */
  place: string | null;
  /** Its text, in stretches that count or do not. */
  parts: { text: string; counted: boolean }[];
}

export interface DataReport extends Pick<DataSummary, 'forms' | 'countedTokens' | 'notices'>, Overflow {
  files: string[];
  records: number;
  template: DataSummary['template'] | null;
  /** Before any record is cut, like `countedTokens`. */
  totalTokens: number;
  /** In tokens, of the records that have a row to themselves. Null where all the data is text. */
  lengths: { shortest: number; median: number; percentile95: number; longest: number } | null;
  /** The length of a row. */
  tokens: number;
  trainingRows: number;
  heldOutRows: number;
  warnings: string[];
  /** The first training rows. */
  rows: ShownRow[];
}

function lengthsOf({ run }: Dataset): DataReport['lengths'] {
  const lengths: number[] = [];
  for (const { length, firstCounted } of segmentsOf(run)) if (firstCounted > 0) lengths.push(length);
  if (lengths.length === 0) return null;
  const sorted = Uint32Array.from(lengths).sort();
  const at = (fraction: number): number => sorted[Math.ceil(fraction * sorted.length) - 1];
  return { shortest: sorted[0], median: at(0.5), percentile95: at(0.95), longest: at(1) };
}

function shownRow({ ids, counted, place }: MarkedRow, tokenizer: Tokenizer): ShownRow {
  const decoder = tokenizer.decoder({ keepsSpecial: true, continues: true });
  const parts: ShownRow['parts'] = [];
  for (const [at, id] of ids.entries()) {
    if (counted[at] !== counted[at - 1]) parts.push({ text: '', counted: counted[at] });
    parts[parts.length - 1].text += decoder.push(id);
  }
  parts[parts.length - 1].text += decoder.flush();
  return { place: place ? nameOf(place) : null, ids, counted, parts };
}

export function reportOn(dataset: Dataset, tokenizer: Tokenizer, mostRows: number): DataReport {
  const { files, forms, template = null, countedTokens, notices } = dataset.summary;
  return {
    files: files.map(({ name }) => name),
    records: Object.values(forms).reduce((all, count) => all + count, 0),
    forms,
    template,
    totalTokens: dataset.run.length,
    countedTokens,
    lengths: lengthsOf(dataset),
    tokens: dataset.size.tokens,
    trainingRows: dataset.samples,
    heldOutRows: dataset.heldOutSamples,
    ...dataset.overflow,
    notices,
    warnings: dataset.warnings,
    rows: Array.from({ length: Math.min(mostRows, dataset.samples) }, (_, row) =>
      shownRow(dataset.row(row), tokenizer),
    ),
  };
}
