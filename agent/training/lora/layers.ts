// What both sides do with their layers of a job's adapter.
import type { LoraJob } from '../../../shared/protocol/job.js';
import type { AdapterIdentity } from '../../../shared/protocol/round.js';
import { adamwStep, initialLayerState, type LayerState } from '../adamw.js';
import type { Adapter } from '../engine.js';
import { checkFinite } from '../engines/check-request.js';
import { initialAdapterLayer } from '../models/adapter.js';
import type { ModelFacts } from '../models/facts.js';
import type { Model } from '../models/model.js';
import { learningRateAt } from '../schedule.js';

/** Consecutive layers as they are after `step` steps. Never changed in place, so an old one can be returned to. */
export interface Snapshot {
  step: number;
  layers: LayerState[];
}

export function initialSnapshot(facts: ModelFacts, { rank, seed }: LoraJob): Snapshot {
  const layerAt = (index: number): LayerState => initialLayerState(initialAdapterLayer(facts, rank, seed, index));
  return { step: 0, layers: Array.from({ length: facts.layers }, (_, index) => layerAt(index)) };
}

export function adapterOf(layers: LayerState[], { rank, alpha }: Pick<LoraJob, 'rank' | 'alpha'>): Adapter {
  return { rank, alpha, layers: layers.map(({ weights }) => weights) };
}

export function identityOf({ model, rank, alpha }: LoraJob, { facts, fingerprint }: Model): AdapterIdentity {
  const layout = { family: facts.family, layers: facts.layers, targets: facts.targets };
  return { model, fingerprint, rank, alpha, layout };
}

/** One update. `gradientScale` is that of `clippingScale`, which needs the gradients of both sides. */
export function advance(before: Snapshot, gradients: Float32Array[], job: LoraJob, gradientScale?: number): Snapshot {
  const step = before.step + 1;
  const settings = { learningRate: learningRateAt(step, job), gradientScale };
  return { step, layers: before.layers.map((layer, index) => adamwStep(layer, gradients[index], step, settings)) };
}

/** The last layers take the fleet's weights, and keep their own optimiser state. */
export function withWeights(layers: LayerState[], weights: Float32Array[]): LayerState[] {
  const from = layers.length - weights.length;
  return layers.map((layer, index) => (index < from ? layer : { ...layer, weights: weights[index - from] }));
}

/** Throws a `DivergedError`. A finite gradient can still overflow the optimiser's second moment. */
export function checkLayers(layers: LayerState[]): void {
  for (const { weights, firstMoment, secondMoment } of layers)
    checkFinite('the adapter or its optimiser state', [weights, firstMoment, secondMoment]);
}
