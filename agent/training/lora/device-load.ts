// What a device loads before its first step: the data, and the least of the model that any step needs.
import type { LoraJob } from '../../../shared/protocol/job.js';
import { Dataset, fittedTokens, type StepSize } from '../data/dataset.js';
import type { TokenRun } from '../data/token-run.js';
import type { Engine } from '../engine.js';
import type { Model } from '../models/model.js';
import type { TrainingSettings } from '../settings.js';
import type { WorkloadContext } from '../workload.js';
import { type Fit, fitOf, whatFits } from './device-setup.js';
import type { Preparation } from './preparation.js';
import { shrinkToFit, stepSizeOf } from './step-size.js';

export interface LoadParts {
  job: LoraJob;
  settings: TrainingSettings;
  context: WorkloadContext;
  preparation: Preparation;
  model: Model;
}

export interface LoadedData {
  dataset: Dataset;
  size: StepSize;
  /** Where the device trains on less than it was asked to. */
  warnings: string[];
}

const freeBytesOf = ({ spareEngine, platform }: WorkloadContext): number =>
  spareEngine.freeBytes(() => platform.freeMemoryBytes());

export function loadData({ job, settings, context, model }: LoadParts, tokens: TokenRun): LoadedData {
  const { stated, log } = context;
  const freeBytes = freeBytesOf(context);
  const fits = (size: StepSize): boolean =>
    fitOf(model.facts, { ...size, rank: job.rank }, settings, stated, freeBytes).placements.length > 0;
  const wanted = stepSizeOf(job, model.facts, stated, fittedTokens(tokens));
  const size = shrinkToFit(wanted, stated, fits);
  const options = { ...size, heldOut: settings.heldOut, seed: job.seed };
  const dataset = new Dataset(tokens, options, settings.data ?? 'The demo text');
  const warnings = [...dataset.warnings];
  if (size.batch < wanted.batch || size.tokens < wanted.tokens)
    warnings.push(
      `Its memory holds batches of ${size.batch} × ${size.tokens} tokens, and not ${wanted.batch} × ${wanted.tokens}.`,
    );
  log.info(dataset.description);
  for (const warning of warnings) log.warn(warning);
  return { dataset, size, warnings };
}

/** `prepare` loads the rest when a task calls for it. A device that only sends tokens gets no engine. */
export async function loadEngine(parts: LoadParts, size: StepSize): Promise<Fit & { engine?: Engine }> {
  const { job, settings, context, preparation, model } = parts;
  const { facts } = model;
  const fitIn = (freeBytes: number): Fit =>
    whatFits(facts, { ...size, rank: job.rank }, settings, context.stated, freeBytes);
  const onHost = fitIn(freeBytesOf(context));
  if (onHost.placements.every((placement) => placement === 'server')) return onHost;

  const isSplit = onHost.placements.includes('split');
  const { minLayers = 1 } = context.stated;
  const engine = await preparation.openEngine(
    model,
    isSplit ? { role: 'device', maxLayers: minLayers } : { role: 'both' },
  );
  const { hardware } = engine;
  const fit = hardware.kind === 'cuda' && hardware.freeMemoryBytes ? fitIn(hardware.freeMemoryBytes) : onHost;
  // In an outage, the weights that training alone needs could no longer be fetched.
  if (fit.placements.includes('local')) await model.fetchTensors(model.weights.keys(), preparation.fetching());
  const run = isSplit
    ? { end: 'first' as const, mostLayers: minLayers }
    : { end: 'last' as const, mostLayers: facts.layers };
  await preparation.measureSpeed(engine, { facts, size, ...run });
  return { ...fit, engine };
}
