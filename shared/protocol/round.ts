// Calls to the coordinator by which a fleet averages its shared layers. docs/internals/rounds.md describes them.
import { z } from 'zod';
import { idSchema, layerCountSchema } from '../planning/quantities.js';
import { checkpointHeaderSchema } from './checkpoint.js';

/** Every call may be repeated. Bodies are layers' weights, one after another, as little-endian 32-bit floats. */
export const ROUND_CALLS = {
  /** `roundQuerySchema`, answered by `latestRoundSchema`. */
  latest: 'round.latest',
  /** `updateSchema`, answered by `updateWantedSchema` once the coordinator has room for the body. */
  offer: 'round.offer',
  /** `updateSchema` and the layers as they are now, after an offer that was wanted. */
  update: 'round.update',
  /** From a device only: `roundWaitSchema`, answered by `roundOutcomeSchema` when it may go on. */
  wait: 'round.wait',
  /** `roundLayersSchema`, answered by those layers of the fleet's adapter. */
  load: 'round.load',
} as const;

/** Codes of the `LinkError`s that an agent acts on. */
export const ROUND_ERRORS = {
  /** The coordinator no longer holds that round: ask for the latest. */
  gone: 'round-gone',
  /** Another job runs, or the sender may not speak for that device: go on without this round. */
  notAccepted: 'not-accepted',
  /** The job's stored round is of another adapter, or is damaged. Asking again would not help. */
  refused: 'refused',
} as const;

/** Rounds count from 1. Round 0 is the adapter that the job's seed gives, which is never sent. */
const roundSchema = z.int().min(0);
const layerIndexSchema = layerCountSchema.or(z.literal(0));

export const roundQuerySchema = z.object({ job: idSchema });
export const latestRoundSchema = z.object({ round: roundSchema });

export const adapterIdentitySchema = checkpointHeaderSchema.pick({
  model: true,
  fingerprint: true,
  rank: true,
  alpha: true,
  layout: true,
});
export type AdapterIdentity = z.infer<typeof adapterIdentitySchema>;

const progressFields = {
  job: idSchema,
  /** The steps that the device has completed. */
  step: z.int().min(1),
  /** The round whose layers the device took last. */
  base: roundSchema,
};

/** One part of a device's update: the layers that the sender holds. A server sends them from the cut on. */
export const updateSchema = z.object({
  ...progressFields,
  device: idSchema,
  adapter: adapterIdentitySchema,
  fromLayer: layerIndexSchema,
  count: layerCountSchema,
});
export type Update = z.infer<typeof updateSchema>;
export const updateWantedSchema = z.object({ isWanted: z.boolean() });

export const roundWaitSchema = z.object({
  ...progressFields,
  /** Every layer from this one on has been offered. Null from a device that gives nothing this time. */
  fromLayer: layerIndexSchema.nullable(),
});
export type RoundWait = z.infer<typeof roundWaitSchema>;

export const roundOutcomeSchema = z.discriminatedUnion('status', [
  /** Take the shared layers of `round`, unless that is `base`. */
  z.object({ status: z.literal('done'), round: roundSchema }),
  /** The coordinator lacks some of the layers, as after a restart: offer them again. */
  z.object({ status: z.literal('missing') }),
]);
export type RoundOutcome = z.infer<typeof roundOutcomeSchema>;

export const roundLayersSchema = z.object({
  job: idSchema,
  round: roundSchema.min(1),
  fromLayer: layerIndexSchema,
  count: layerCountSchema,
});
export type RoundLayers = z.infer<typeof roundLayersSchema>;

/** After the last step too, so that no training is left out of the fleet's adapter. */
export function isRoundAfter(step: number, job: { roundEverySteps: number; steps: number | null }): boolean {
  return step === job.steps || step % job.roundEverySteps === 0;
}

/** No device counts for more than this many times the median one. */
export const WEIGHT_CAP = 4;
