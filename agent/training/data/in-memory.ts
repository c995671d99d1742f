// Tokenising with no disk, as in a browser. Every token is held in memory.
import { TimeSlice } from '../../../shared/async/time-slice.js';
import type { FetchOptions } from '../../../shared/models/fetching.js';
import type { ModelFiles } from '../models/source.js';
import { readTokenizerFiles, type TokenizerFiles } from '../models/tokenizer-files.js';
import { DataTokenizer } from './data-tokens.js';
import { sourceOf } from './examples.js';
import { GrowingArray } from './growing-array.js';
import { type DataInMemory, type OpenTokenRun, type TokenizedData, tokensInMemory } from './token-run.js';

/** It yields to the event loop, so that reports go on meanwhile. */
export async function collectTokens(tokenizer: DataTokenizer, signal?: AbortSignal): Promise<TokenizedData> {
  const ids = new GrowingArray();
  const slice = new TimeSlice();
  for await (const piece of tokenizer.pieces()) {
    ids.append(piece);
    if (slice.isOver) await slice.next();
    signal?.throwIfAborted();
  }
  return { ids: ids.toArray(), ...tokenizer.layout() };
}

/** Its arguments and its result can be posted to and from a worker. */
export function tokenizeData(files: TokenizerFiles, data: DataInMemory, signal?: AbortSignal): Promise<TokenizedData> {
  return collectTokens(new DataTokenizer(files, sourceOf(data)), signal);
}

export async function tokenizeInMemory(
  model: ModelFiles,
  data: DataInMemory,
  options: FetchOptions = {},
): Promise<OpenTokenRun> {
  return tokensInMemory(await tokenizeData(await readTokenizerFiles(model, options), data, options.signal));
}
