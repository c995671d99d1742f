// Tokenises a device's data. A tokenizer can take more memory than its layers, and all of it ends with this thread.
import { parentPort, workerData } from 'node:worker_threads';
import { codeOf, InputError, messageOf } from '../../shared/base/errors.js';
import { DataTokenizer } from '../training/data/data-tokens.js';
import type { Reading } from '../training/data/token-run.js';
import type { TokenizerFiles } from '../training/models/tokenizer-files.js';
import { TokenFileWriter } from './token-file.js';
import { fileOnDisk, type Listing } from './token-sources.js';

export interface TokenTask {
  tokenizer: TokenizerFiles;
  listing: Listing;
  reading: Reading;
  outputPath: string;
}

/** Each request is answered after a short spell of work. */
export interface TokenProgress {
  readBytes: number;
  isDone?: boolean;
  failure?: { message: string; isInput: boolean; code?: string };
}

const SPELL_MS = 500;

async function* work({ tokenizer, listing, reading, outputPath }: TokenTask): AsyncGenerator<TokenProgress> {
  let readBytes = 0;
  const countRead = (bytes: number): void => {
    readBytes += bytes;
  };
  const files = listing.files.map((file) => fileOnDisk(file, countRead));
  const data = new DataTokenizer(tokenizer, { ...reading, files }, listing.summary);
  try {
    const writer = new TokenFileWriter(outputPath);
    let endsAtMs = performance.now() + SPELL_MS;
    for await (const ids of data.pieces()) {
      writer.append(ids);
      if (performance.now() < endsAtMs) continue;
      yield { readBytes };
      endsAtMs = performance.now() + SPELL_MS;
    }
    writer.finish(data.layout());
    yield { readBytes, isDone: true };
  } catch (error) {
    const failure = { message: messageOf(error), isInput: error instanceof InputError, code: codeOf(error) };
    yield { readBytes, failure };
  }
}

const spells = work(workerData);
parentPort?.on('message', async () => parentPort?.postMessage((await spells.next()).value));
