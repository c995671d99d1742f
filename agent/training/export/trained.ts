// A trained adapter, with all that is known of how it was made.
import { z } from 'zod';
import { type Checkpoint, checkpointHeaderSchema } from '../../../shared/protocol/checkpoint.js';
import type { Adapter } from '../engine.js';
import { adapterOf, checkLayers } from '../lora/layers.js';
import { decodeLayers } from '../lora/tensors.js';
import { adapterLayerLength } from '../models/adapter.js';

export const trainingRecordSchema = checkpointHeaderSchema.extend({
  /** Whose adapter it is. Absent for the fleet's. */
  device: z.string().optional(),
  /** For the fleet's adapter: how many devices were counted in any round. */
  contributors: z.int().min(0).optional(),
});
export type TrainingRecord = z.infer<typeof trainingRecordSchema>;

export interface Trained {
  adapter: Adapter;
  record: TrainingRecord;
}

export function trainedFrom(
  { header, state }: Checkpoint,
  whose: Pick<TrainingRecord, 'device' | 'contributors'> = {},
): Trained {
  const layers = decodeLayers(state, header.layout.layers, adapterLayerLength(header.layout, header.rank));
  checkLayers(layers);
  return { adapter: adapterOf(layers, header), record: { ...header, ...whose } };
}

export const RECORD_FILE = 'edgesplit_export.json';

/** Beside an export. `files` are those that the export wrote, which a later one may replace. */
export const recordFileSchema = z.object({
  version: z.literal(1, 'is of a newer edgesplit; upgrade this one'),
  training: trainingRecordSchema.optional(),
  files: z.array(z.string()),
});
export type RecordFile = z.infer<typeof recordFileSchema>;
