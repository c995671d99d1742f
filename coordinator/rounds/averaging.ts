// A round's arithmetic: the weighted mean of the changes that devices made, without holding any of their updates.
import { median } from '../../shared/base/statistics.js';
import { WEIGHT_CAP } from '../../shared/protocol/round.js';

/** A change up to this many times the median one is always counted, and one over twice as many never is. */
const LARGEST_OVER_MEDIAN = 8;
/** AdamW moves no weight by more than about 7.3 times the learning rate in one step. */
const REACH_PER_STEP = 8;
/** In learning rates. Changes below this size are summed together. */
const SMALLEST_CLASS = 2 ** -6;

export function weightCapOf(samples: number[]): number {
  return samples.length > 0 ? WEIGHT_CAP * median(samples) : Infinity;
}

/** Consecutive layers of one device's adapter. */
export interface Contribution {
  device: string;
  weight: number;
  /** The most steps that can have gone into it. */
  steps: number;
  /** By their index in the model. */
  layers: Map<number, Float32Array>;
  /** Every layer of the round that the device took last. */
  base: Float32Array[];
  /** Layers before this one were personal until now, so they rightly differ more from the fleet's. */
  comparableFrom: number;
}

export interface Average {
  layers: Float32Array[];
  updatesByLayer: number[];
  /** Why, by device. */
  leftOut: Map<string, string>;
  /** The size of the median change, where there was one. */
  medianSize: number | undefined;
}

interface LayerSum {
  changes: Float64Array;
  weight: number;
  updates: number;
}

/** Contributions whose sizes are within a factor of two. */
interface SizeClass {
  sums: Map<number, LayerSum>;
  devices: Set<string>;
}

function squaredDistance(layer: Float32Array, base: Float32Array): number {
  let total = 0;
  for (let index = 0; index < layer.length; index++) total += (layer[index] - base[index]) ** 2;
  return total;
}

/**
 * What is far larger than the others shows only when all are in. So there is one running sum for each power of two of
 * size, and the sums of the largest are dropped at the end. The result does not depend on who came first.
 */
export class RoundSum {
  /** By the least size in each. A size is the root mean square of the change. */
  private readonly classes = new Map<number, SizeClass>();
  private readonly sizes = new Map<string, number>();
  private readonly refused = new Map<string, string>();

  constructor(private readonly learningRate: number) {}

  add(contribution: Contribution): void {
    const { device, weight, steps, layers, base, comparableFrom } = contribution;
    const compared = { squares: 0, values: 0 };
    for (const [index, layer] of layers) {
      const squares = squaredDistance(layer, base[index]);
      if (!Number.isFinite(squares)) return void this.refused.set(device, 'it holds a value that is not finite');
      if (Math.sqrt(squares / layer.length) > REACH_PER_STEP * this.learningRate * steps)
        return void this.refused.set(device, 'it is far larger than training at this learning rate can make it');
      if (index < comparableFrom) continue;
      compared.squares += squares;
      compared.values += layer.length;
    }
    const size = Math.sqrt(compared.squares / Math.max(1, compared.values));
    if (size > 0) this.sizes.set(device, Math.max(size, this.sizes.get(device) ?? 0));

    const { sums, devices } = this.classOf(size);
    devices.add(device);
    for (const [index, layer] of layers) {
      const sum = sums.get(index) ?? { changes: new Float64Array(layer.length), weight: 0, updates: 0 };
      sums.set(index, sum);
      const { changes } = sum;
      const from = base[index];
      for (let at = 0; at < layer.length; at++) changes[at] += weight * (layer[at] - from[at]);
      sum.weight += weight;
      sum.updates++;
    }
  }

  /** `earlierMedianSize` breaks the tie among an even number, so that of two devices the unusual one is known. */
  finish(fleet: Float32Array[], earlierMedianSize?: number): Average {
    const sizes = [...this.sizes.values()];
    if (sizes.length > 0 && sizes.length % 2 === 0) sizes.push(earlierMedianSize ?? 0);
    const medianSize = sizes.length > 0 ? median(sizes) : undefined;
    const leftOut = new Map(this.refused);
    const kept: SizeClass[] = [];
    for (const [leastSize, sizeClass] of this.classes) {
      if (medianSize === undefined || leastSize <= LARGEST_OVER_MEDIAN * medianSize) kept.push(sizeClass);
      else
        for (const device of sizeClass.devices) {
          const times = Math.round((this.sizes.get(device) ?? leastSize) / medianSize);
          leftOut.set(device, `it is ${times} times as large as the median one`);
        }
    }
    const byLayer = fleet.map((_, index) => kept.flatMap(({ sums }) => sums.get(index) ?? []));
    return {
      layers: fleet.map((layer, index) => withMeanChange(layer, byLayer[index])),
      updatesByLayer: byLayer.map((sums) => sums.reduce((total, { updates }) => total + updates, 0)),
      leftOut,
      medianSize,
    };
  }

  private classOf(size: number): SizeClass {
    const leastSize = size < SMALLEST_CLASS * this.learningRate ? 0 : 2 ** Math.floor(Math.log2(size));
    const sizeClass = this.classes.get(leastSize) ?? { sums: new Map(), devices: new Set() };
    this.classes.set(leastSize, sizeClass);
    return sizeClass;
  }
}

function withMeanChange(layer: Float32Array, sums: LayerSum[]): Float32Array {
  if (sums.length === 0) return layer;
  const weight = sums.reduce((total, sum) => total + sum.weight, 0);
  const result = Float64Array.from(layer);
  for (const { changes } of sums) for (let at = 0; at < result.length; at++) result[at] += changes[at] / weight;
  return new Float32Array(result);
}
