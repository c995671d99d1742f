// What the planner is told of stability for a live job. Pure.
import type { ModelShape } from '../../shared/planning/scenario.js';
import { fitsModel, type Stability } from '../../shared/planning/stability.js';
import type { Job } from '../../shared/protocol/job.js';
import type { Settings } from '../../shared/protocol/settings.js';

/**
 * Only where the layers past the cut are shared does the cut change what is learned. A synthetic job stands in for
 * training of any kind, so it keeps what the settings say. Undefined means the bound.
 */
export function stabilityFor({ costModel, stability }: Settings, job: Job, model: ModelShape): Stability | undefined {
  if (costModel !== 'queued') return undefined;
  if (stability === 'none' || (job.workload === 'lora' && job.share !== 'server')) return 'none';
  if (typeof stability !== 'object') return undefined;
  const isOfOtherModel = job.workload === 'lora' && (stability.model ?? job.model) !== job.model;
  return !isOfOtherModel && fitsModel(stability, model.layers) ? stability : undefined;
}
