// What a site keeps in JetStream. Users' data lives in these formats, so a change needs a new version and a migration.

import { createHash } from 'node:crypto';
import { z } from 'zod';
import { livePlanSchema } from '../../shared/api/fleet-view.js';
import { scalesSchema } from '../../shared/planning/scenario.js';
import { logLineSchema } from '../../shared/protocol/log-lines.js';
import { storedStepSchema } from '../../shared/protocol/measurement.js';
import { reportSchema } from '../../shared/protocol/messages.js';
import { tokenOf } from '../../shared/transport/subjects.js';
import { learnedSchema } from '../calibration/samples.js';

export const KEYS = {
  settings: 'settings',
  plan: 'plan',
  agent: (id: string): string => `agent.${tokenOf(id)}`,
  assignment: (id: string): string => `assignment.${tokenOf(id)}`,
};

/** Stands for an id where many must fit in one record. */
export const shortHash = (id: string): string => createHash('sha256').update(id).digest('base64url').slice(0, 10);

/** The plan less its lists, which the assignments hold. It is written before them, so no epoch is ever used twice. */
export const planHeadSchema = z.object({
  version: z.literal(1),
  store: z.string(),
  plan: livePlanSchema.omit({ servers: true, devices: true, unserved: true, needUpgrade: true, trace: true }),
  /** The scales that the coordinator chose, and the model that it chose them for. */
  fixedScales: z.object({ model: z.string(), scales: scalesSchema }).nullable(),
});
export type PlanHead = z.infer<typeof planHeadSchema>;

export const agentRecordSchema = z.object({
  version: z.literal(1),
  id: z.string(),
  online: z.boolean(),
  lastSeenAtMs: z.number(),
  appliedEpoch: z.int(),
  report: reportSchema,
  learned: learnedSchema,
  log: z.array(logLineSchema).optional(),
});
export type AgentRecord = z.infer<typeof agentRecordSchema>;

/** A device's running totals. Each batch carries them, so its latest batch is all that a new leader needs. */
export const tallySchema = z.object({
  spool: z.string(),
  sequence: z.int(),
  /** The last sequences of the spools before it, newest first, by `shortHash` of their ids. */
  earlierSpools: z.array(z.tuple([z.string(), z.int()])).optional(),
  steps: z.int(),
  failedSteps: z.int(),
  stepsByServer: z.array(z.tuple([z.string(), z.int()])),
  job: z.string(),
  recentLosses: z.array(z.number()),
  evalLoss: z.number().nullable(),
});
export type Tally = z.infer<typeof tallySchema>;

export const storedBatchSchema = z.object({
  version: z.literal(1),
  tally: tallySchema,
  steps: z.array(storedStepSchema),
});
export type StoredBatch = z.infer<typeof storedBatchSchema>;
