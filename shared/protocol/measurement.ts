import { z } from 'zod';
import { LIMITS } from '../base/limits.js';
import { recordedSettingFields } from '../planning/device-setting.js';
import { predictionSchema } from '../planning/plan.js';
import { gainDbSchema, idSchema } from '../planning/quantities.js';

/** From most to least trustworthy. A time read from a clock on real hardware counts as `sensor`. */
export const SOURCES = ['sensor', 'estimated', 'emulated'] as const;
export const sourceSchema = z.enum(SOURCES);
export type Source = z.infer<typeof sourceSchema>;

/** A figure made of several is only as trustworthy as the least of them. */
export function weakestSource(...sources: Source[]): Source {
  return SOURCES[Math.max(0, ...sources.map((source) => SOURCES.indexOf(source)))];
}

const amountSchema = z.number().min(0).max(1e15);
export const figureSchema = z.object({ value: amountSchema, source: sourceSchema });
export type Figure = z.infer<typeof figureSchema>;

/** A sum is missing when any part of it is. */
export function addFigures(...figures: (Figure | null)[]): Figure | null {
  const known = figures.filter((figure) => figure !== null);
  if (known.length < figures.length) return null;
  return {
    value: known.reduce((total, { value }) => total + value, 0),
    source: weakestSource(...known.map(({ source }) => source)),
  };
}

const maybeFigure = figureSchema.nullable();
export const measuredSchema = z.object({
  localS: maybeFigure,
  uplinkS: maybeFigure,
  /** The server computing for this device. */
  serviceS: maybeFigure,
  /** The server queueing this device, or holding it to its share. */
  waitS: maybeFigure,
  downlinkS: maybeFigure,
  delayS: maybeFigure,
  deviceEnergyJ: maybeFigure,
  serverEnergyJ: maybeFigure,
  energyJ: maybeFigure,
});
export type Measured = z.infer<typeof measuredSchema>;
export const MEASURED_KEYS = measuredSchema.keyof().options;

/** What a device has spent outside steps since its last completed one. */
export const overheadSchema = z.object({
  /** Failed attempts, the handover before this step, and the work after it. */
  totalS: amountSchema,
  /** The part after the step, which the job asks for: an evaluation, a checkpoint or a round. */
  afterS: amountSchema,
  /** Both ways together. */
  bytes: amountSchema,
  /** The device's, and its server's for an evaluation. */
  energyJ: maybeFigure,
});
export type Overhead = z.infer<typeof overheadSchema>;

/** One step, as a device records it, with the settings that were really in force. */
export const stepRecordSchema = z.object({
  epoch: z.int().min(0),
  job: idSchema,
  /** The training step that this attempted, from 1. It repeats after a return to a checkpoint. */
  step: z.int().min(0),
  /** Why the step failed, or null. A failed step has no figures. */
  failure: z.string().max(2000).nullable(),
  ...recordedSettingFields,
  serverClockHz: amountSchema.nullable(),
  gainDb: gainDbSchema.nullable(),
  uplinkBytes: amountSchema,
  downlinkBytes: amountSchema,
  /** The link's round trip, once for each of the step's batches, where it is known. It is part of `measured.uplinkS`. */
  roundTripS: amountSchema.optional(),
  /** Under `queued`, from an emulated radio: the mean band that each transfer really had. */
  uplinkBandHz: amountSchema.optional(),
  downlinkBandHz: amountSchema.optional(),
  /** The agent chose `local` itself, as in an outage. `predicted` is then all zeros, and is not scored. */
  isUnplanned: z.boolean().optional(),
  /** Trained steps were lost, and `failure` says why. */
  rollback: z.object({ fromStep: z.int().min(0), toStep: z.int().min(0) }).optional(),
  loss: z.number().nullable(),
  /** Loss on the held-out data, on the steps that are followed by an evaluation. */
  evalLoss: z.number().nullable(),
  measured: measuredSchema,
  /** Absent from a failed step, and from the first release's. */
  overhead: overheadSchema.optional(),
  predicted: predictionSchema,
});
export type StepRecord = z.infer<typeof stepRecordSchema>;

/** Device to coordinator. `spool` and `sequence` identify a record, so a batch sent twice is stored once. */
export const stepBatchSchema = z.object({
  version: z.literal(1),
  spool: idSchema,
  steps: z
    .array(z.object({ sequence: z.int().min(1), ageS: z.number().min(0).max(1e9), record: stepRecordSchema }))
    .min(1)
    .max(LIMITS.stepsPerBatch),
});
export type StepBatch = z.infer<typeof stepBatchSchema>;

/** Every record up to `sequence` is in JetStream. */
export const stepReceiptSchema = z.object({ version: z.literal(1), sequence: z.int().min(0) });
export type StepReceipt = z.infer<typeof stepReceiptSchema>;

/** A step as stored. `endedAtMs` is on the coordinator's clock, since device clocks are wrong. */
export const storedStepSchema = z.object({
  device: idSchema,
  sequence: z.int(),
  endedAtMs: z.number(),
  ...stepRecordSchema.shape,
});
export type StoredStep = z.infer<typeof storedStepSchema>;
