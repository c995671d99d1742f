// What a device works out before it loads the model: its data, how many layers it can hold, and where to resume.

import { EdgesplitError, InputError } from '../../../shared/base/errors.js';
import { formatCount, formatSi } from '../../../shared/base/units.js';
import type { Placement } from '../../../shared/planning/device-setting.js';
import { placementsOf } from '../../../shared/planning/scenario.js';
import { type Checkpoint, type CheckpointHeader, conflictBetween } from '../../../shared/protocol/checkpoint.js';
import { type LoraJob, sharingOf } from '../../../shared/protocol/job.js';
import type { StatedFacts } from '../../hardware/hardware.js';
import type { Dataset, StepSize } from '../data/dataset.js';
import { demoTexts } from '../data/demo-text.js';
import type { TrainingData } from '../data/token-run.js';
import { adapterLayerLength } from '../models/adapter.js';
import { DEMO_MODEL } from '../models/demo-name.js';
import type { ModelFacts } from '../models/facts.js';
import { layersThatFit, wholeModelFits } from '../models/memory.js';
import type { Model } from '../models/model.js';
import type { TrainingSettings } from '../settings.js';
import { identityOf, initialSnapshot } from './layers.js';
import type { DeviceState } from './split-state.js';
import { decodeLayers, encodeLayers } from './tensors.js';

const SHARE_OF_FREE_MEMORY = 0.8;

const memoryOf = ({ memoryBytes }: TrainingSettings, freeBytes: number): number =>
  memoryBytes ?? SHARE_OF_FREE_MEMORY * freeBytes;

export function dataOf(job: LoraJob, { data, textField }: TrainingSettings, device: string): TrainingData {
  if (data !== undefined) return { file: data, textField, loss: job.loss };
  if (job.model === DEMO_MODEL) return { texts: demoTexts(device) };
  throw new InputError('This device has no data. Start its agent with --train-data FILE, or set training.data.');
}

/** The stated placements and cuts that a device's memory allows. */
export interface Fit {
  placements: Placement[];
  maxLayers?: number;
}

type Demand = StepSize & { rank?: number };

/** Its placements are empty when nothing fits. */
export function fitOf(
  facts: ModelFacts,
  { batch: rows, tokens, rank }: Demand,
  settings: TrainingSettings,
  stated: StatedFacts,
  freeBytes: number,
): Fit {
  const { engine: kind, weightBits } = settings;
  const { minLayers = 1, maxLayers = Infinity } = stated;
  const budget = { kind, weightBits, memoryBytes: memoryOf(settings, freeBytes), rows, tokens, rank };
  const fit = layersThatFit(facts, budget);
  const fits = { split: fit >= minLayers, local: wholeModelFits(facts, budget), server: true };
  const placements = placementsOf(stated).filter((placement) => fits[placement]);
  return { placements, ...(fits.split && { maxLayers: Math.min(fit, maxLayers) }) };
}

/** Throws when nothing fits. */
export function whatFits(
  facts: ModelFacts,
  demand: Demand,
  settings: TrainingSettings,
  stated: StatedFacts,
  freeBytes: number,
): Fit {
  const { minLayers = 1 } = stated;
  const maySplit = placementsOf(stated).includes('split');
  if (maySplit && minLayers >= facts.layers)
    throw new InputError(`minLayers is ${minLayers}, but the model has ${facts.layers} layers. Leave the server one.`);
  const fit = fitOf(facts, demand, settings, stated, freeBytes);
  if (fit.placements.length > 0) return fit;
  const least = maySplit
    ? `the embeddings and ${formatCount(minLayers, 'layer')}`
    : 'the whole model, as the placement local needs';
  throw new EdgesplitError(
    `${formatSi(memoryOf(settings, freeBytes), 'B')} of memory cannot hold ${least}. Use a smaller model or batch, or raise training.memoryBytes.`,
  );
}

export function checkpointOf(
  { layers, ...progress }: DeviceState,
  job: LoraJob,
  { model, dataset }: { model: Model; dataset: Dataset },
): Checkpoint {
  const header: CheckpointHeader = {
    version: 1,
    job: job.id,
    ...progress,
    ...identityOf(job, model),
    settings: job,
    ...(dataset.summary.template && { isChat: true }),
  };
  return { header, state: encodeLayers(layers) };
}

export function resumeFrom(checkpoint: Checkpoint | undefined, job: LoraJob, model: Model): DeviceState {
  const { facts } = model;
  if (!checkpoint) return initialSnapshot(facts, job);
  const conflict = conflictBetween(checkpoint.header, identityOf(job, model));
  if (conflict) throw new EdgesplitError(conflict);
  const { step, shared, losses } = checkpoint.header;
  const layers = decodeLayers(checkpoint.state, facts.layers, adapterLayerLength(facts, job.rank));
  return { step, layers, losses, shared: shared && !sharingOf(job) ? { ...shared, fromLayer: facts.layers } : shared };
}
