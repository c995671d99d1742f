// The calls from a device to its server. docs/internals/split-training.md describes them.
import { z } from 'zod';
import { layerCountSchema } from '../../../shared/planning/quantities.js';
import { type LoraJob, loraJobSchema, sharingOf } from '../../../shared/protocol/job.js';
import { isRoundAfter } from '../../../shared/protocol/round.js';
import { LinkError } from '../../../shared/transport/link.js';

export const LORA_CALLS = {
  open: 'lora.open',
  give: 'lora.give',
  check: 'lora.check',
  collect: 'lora.collect',
  evaluate: 'lora.evaluate',
  contribute: 'lora.contribute',
  adopt: 'lora.adopt',
  close: 'lora.close',
} as const;

/** Codes of the `LinkError`s that a device acts on. */
export const LORA_ERRORS = {
  /** The server does not hold these layers at this step: go back to a checkpoint. */
  noSession: 'no-session',
  /** The server is between two plans or two jobs: try again. */
  notAccepted: 'not-accepted',
  diverged: 'diverged',
  /** The coordinator did not do its part of a round. The server and the session are sound. */
  noRound: 'no-round',
} as const;

export const hasCode = (error: unknown, ...codes: string[]): boolean =>
  error instanceof LinkError && codes.includes(error.code);

export const isSilence = (error: unknown): boolean => hasCode(error, 'timeout', 'lost');

/** With frozen weights, the way back costs about as much as the way forward. */
export const FORWARD_SHARE = 1 / 2;

export const sessionSchema = z.object({ session: z.string().min(1).max(64) });

/** Every call names the state that it means, which makes a repeat harmless. */
export const positionSchema = sessionSchema.extend({
  /** Steps that the device has completed. A step call asks for the next. */
  completed: z.int().min(0),
  /** The first layer that the call is about. At 0 the server runs every layer, and is sent tokens. */
  cut: layerCountSchema.or(z.literal(0)),
  /** A round changes the layers without a step. This names the last `lora.adopt` that the device saw succeed. */
  revision: z.int().min(0).optional(),
  /** Under clipping: what the gradients of step `completed` are to be multiplied by. */
  gradientScale: z.number().min(0).max(1).optional(),
});
export type Position = z.infer<typeof positionSchema>;

/** Under accumulation: which of the step's batches this is, and its part of the step's labels. */
export const stepPositionSchema = positionSchema.extend({
  batchIndex: z.int().min(0).optional(),
  batchWeight: z.number().min(0).max(1).optional(),
});
export type StepPosition = z.infer<typeof stepPositionSchema>;

/** `base` is the round that the device took last. */
export const contributeSchema = positionSchema.extend({ base: z.int().min(0) });
export const adoptSchema = positionSchema.extend({ round: z.int().min(1), nextRevision: z.int().min(1) });

/** The answer to `lora.check`. The first release's is empty. */
export const checkedSchema = z.object({ isAssigned: z.boolean() });

export const collectSchema = positionSchema.extend({ count: layerCountSchema });

export const openSchema = positionSchema.extend({
  job: z.object(loraJobSchema.shape),
  fingerprint: z.string().max(200),
  batch: z.int().min(1),
  tokens: z.int().min(1),
});

export const lossSchema = z.object({
  loss: z.number(),
  /** Under clipping, after a step's last batch: that of each of the server's layers' gradients. */
  squaredNorms: z.array(z.number().min(0)).optional(),
});
export type LossAnswer = z.infer<typeof lossSchema>;

/** After the first step too, so that a run has a figure to compare with. */
export function isEvaluatedAfter(step: number, { evaluateEverySteps, steps }: LoraJob): boolean {
  return evaluateEverySteps !== null && (step === 1 || step === steps || step % evaluateEverySteps === 0);
}

export function hasRoundAfter(step: number, job: LoraJob): boolean {
  const sharing = sharingOf(job);
  return sharing !== undefined && step > 0 && isRoundAfter(step, { ...job, roundEverySteps: sharing.everySteps });
}
