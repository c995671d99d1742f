// How much of a job's model a new device downloads.
import type { InvitationPreview } from '../../../shared/api/joining.js';
import { DEMO_JOB, type Job } from '../../../shared/protocol/job.js';

export type ModelBytes = InvitationPreview['modelBytes'];

/** From the configuration alone, so that no weight is fetched for it. Norms and biases are too small to count. */
export async function estimateModelBytes(job: Job): Promise<ModelBytes> {
  if (job.workload !== 'lora' || job.model === DEMO_JOB.model) return { least: 0, whole: 0 };
  const { readModelFacts } = await import('../../../agent/training/models/model.js');
  const { layers, layerWeights, vocabulary, hidden, storedBits } = await readModelFacts(job.model);
  const bytesOf = (layerCount: number): number => ((vocabulary * hidden + layerCount * layerWeights) * storedBits) / 8;
  return { least: bytesOf(1), whole: bytesOf(layers) };
}
