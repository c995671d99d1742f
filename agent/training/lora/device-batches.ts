// Which of a dataset's batches a step and an evaluation read.
import type { LoraJob } from '../../../shared/protocol/job.js';
import type { Batch, Dataset, StepSize } from '../data/dataset.js';
import { MOST_EVALUATION_BATCHES } from '../settings.js';

type Accumulation = Pick<LoraJob, 'accumulation'>;

export function batchesOf(step: number, dataset: Dataset, { accumulation = 1 }: Accumulation): Batch[] {
  return Array.from({ length: accumulation }, (_, index) => dataset.batchAt((step - 1) * accumulation + index + 1));
}

/**
 * Batches to set against `heldOutCount` held-out ones: as many, within a server's ration, and spread over those that
 * the first `steps` steps have trained on.
 */
export function trainedBatches(
  steps: number,
  heldOutCount: number,
  { dataset, size }: { dataset: Dataset; size: StepSize },
  { accumulation = 1 }: Accumulation,
): Batch[] {
  const trained = Math.min(steps * accumulation, Math.ceil(dataset.samples / size.batch));
  const count = Math.min(trained, heldOutCount, MOST_EVALUATION_BATCHES - heldOutCount);
  return Array.from({ length: count }, (_, index) =>
    dataset.batchAt(1 + Math.floor(((index + 0.5) * trained) / count)),
  );
}
