// How many rows and tokens a device's batches have.
import type { LoraJob } from '../../../shared/protocol/job.js';
import type { StatedFacts } from '../../hardware/hardware.js';
import { type StepSize, TEXT_TOKENS } from '../data/dataset.js';
import { DEMO_MODEL } from '../models/demo-name.js';
import type { ModelFacts } from '../models/facts.js';
import { DEFAULT_MAX_STEP_TOKENS } from '../settings.js';

const DEMO_TOKENS = 32;

function leastOf(...wishes: (number | undefined)[]): number | undefined {
  const stated = wishes.filter((wish) => wish !== undefined);
  return stated.length > 0 ? Math.min(...stated) : undefined;
}

/**
 * The job's size or the device's own, whichever is less. Where neither states `tokens`, rows are as long as the data's
 * records need, within what a server accepts by default.
 */
export function stepSizeOf(
  job: Pick<LoraJob, 'model' | 'batch' | 'tokens'>,
  { maxTokens }: ModelFacts,
  stated: StatedFacts,
  recordTokens?: number,
): StepSize {
  const batch = leastOf(job.batch, stated.batch) ?? 1;
  const usual = job.model === DEMO_MODEL ? DEMO_TOKENS : TEXT_TOKENS;
  const fitted = recordTokens && Math.min(recordTokens, Math.max(usual, Math.floor(DEFAULT_MAX_STEP_TOKENS / batch)));
  return { batch, tokens: Math.min(maxTokens, leastOf(job.tokens, stated.tokens) ?? fitted ?? usual) };
}

/**
 * Halves the batch, and then the rows' length, until `fits` agrees. What the device states itself is left alone. If no
 * size fits, the wanted one comes back, for the error to name.
 */
export function shrinkToFit(wanted: StepSize, stated: StatedFacts, fits: (size: StepSize) => boolean): StepSize {
  let { batch, tokens } = wanted;
  while (!fits({ batch, tokens })) {
    if (batch > 1 && stated.batch === undefined) batch = Math.ceil(batch / 2);
    else if (tokens > TEXT_TOKENS && stated.tokens === undefined) tokens = Math.max(TEXT_TOKENS, Math.ceil(tokens / 2));
    else return wanted;
  }
  return { batch, tokens };
}
