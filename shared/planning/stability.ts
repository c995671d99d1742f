// What stands for stability under `queued`: a measured curve, nothing, or else the bound.
import { z } from 'zod';
import { LIMITS } from '../base/limits.js';
import type { StabilityTerm } from './plan.js';

const layersSchema = z.int().min(0).max(LIMITS.modelLayers);

/** What `edgesplit stability --json` prints. The fields that planning has no use for are dropped. */
export const stabilityCurveSchema = z.object({
  /** The model that it was measured on. A live job on another gets the bound. */
  model: z.string().max(1000).optional(),
  modelLayers: layersSchema.optional(),
  byCut: z
    .array(z.object({ layers: layersSchema, value: z.number().min(0).max(1e30) }))
    .min(2, 'needs at least two cuts to be a curve')
    .max(LIMITS.modelLayers + 1)
    .refine(
      (points) => points.every(({ layers }, at) => at === 0 || layers > points[at - 1].layers),
      'must list each cut once, by rising layers',
    ),
});
export type StabilityCurve = z.infer<typeof stabilityCurveSchema>;

export const stabilitySchema = z.union(
  [stabilityCurveSchema, z.enum(['bound', 'none'])],
  'is "bound", "none", or a curve as `edgesplit stability --json` prints it: { byCut: [{ layers, value }, …] }',
);
export type Stability = z.infer<typeof stabilitySchema>;
/** What takes the place of the bound. */
export type StatedStability = Exclude<Stability, 'bound'>;

/** Straight between the measured cuts, and level beyond the first and the last. */
export function valueAtCut({ byCut }: StabilityCurve, cut: number): number {
  const above = byCut.findIndex(({ layers }) => layers >= cut);
  if (above <= 0) return byCut[above === 0 ? 0 : byCut.length - 1].value;
  const [low, high] = [byCut[above - 1], byCut[above]];
  return low.value + ((high.value - low.value) * (cut - low.layers)) / (high.layers - low.layers);
}

export function fitsModel({ modelLayers, byCut }: StabilityCurve, layers: number): boolean {
  return (modelLayers ?? layers) === layers && byCut[byCut.length - 1].layers <= layers;
}

export function termOf(stability: Stability = 'bound'): StabilityTerm {
  return typeof stability === 'string' ? stability : 'measured';
}

const SENTENCES: Record<StabilityTerm, string> = {
  bound: 'Stability is planned by the theoretical bound, since no curve was measured for this model.',
  measured: 'Stability is planned by a measured curve.',
  none: 'The stability term is left out: in this job the cut cannot change stability.',
};

export const describeStabilityTerm = (term: StabilityTerm): string => SENTENCES[term];
