// What a device works out before it loads the model: its data, how many layers it can hold, and where to resume.

import { EdgesplitError, InputError } from '../../../shared/base/errors.js';
import { formatCount, formatSi } from '../../../shared/base/units.js';
import type { Placement } from '../../../shared/planning/device-setting.js';
import { placementsOf } from '../../../shared/planning/scenario.js';
import { type Checkpoint, type CheckpointHeader, conflictBetween } from '../../../shared/protocol/checkpoint.js';
import type { LoraJob } from '../../../shared/protocol/job.js';
import type { StatedFacts } from '../../hardware/hardware.js';
import type { StepSize } from '../data/dataset.js';
import { demoTexts } from '../data/demo-text.js';
import type { TrainingData } from '../data/token-run.js';
import { adapterLayerLength } from '../models/adapter.js';
import { DEMO_MODEL } from '../models/demo-name.js';
import type { ModelFacts } from '../models/facts.js';
import { layersThatFit, wholeModelFits } from '../models/memory.js';
import type { Model } from '../models/model.js';
import type { TrainingSettings } from '../settings.js';
import { initialSnapshot, type Snapshot } from './layers.js';
import { decodeLayers, encodeLayers } from './tensors.js';

const SHARE_OF_FREE_MEMORY = 0.8;

export function dataOf(job: LoraJob, { data, textField }: TrainingSettings, device: string): TrainingData {
  if (data !== undefined) return { file: data, textField };
  if (job.model === DEMO_MODEL) return { texts: demoTexts(device) };
  throw new InputError('This device has no data. Start its agent with --train-data FILE, or set training.data.');
}

/** The stated placements and cuts that a device's memory allows. */
export interface Fit {
  placements: Placement[];
  maxLayers?: number;
}

export function whatFits(
  facts: ModelFacts,
  size: StepSize,
  settings: TrainingSettings,
  stated: StatedFacts,
  freeBytes: number,
): Fit {
  const { engine: kind, weightBits, memoryBytes = SHARE_OF_FREE_MEMORY * freeBytes } = settings;
  const { minLayers = 1, maxLayers = Infinity } = stated;
  const allowed = placementsOf(stated);
  if (allowed.includes('split') && minLayers >= facts.layers)
    throw new InputError(`minLayers is ${minLayers}, but the model has ${facts.layers} layers. Leave the server one.`);
  const budget = { kind, weightBits, memoryBytes, rows: size.batch, tokens: size.tokens };
  const fit = layersThatFit(facts, budget);
  const fits = { split: fit >= minLayers, local: wholeModelFits(facts, budget), server: true };
  const placements = allowed.filter((placement) => fits[placement]);
  if (placements.length > 0) return { placements, ...(fits.split && { maxLayers: Math.min(fit, maxLayers) }) };
  const least = allowed.includes('split')
    ? `the embeddings and ${formatCount(minLayers, 'layer')}`
    : 'the whole model, as the placement local needs';
  throw new EdgesplitError(
    `${formatSi(memoryBytes, 'B')} of memory cannot hold ${least}. Use a smaller model or batch, or raise training.memoryBytes.`,
  );
}

export function checkpointOf({ step, layers }: Snapshot, job: LoraJob, { facts, fingerprint }: Model): Checkpoint {
  const { id, model, rank, alpha } = job;
  const layout = { family: facts.family, layers: facts.layers, targets: facts.targets };
  const header: CheckpointHeader = {
    version: 1,
    job: id,
    step,
    model,
    fingerprint,
    rank,
    alpha,
    settings: job,
    layout,
  };
  return { header, state: encodeLayers(layers) };
}

export function resumeFrom(checkpoint: Checkpoint | undefined, job: LoraJob, { facts, fingerprint }: Model): Snapshot {
  if (!checkpoint) return initialSnapshot(facts, job);
  const conflict = conflictBetween(checkpoint.header, { ...job, fingerprint });
  if (conflict) throw new EdgesplitError(conflict);
  const layers = decodeLayers(checkpoint.state, facts.layers, adapterLayerLength(facts, job.rank));
  return { step: checkpoint.header.step, layers };
}
