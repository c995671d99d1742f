// Accumulation and clipping. Both work layer by layer, so their results do not depend on which side holds a layer.
import { sum } from '../../shared/base/statistics.js';

/** As in `torch.nn.utils.clip_grad_norm_`. */
const NORM_EPSILON = 1e-6;

/** `total` plus `weight` times one batch's gradients. The arguments are left as they were. */
export function accumulate(
  total: Float32Array[] | undefined,
  gradients: Float32Array[],
  weight: number,
): Float32Array[] {
  if (!total && weight === 1) return gradients;
  return gradients.map((gradient, layer) => {
    const next = total?.[layer].slice() ?? new Float32Array(gradient.length);
    for (let index = 0; index < next.length; index++) next[index] += weight * gradient[index];
    return next;
  });
}

export function squaredNorm(gradient: Float32Array): number {
  let total = 0;
  for (let index = 0; index < gradient.length; index++) total += gradient[index] * gradient[index];
  return total;
}

/** What every gradient of a step is multiplied by. `squaredNorms` has one for each of the model's layers, in order. */
export function clippingScale(squaredNorms: number[], maxNorm: number): number {
  return Math.min(1, maxNorm / (Math.sqrt(sum(squaredNorms)) + NORM_EPSILON));
}
