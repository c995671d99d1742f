// How an adapter's layer is laid out, and the adapter that a job's seed gives, from which rounds start.
import { seededRandom, uniform } from '../base/random.js';
import type { CheckpointHeader } from './checkpoint.js';

type Targets = Pick<CheckpointHeader['layout'], 'targets'>;

/** How many numbers one layer's adapter has. */
export function adapterLayerLength({ targets }: Targets, rank: number): number {
  return targets.reduce((total, { inputs, outputs }) => total + rank * (inputs + outputs), 0);
}

export interface LoraMatrices {
  target: Targets['targets'][number];
  /** Rank × inputs. */
  a: Float32Array;
  /** Outputs × rank. */
  b: Float32Array;
}

/** Views into one layer's adapter, or into its gradient. */
export function loraMatrices({ targets }: Targets, rank: number, layer: Float32Array): LoraMatrices[] {
  let offset = 0;
  const take = (length: number): Float32Array => {
    offset += length;
    return layer.subarray(offset - length, offset);
  };
  return targets.map((target) => ({ target, a: take(rank * target.inputs), b: take(target.outputs * rank) }));
}

/** As PEFT starts: A is uniform within ±1/√inputs and B is zero. The same on either side of any cut. */
export function initialAdapterLayer(
  facts: Targets,
  rank: number,
  seed: number | string,
  layerIndex: number,
): Float32Array {
  const layer = new Float32Array(adapterLayerLength(facts, rank));
  const random = seededRandom('adapter', seed, layerIndex);
  for (const { target, a } of loraMatrices(facts, rank, layer)) {
    const bound = 1 / Math.sqrt(target.inputs);
    for (let index = 0; index < a.length; index++) a[index] = uniform(random, -bound, bound);
  }
  return layer;
}
