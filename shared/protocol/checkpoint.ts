// A checkpoint is one device's whole adapter with its optimiser state. The same bytes are sent, stored and downloaded.

import { z } from 'zod';
import { hexOf, sha256 } from '../base/bytes.js';
import { InputError } from '../base/errors.js';
import { tolerant } from '../base/tolerant.js';
import { idSchema, layerCountSchema } from '../planning/quantities.js';
import { versionOneSchema } from '../planning/scenario.js';
import { decodeMessage, encodeMessage } from '../transport/encoding.js';
import { alphaSchema, type LoraJob, loraJobSchema, rankSchema } from './job.js';

export const CHECKPOINT_LIMITS = { deviceJobs: 32, deviceBytes: 2 ** 31, siteBytes: 2 ** 35 } as const;

/** Calls from a device to the coordinator. */
export const CHECKPOINT_CALLS = {
  find: 'checkpoint.find',
  load: 'checkpoint.load',
  offer: 'checkpoint.offer',
  save: 'checkpoint.save',
} as const;

/** The code of the `LinkError` for a stored checkpoint that cannot be read. Asking again would not help. */
export const CHECKPOINT_DAMAGED = 'damaged';

const widthSchema = z.int().min(1).max(1e7);

export const checkpointHeaderSchema = z.object({
  version: versionOneSchema,
  job: idSchema,
  step: z.int().min(1),
  model: z.string().min(1).max(1024),
  fingerprint: z.string().max(200),
  rank: rankSchema,
  alpha: alphaSchema,
  /** The job as it was at this step. Settings that cannot be read never cost the adapter. */
  settings: tolerant(loraJobSchema).optional().catch(undefined),
  /** The device's data went through a chat template. */
  isChat: z.boolean().optional(),
  /** The first and the latest loss of a step, and likewise of an evaluation. */
  losses: z
    .object({ first: z.number(), last: z.number(), heldOutFirst: z.number(), heldOutLast: z.number() })
    .partial()
    .optional(),
  /** In a job with rounds: the last round that the device took, and the first of its layers that is shared. */
  shared: z.object({ round: z.int().min(0), fromLayer: z.int().min(0) }).optional(),
  /** Enough of the model to export the adapter without it. */
  layout: z.object({
    family: z.enum(['gpt2', 'llama', 'qwen2', 'qwen3', 'gemma3_text']),
    layers: layerCountSchema,
    targets: z
      .array(z.object({ module: z.string().regex(/^[\w.]{1,64}$/), inputs: widthSchema, outputs: widthSchema }))
      .min(1)
      .max(16),
  }),
});
export type CheckpointHeader = z.infer<typeof checkpointHeaderSchema>;

export const checkpointQuerySchema = z.object({ job: idSchema });
export const checkpointFoundSchema = z.object({ header: checkpointHeaderSchema.nullable() });
export const checkpointWantedSchema = z.object({ isWanted: z.boolean() });

/** A checkpoint as the coordinator lists it. `savedAtMs` is on the coordinator's clock. */
export const storedCheckpointSchema = checkpointHeaderSchema.extend({
  device: idSchema,
  savedAtMs: z.number(),
  /** Set once a read has found it damaged: what is wrong, and what to do. */
  damage: z.string().optional(),
});
export type StoredCheckpoint = z.infer<typeof storedCheckpointSchema>;
export const checkpointListSchema = z.object({
  checkpoints: z.array(storedCheckpointSchema),
  /** How many more there are whose descriptions are damaged, if any. */
  unreadable: z.int().optional(),
});

export type CheckpointList = z.infer<typeof checkpointListSchema>;

export interface Checkpoint {
  header: CheckpointHeader;
  /** Layer after layer: its weights, then AdamW's first and second moments, as little-endian 32-bit floats. */
  state: Uint8Array;
}

export function stateBytesOf({ rank, layout }: Pick<CheckpointHeader, 'rank' | 'layout'>): number {
  const weights = layout.targets.reduce((total, { inputs, outputs }) => total + rank * (inputs + outputs), 0);
  return 3 * Float32Array.BYTES_PER_ELEMENT * weights * layout.layers;
}

/** A job, or another header. */
type Identity = Pick<LoraJob, 'model' | 'rank' | 'alpha' | 'targets'> &
  Partial<Pick<CheckpointHeader, 'fingerprint' | 'layout'>>;
type Saved = Omit<CheckpointHeader, 'version' | 'step'>;

const modulesOf = ({ targets }: CheckpointHeader['layout']): string[] => targets.map(({ module }) => module);

/** Without the model at hand, names are matched as PEFT matches them: by the end of a module's path. */
function hasSameTargets(saved: Saved, { layout, targets }: Identity): boolean {
  const modules = modulesOf(saved.layout);
  if (layout) return String(modulesOf(layout)) === String(modules);
  if (String(targets) === String(saved.settings?.targets)) return true;
  const isNamed = (module: string, name: string): boolean => `.${module}`.endsWith(`.${name}`);
  if (targets === undefined) return false;
  return (
    targets.every((name) => modules.some((module) => isNamed(module, name))) &&
    modules.every((module) => targets.some((name) => isNamed(module, name)))
  );
}

/** Why a job cannot go on from a checkpoint, if it cannot. Base weights are compared only where they are known. */
export function conflictBetween(saved: Saved, wanted: Identity): string | undefined {
  const differences: string[] = [];
  if (wanted.fingerprint !== undefined && wanted.fingerprint !== saved.fingerprint)
    differences.push(saved.model === wanted.model ? `other weights of ${saved.model}` : `the model ${saved.model}`);
  if (wanted.rank !== saved.rank) differences.push(`rank ${saved.rank}`);
  if (wanted.alpha !== saved.alpha) differences.push(`alpha ${saved.alpha}`);
  // Another model has other modules anyway.
  if (differences.length === 0 && !hasSameTargets(saved, wanted))
    differences.push(`the targets ${(saved.settings?.targets ?? modulesOf(saved.layout)).join(',')}`);
  if (differences.length === 0) return undefined;
  return `The job "${saved.job}" has a checkpoint that was trained with ${differences.join(' and ')}. It is kept. Start with another --id, or remove it with \`edgesplit train delete\`.`;
}

const LENGTH_BYTES = 4;
const DIGEST_BYTES = 32;

/** The header's length, the header as JSON, the state, and a SHA-256 of all that. */
export async function encodeCheckpoint({ header, state }: Checkpoint): Promise<Uint8Array> {
  const json = encodeMessage(header);
  const bytes = new Uint8Array(LENGTH_BYTES + json.length + state.length + DIGEST_BYTES);
  new DataView(bytes.buffer).setUint32(0, json.length, true);
  bytes.set(json, LENGTH_BYTES);
  bytes.set(state, LENGTH_BYTES + json.length);
  bytes.set(await sha256(bytes.subarray(0, -DIGEST_BYTES)), bytes.length - DIGEST_BYTES);
  return bytes;
}

export async function decodeCheckpoint(bytes: Uint8Array, what: string): Promise<Checkpoint> {
  const content = bytes.subarray(0, -DIGEST_BYTES);
  if (content.length < LENGTH_BYTES || hexOf(await sha256(content)) !== hexOf(bytes.subarray(-DIGEST_BYTES)))
    throw new InputError(`${what} is damaged: its checksum does not match.`);
  const stateAt = LENGTH_BYTES + new DataView(content.buffer, content.byteOffset).getUint32(0, true);
  const header = decodeMessage(content.subarray(LENGTH_BYTES, stateAt), checkpointHeaderSchema, what);
  const state = content.subarray(stateAt);
  if (state.length !== stateBytesOf(header))
    throw new InputError(`${what} is damaged: its size does not match its header.`);
  return { header, state };
}
