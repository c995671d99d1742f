import type { LoraJob } from '../../../shared/protocol/job.js';
import type { Place } from './data-file.js';
import type { DataSummary } from './summary.js';

/** How records become tokens. */
export interface Reading {
  /** The one field that holds each record's text or messages. */
  textField?: string;
  /** Absent is `answers` for conversations, and `all` for texts and for a prompt and completion that are strings. */
  loss?: LoraJob['loss'];
}

/** Files that were pasted or picked, or texts that were made up. */
export type DataInMemory = Reading & ({ files: { name: string; bytes: Uint8Array }[] } | { texts: Iterable<string> });

/** `file` is the file or folder that `training.data` names. */
export type TrainingData = DataInMemory | (Reading & { file: string });

/** A stretch of the run: one record that has a row to itself, or texts that are joined and cut into rows. */
export interface Segment {
  length: number;
  /** The position of a record's first token that counts, which is at least 1. It is 0 for texts. */
  firstCounted: number;
}

export const SEGMENT_VALUES = 4;

export interface TokenLayout {
  /** For each segment in turn: its length, `firstCounted`, line and record, with 0 for what it lacks. */
  segments: Uint32Array;
  summary: DataSummary;
}

/** A device's data as one run of token ids. It may lie on disk, so take a row at a time. With no layout it is one text. */
export interface TokenRun extends Partial<TokenLayout> {
  readonly length: number;
  /** As a typed array's: the range is cut off at the end of the run. A token that does not count is given as `~id`. */
  subarray(from: number, to: number): Int32Array;
  close?(): void;
}

export interface OpenTokenRun extends TokenRun {
  close(): void;
}

/** It can be posted from a worker. */
export interface TokenizedData extends TokenLayout {
  ids: Int32Array;
}

export function* segmentsOf({ segments = new Uint32Array() }: Partial<TokenLayout>): Generator<Segment> {
  for (let at = 0; at < segments.length; at += SEGMENT_VALUES)
    yield { length: segments[at], firstCounted: segments[at + 1] };
}

export function placeOfSegment({ segments, summary }: Partial<TokenLayout>, index: number): Place {
  const file = summary?.files.findLast(({ firstSegment }) => firstSegment <= index)?.name ?? '';
  return {
    file,
    line: segments?.[index * SEGMENT_VALUES + 2] || undefined,
    record: segments?.[index * SEGMENT_VALUES + 3] || undefined,
  };
}

export function tokensInMemory({ ids, ...layout }: TokenizedData): OpenTokenRun {
  return { ...layout, length: ids.length, subarray: (from, to) => ids.subarray(from, to), close: () => undefined };
}
