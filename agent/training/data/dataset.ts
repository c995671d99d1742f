import { seededRandom } from '../../../shared/base/random.js';
import { formatCount } from '../../../shared/base/units.js';
import { NO_LABEL, type Tokens } from '../engine.js';
import type { Place } from './data-file.js';
import { longestRecord, type Overflow, type Rows, splitRecords, splitText } from './rows.js';
import { type DataSummary, emptySummary, nothingToTrainOn, warningsOf } from './summary.js';
import { placeOfSegment, type TokenRun } from './token-run.js';

export interface StepSize {
  batch: number;
  tokens: number;
}

export interface Batch {
  inputs: Tokens;
  labels: Tokens;
}

export interface DatasetOptions extends StepSize {
  heldOut: number;
  seed: number;
}

/** A row's tokens, with the one after its last input. */
export interface MarkedRow {
  ids: number[];
  /** For each token, whether predicting it counts towards the loss. The first never does. */
  counted: boolean[];
  /** Absent where all the data is text. */
  place?: Place;
}

/** Every step is padded to a whole row, so one very long record must not set the length of all. */
export const MOST_FITTED_TOKENS = 1024;
/** The row for texts, unless one is stated. */
export const TEXT_TOKENS = 64;

const TEMPLATES = { model: "the model's chat template", plain: 'the plain chat template, since the model has none' };

/** The row that holds the longest record. Undefined where all the data is text, which is cut into rows of any length. */
export function fittedTokens(run: TokenRun): number | undefined {
  return Math.min(MOST_FITTED_TOKENS, longestRecord(run)) || undefined;
}

const idOf = (token: number): number => (token < 0 ? ~token : token);

/** A run of tokens as rows. The end of the run is held out, and no token is in both parts. */
export class Dataset {
  /** Training rows. */
  readonly samples: number;
  readonly heldOutSamples: number;
  readonly size: StepSize;
  readonly summary: DataSummary;
  readonly overflow: Overflow;
  /** A sentence for each kind of thing that was left out, cut or changed. */
  readonly warnings: string[];
  private readonly training: Rows;
  private readonly heldOut: Rows;
  private readonly order: Uint32Array;
  private orderedPass = -1;

  constructor(
    readonly run: TokenRun,
    private readonly options: DatasetOptions,
    private readonly what: string,
  ) {
    const { batch, tokens, heldOut } = options;
    this.size = { batch, tokens };
    this.summary = run.summary ?? emptySummary();
    if (run.length === 0) throw nothingToTrainOn(what, this.summary);
    const split = (longestRecord(run) > 0 ? splitRecords : splitText)(run, tokens, heldOut, what);
    this.training = split.training;
    this.heldOut = split.heldOut;
    this.overflow = split.overflow;
    this.warnings = [...warningsOf(this.summary), ...split.warnings];
    this.samples = this.training.count;
    this.heldOutSamples = this.heldOut.count;
    this.order = new Uint32Array(this.samples);
  }

  /** What is trained on, in a line for a log. */
  get description(): string {
    const { forms, template, countedTokens } = this.summary;
    const records = Object.entries(forms).map(([form, count]) => `${formatCount(count, 'record')} (${form})`);
    const heldOut = this.heldOutSamples > 0 ? `${this.heldOutSamples.toLocaleString('en')} more` : 'none';
    return [
      `${this.what}: ${records.join(', ')}${template ? `, through ${TEMPLATES[template]}` : ''}.`,
      `${formatCount(this.samples, 'row')} of ${formatCount(this.size.tokens, 'token')}, and ${heldOut} held out.`,
      `The loss is on ${countedTokens.toLocaleString('en')} of its ${formatCount(this.run.length, 'token')}.`,
    ].join(' ');
  }

  /** A function of the seed and the step alone, so a step that is replayed sees the same batch. */
  batchAt(step: number): Batch {
    const { batch } = this.options;
    const rows = Array.from({ length: batch }, (_, index) => {
      const position = (step - 1) * batch + index;
      return this.orderOf(Math.floor(position / this.samples))[position % this.samples];
    });
    return this.batchOf(this.training, rows);
  }

  /** The same every time, spread evenly over the held-out part. */
  heldOutBatches(most: number): Batch[] {
    const { batch } = this.options;
    const available = this.heldOut.count;
    const count = Math.min(available, most * batch);
    const rows = Array.from({ length: count }, (_, index) => Math.floor((index * available) / count));
    return Array.from({ length: Math.ceil(count / batch) }, (_, index) =>
      this.batchOf(this.heldOut, rows.slice(index * batch, (index + 1) * batch)),
    );
  }

  /** Each training row once, in order. The last batch may end in rows with no label. */
  *trainingBatches(): Generator<Batch> {
    const { batch } = this.options;
    for (let first = 0; first < this.samples; first += batch)
      yield this.batchOf(
        this.training,
        Array.from({ length: Math.min(batch, this.samples - first) }, (_, index) => first + index),
      );
  }

  /** A training row, without its padding. */
  row(index: number): MarkedRow {
    const { from, to, segment } = this.training.at(index);
    const tokens = [...this.run.subarray(from, to)];
    const place = segment === undefined ? undefined : placeOfSegment(this.run, segment);
    return { ids: tokens.map(idOf), counted: tokens.map((token, at) => at > 0 && token >= 0), place };
  }

  close(): void {
    this.run.close?.();
  }

  /** Shuffled in place, at four bytes a row. Checkpoints rely on this very order. */
  private orderOf(pass: number): Uint32Array {
    const { order } = this;
    if (pass === this.orderedPass) return order;
    for (let row = 0; row < order.length; row++) order[row] = row;
    const random = seededRandom('rows', this.options.seed, pass);
    for (let index = order.length - 1; index > 0; index--) {
      const other = Math.floor(random() * (index + 1));
      const row = order[index];
      order[index] = order[other];
      order[other] = row;
    }
    this.orderedPass = pass;
    return order;
  }

  /** Always padded to the full size, so that every step costs what was planned. */
  private batchOf(part: Rows, rows: number[]): Batch {
    const { batch, tokens } = this.options;
    const inputs = new Int32Array(batch * tokens);
    const labels = new Int32Array(batch * tokens).fill(NO_LABEL);
    for (const [index, row] of rows.entries()) {
      const { from, to } = part.at(row);
      const window = this.run.subarray(from, to);
      inputs.set(window.subarray(0, -1).map(idOf), index * tokens);
      labels.set(
        window.subarray(1).map((token) => (token < 0 ? NO_LABEL : token)),
        index * tokens,
      );
    }
    return { inputs: { rows: batch, ids: inputs }, labels: { rows: batch, ids: labels } };
  }
}
