// What the coordinator shows of a job's rounds. It stores the same, so a change needs a new version and a migration.
import { z } from 'zod';
import { checkpointHeaderSchema } from '../protocol/checkpoint.js';
import { adapterIdentitySchema } from '../protocol/round.js';

/** How many of the latest rounds are described. */
export const ROUNDS_SHOWN = 20;

/** A device's part in one round, as one letter. */
export const PARTS = {
  counted: 'c',
  /** Its update was for an earlier round, and was counted in this one. */
  late: 'l',
  /** It was waited for until the deadline. */
  absent: 'a',
  leftOut: 'x',
  none: '.',
} as const;
export type Part = (typeof PARTS)[keyof typeof PARTS];

const countSchema = z.int().min(0);

/** A job's latest round. */
export const roundSummarySchema = z.object({
  version: z.literal(1),
  job: z.string(),
  round: z.int().min(1),
  closedAtMs: z.number(),
  share: z.enum(['server', 'all']),
  adapter: adapterIdentitySchema,
  settings: checkpointHeaderSchema.shape.settings,
  /** The highest step of any update so far. */
  step: z.int().min(1),
  /** The layers before this one have never been averaged, and are as the job's seed made them. */
  fromLayer: countSchema,
  /** How many devices have been counted in any round. */
  contributors: countSchema,
});
export type RoundSummary = z.infer<typeof roundSummarySchema>;

export const roundListSchema = z.object({ jobs: z.array(roundSummarySchema) });

const closedRoundSchema = z.object({
  round: z.int().min(1),
  closedAtMs: z.number(),
  /** From the first update that was on time. */
  openS: z.number(),
  closedBy: z.enum(['everyone', 'deadline', 'stop']),
  counted: countSchema,
  late: countSchema,
  absent: countSchema,
  leftOut: countSchema,
});
export type ClosedRound = z.infer<typeof closedRoundSchema>;

const participantSchema = z.object({
  id: z.string(),
  /** One letter of `PARTS` for each of the latest rounds, the newest last. */
  parts: z.string(),
  /** The rounds in which it was counted. */
  rounds: countSchema,
  /** Its latest update, counted or left out. `weight` is its samples, after the cap. */
  update: z.object({ step: z.int(), base: countSchema, fromLayer: countSchema, weight: z.number() }).optional(),
  /** The latest time that an update of its was left out. `reason` is a clause. */
  leftOut: z.object({ round: z.int(), reason: z.string() }).optional(),
});
export type Participant = z.infer<typeof participantSchema>;

export const roundRecordSchema = roundSummarySchema.extend({
  /** How many updates of each layer the latest round averaged. */
  updatesByLayer: z.array(countSchema),
  /** Oldest first. */
  history: z.array(closedRoundSchema),
  devices: z.array(participantSchema),
});
export type RoundRecord = z.infer<typeof roundRecordSchema>;

export const jobRoundsSchema = z.object({
  /** Null before the first round. */
  latest: roundRecordSchema.nullable(),
  /** Present while devices wait for others. */
  open: z.object({ round: z.int(), arrived: countSchema, awaited: countSchema, deadlineInS: z.number() }).optional(),
});
export type JobRoundsView = z.infer<typeof jobRoundsSchema>;
