// The owner's text, read in a worker of its own: a tokenizer can take more memory than a device's layers.
import { WorkerClient } from '../../shared/async/worker-client.js';
import { InputError } from '../../shared/base/errors.js';
import type { FetchOptions } from '../../shared/models/fetching.js';
import {
  type DataInMemory,
  type OpenTokenRun,
  type TokenizedData,
  type TrainingData,
  tokensInMemory,
} from '../training/data/token-run.js';
import { DEMO_MODEL } from '../training/models/demo-name.js';
import type { Model } from '../training/models/source.js';
import { readTokenizerFiles, type TokenizerFiles } from '../training/models/tokenizer-files.js';
import { tabThread } from './thread.js';

type NamedBytes = { name: string; bytes: Uint8Array };

/** With no tokenizer, the data is only checked. */
export interface TextRequest {
  data: DataInMemory;
  tokenizer?: TokenizerFiles;
}
export interface TextReply {
  tokenized?: TokenizedData;
  failure?: string;
}

async function ask(request: TextRequest, signal?: AbortSignal): Promise<TokenizedData | undefined> {
  const worker = new WorkerClient(tabThread<TextRequest, TextReply>('text'));
  const { tokenized, failure } = await worker.call(request, signal).finally(() => worker.close());
  if (failure !== undefined) throw new InputError(failure);
  return tokenized;
}

/** Throws an `InputError` that says what is wrong with it. */
export async function checkText(file: NamedBytes): Promise<void> {
  await ask({ data: { files: [file] } });
}

/** A tab has one file, `own`, which is the one that `training.data` names. */
export async function tokensOf(
  model: Model,
  wanted: TrainingData,
  own: NamedBytes | undefined,
  options: FetchOptions,
): Promise<OpenTokenRun> {
  // The demo's own text is read in less time than a worker takes to start.
  if (model.name === DEMO_MODEL && 'texts' in wanted)
    return (await import('../training/data/in-memory.js')).tokenizeInMemory(model, wanted, options);
  const data = 'file' in wanted ? { ...wanted, files: own ? [own] : [] } : wanted;
  const tokenized = await ask({ data, tokenizer: await readTokenizerFiles(model, options) }, options.signal);
  return tokensInMemory(tokenized as TokenizedData);
}
