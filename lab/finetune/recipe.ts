// What `finetune` settles before it starts anything: the data as it will be trained on, and the job that suits it.
import { createHash } from 'node:crypto';
import { resolve } from 'node:path';
import { hashOfData, type Listing, listData } from '../../agent/node/token-sources.js';
import { openTokens } from '../../agent/node/tokens.js';
import { Dataset, fittedTokens } from '../../agent/training/data/dataset.js';
import { stepSizeOf } from '../../agent/training/lora/step-size.js';
import { openModel } from '../../agent/training/models/model.js';
import { withTargets } from '../../agent/training/models/targets.js';
import { InputError } from '../../shared/base/errors.js';
import type { FetchOptions } from '../../shared/models/fetching.js';
import type { LoraJob } from '../../shared/protocol/job.js';

const STEPS = { passes: 3, least: 40, most: 1000 };
/** A run of a few dozen steps learns too little at the rate that suits a long one. */
const RATES = { short: 0.003, long: 0.001, shortUpToSteps: 100 };

export interface DataChoice {
  file: string;
  textField?: string;
  heldOut: number;
}

export interface OpenedData {
  /** The rows that the device will have. Close it. */
  dataset: Dataset;
  listing: Listing;
}

export async function openData(job: LoraJob, data: DataChoice, options: FetchOptions): Promise<OpenedData> {
  const { file, textField, heldOut } = data;
  const listing = await listData(file);
  if (!listing) throw new InputError(`${file} can be read only once, and this reads it again. Save it as a file.`);
  const model = withTargets(await openModel(job.model, options), job.targets);
  const run = await openTokens(model, { file, textField, loss: job.loss }, options);
  try {
    const size = stepSizeOf(job, model.facts, {}, fittedTokens(run));
    return { dataset: new Dataset(run, { ...size, heldOut, seed: job.seed }, file), listing };
  } catch (error) {
    run.close();
    throw error;
  }
}

export function usualSteps({ samples, size }: Dataset, { accumulation = 1 }: LoraJob): number {
  const steps = Math.ceil((STEPS.passes * samples) / (size.batch * accumulation));
  return Math.min(STEPS.most, Math.max(STEPS.least, steps));
}

export const usualRate = (steps: number): number => (steps <= RATES.shortUpToSteps ? RATES.short : RATES.long);

/** The same for the same command on the same data, so that only such a command resumes an interrupted run. */
export async function runIdOf(job: LoraJob, data: DataChoice, listing: Listing, outFolder: string): Promise<string> {
  const parts = [{ ...job, steps: null }, data.textField, data.heldOut, await hashOfData(listing), resolve(outFolder)];
  return `finetune-${createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 8)}`;
}
