// A device's tokens on Node: made once, kept in the cache, and read from there a row at a time.
import { createHash, randomUUID } from 'node:crypto';
import { mkdir, readdir, rename, rm, stat, utimes } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { WorkerClient } from '../../shared/async/worker-client.js';
import { codeOf, InputError } from '../../shared/base/errors.js';
import { byteProgress, type FetchOptions } from '../../shared/models/fetching.js';
import { cacheFolder, packageFile } from '../../shared/node/paths.js';
import { nodeThread } from '../../shared/node/thread.js';
import { checkDataFormat } from '../training/data/containers.js';
import { DataTokenizer } from '../training/data/data-tokens.js';
import { Dataset, type DatasetOptions, fittedTokens, TEXT_TOKENS } from '../training/data/dataset.js';
import { collectTokens, tokenizeInMemory } from '../training/data/in-memory.js';
import { type OpenTokenRun, type TrainingData, tokensInMemory } from '../training/data/token-run.js';
import type { ModelFiles } from '../training/models/source.js';
import { hashOfTokenizer, readTokenizerFiles } from '../training/models/tokenizer-files.js';
import { openTokenFile, TOKEN_FILE_VERSION } from './token-file.js';
import { changedMeanwhile, fileOnDisk, hashOfData, listData, readPipe } from './token-sources.js';
import type { TokenProgress, TokenTask } from './token-thread.js';

const HEAP_MB = 1024;
const HOUR_MS = 3_600_000;
const KEPT_MS = { unused: 30 * 24 * HOUR_MS, unfinished: HOUR_MS };
const DISK_FAULTS = ['ENOSPC', 'EDQUOT', 'EROFS', 'EACCES', 'EPERM', 'ENOTDIR', 'EEXIST'];

type DataTask = Omit<TokenTask, 'outputPath'>;

async function tokenizeInThread(task: TokenTask, what: string, options: FetchOptions): Promise<void> {
  const totalBytes = task.listing.files.reduce((bytes, { sizeBytes }) => bytes + sizeBytes, 0);
  const thread = new WorkerClient<'continue', TokenProgress>(
    nodeThread(packageFile('dist/agent/node/token-thread.js'), {
      workerData: task,
      // Under a modest limit V8 collects garbage sooner. It still holds the largest tokenizers and records.
      resourceLimits: { maxYoungGenerationSizeMb: 8, maxOldGenerationSizeMb: HEAP_MB },
    }),
  );
  const report = byteProgress(`Tokenising ${what}`, options);
  try {
    for (;;) {
      const { readBytes, isDone, failure } = await thread.call('continue', options.signal);
      if (isDone) return;
      if (failure?.isInput) throw new InputError(failure.message);
      if (failure) throw Object.assign(new Error(failure.message), { code: failure.code });
      report(Math.min(readBytes, totalBytes), totalBytes);
    }
  } catch (error) {
    if (codeOf(error) !== 'ERR_WORKER_OUT_OF_MEMORY') throw error;
    throw new InputError(`${what} has a record or a row group too large to read in ${HEAP_MB} MB of memory. Split it.`);
  } finally {
    await thread.close();
  }
}

/** Tokens of an earlier state of the same file, tokens long unused, and what a killed agent left. */
async function removeOutdated(folder: string, prefix: string): Promise<void> {
  for (const name of await readdir(folder)) {
    const ageMs = Date.now() - ((await stat(join(folder, name)).catch(() => undefined))?.mtimeMs ?? Date.now());
    const isOutdated = name.endsWith('.part')
      ? ageMs > KEPT_MS.unfinished
      : name.startsWith(prefix) || ageMs > KEPT_MS.unused;
    if (isOutdated) await rm(join(folder, name), { force: true }).catch(() => undefined);
  }
}

async function cachedTokens(task: DataTask, file: string, options: FetchOptions): Promise<OpenTokenRun | undefined> {
  const folder = join(cacheFolder(), 'tokens');
  const { textField, loss } = task.reading;
  // The name as it was given is in the messages that are kept with the tokens.
  const reading = [TOKEN_FILE_VERSION, resolve(file), file, textField, loss, await hashOfTokenizer(task.tokenizer)];
  const prefix = createHash('sha256').update(JSON.stringify(reading)).digest('hex').slice(0, 32);
  const dataHash = await hashOfData(task.listing, options.signal);
  const path = join(folder, `${prefix}-${dataHash}.tokens`);
  const cached = openTokenFile(path);
  if (cached) {
    await utimes(path, new Date(), new Date()).catch(() => undefined);
    return cached;
  }
  await mkdir(folder, { recursive: true, mode: 0o700 });
  await removeOutdated(folder, prefix);
  const outputPath = join(folder, `${randomUUID()}.part`);
  try {
    await tokenizeInThread({ ...task, outputPath }, file, options);
    if ((await hashOfData(task.listing, options.signal)) !== dataHash) throw changedMeanwhile(file);
    await rename(outputPath, path);
    return openTokenFile(path);
  } finally {
    await rm(outputPath, { force: true });
  }
}

export async function openTokens(
  model: ModelFiles,
  data: TrainingData,
  options: FetchOptions = {},
): Promise<OpenTokenRun> {
  if (!('file' in data)) return tokenizeInMemory(model, data, options);
  const { file, textField, loss } = data;
  const reading = { textField, loss };
  if (file === '-') checkDataFormat(file);
  const listing = await listData(file);
  if (!listing)
    return tokenizeInMemory(model, { ...reading, files: [{ name: file, bytes: await readPipe(file) }] }, options);
  const tokenizer = await readTokenizerFiles(model, options);
  const cached = await cachedTokens({ tokenizer, listing, reading }, file, options).catch((error) => {
    // A cache that cannot be written costs memory and time, and stops no training.
    if (!DISK_FAULTS.includes(codeOf(error) ?? '')) throw error;
    options.progress?.(`Tokenising ${file} in memory, because the cache cannot be written (${codeOf(error)})`);
    return undefined;
  });
  if (cached) return cached;
  const source = { ...reading, files: listing.files.map((each) => fileOnDisk(each)) };
  return tokensInMemory(await collectTokens(new DataTokenizer(tokenizer, source, listing.summary), options.signal));
}

/** For a command that reads data by itself. Nothing is held out unless asked, and `tokens` fits the records. Close it. */
export async function openDataset(
  model: ModelFiles,
  data: TrainingData,
  options: Partial<DatasetOptions> & FetchOptions = {},
): Promise<Dataset> {
  const run = await openTokens(model, data, options);
  const { batch = 1, tokens = fittedTokens(run) ?? TEXT_TOKENS, heldOut = 0, seed = 1 } = options;
  try {
    const size = { batch, tokens: Math.min(tokens, model.facts.maxTokens) };
    return new Dataset(run, { ...size, heldOut, seed }, 'file' in data ? data.file : 'The data');
  } catch (error) {
    run.close();
    throw error;
  }
}
