// What the coordinator shows of its fleet, over HTTP, the feed and the library.

import { z } from 'zod';
import { tolerant } from '../base/tolerant.js';
import { deviceSettingSchema } from '../planning/device-setting.js';
import { planSchema, predictionSchema, stabilityTermSchema } from '../planning/plan.js';
import { modelShapeSchema, pinSchema, weightsSchema } from '../planning/scenario.js';
import { measuredSchema } from '../protocol/measurement.js';
import {
  appliedSchema,
  deviceFactsSchema,
  factSourcesSchema,
  jobStatusSchema,
  measuredLinkSchema,
  pendingCheckpointSchema,
  serverFactsSchema,
} from '../protocol/messages.js';
import { agentStateSchema } from './agent-state.js';

const agentFields = {
  id: z.string(),
  online: z.boolean(),
  lastSeenAtMs: z.number(),
  hardware: z.string(),
  emulated: z.boolean(),
  release: z.string(),
  /** Present when its release is older than the coordinator's: the coordinator's. */
  olderThan: z.string().optional(),
  /** Absent from a coordinator of the first release. */
  state: agentStateSchema.optional(),
  /** Why it is in that state, unless it trains. */
  stateReason: z.string().optional(),
  /** As reported. Absent for an agent of the first release. */
  features: z.array(z.string()).optional(),
  /** Present while it is left out of the job for lack of a feature. `waitingFor` then says which. */
  needsUpgrade: z.boolean().optional(),
  /** Present while it rests by its own limits: why. */
  resting: z.string().optional(),
  /** The newest plan whose assignment for this agent is in force. 0 when none is. */
  appliedEpoch: z.int(),
  applied: appliedSchema.nullable(),
  /** Recorded steps, across restarts: a device's own, or those that a server served. */
  steps: z.int(),
  /** The mean of the last few steps of this job. */
  loss: z.number().nullable(),
  job: jobStatusSchema.nullable(),
  /** Why the agent is not training, or null when it is. */
  waitingFor: z.string().nullable(),
  sources: factSourcesSchema,
  /** Learned over reported, by quantity: `speed`, `power`, and for a device `uplink` and `downlink`. */
  calibration: z.record(z.string(), z.number()),
};

export const deviceViewSchema = z.object({
  role: z.literal('device'),
  ...agentFields,
  facts: deviceFactsSchema,
  failedSteps: z.int(),
  droppedSteps: z.int(),
  lastFailure: z.string().nullable(),
  evalLoss: z.number().nullable(),
  /** As last reported, even if it is offline now. */
  pendingCheckpoints: z.array(pendingCheckpointSchema).optional(),
  pin: tolerant(pinSchema).nullable(),
  assigned: deviceSettingSchema.nullable(),
  predicted: predictionSchema.nullable(),
  /** Present when the plan cannot meet its `maxDelayS`: a sentence. */
  unmetLimit: z.string().optional(),
  /** As it measured them, by server. */
  links: z.record(z.string(), measuredLinkSchema).optional(),
  /** The latest completed step, and what was predicted for that step. */
  lastStep: z
    .object({
      endedAtMs: z.number(),
      epoch: z.int(),
      measured: measuredSchema,
      predicted: predictionSchema,
      isUnplanned: z.boolean().optional(),
    })
    .nullable(),
});
export type DeviceView = z.infer<typeof deviceViewSchema>;

export const serverViewSchema = z.object({
  role: z.literal('server'),
  ...agentFields,
  facts: serverFactsSchema,
  drained: z.boolean(),
  /** `load` is the planned fraction of its time spent computing. */
  assigned: z.object({ clockHz: z.number(), devices: z.int(), load: z.number() }).nullable(),
});

export const agentViewSchema = z.discriminatedUnion('role', [deviceViewSchema, serverViewSchema]);
export type AgentView = z.infer<typeof agentViewSchema>;

/** The fractions that the plan is predicted to save, against `unmanaged`. Below zero is a loss. */
export const gainSchema = z.object({ cost: z.number(), delay: z.number(), energy: z.number(), emulated: z.boolean() });
export type Gain = z.infer<typeof gainSchema>;

export const fleetViewSchema = z.object({
  site: z.string(),
  epoch: z.int(),
  /** While nothing can train: what is being waited for, and what to do about it. */
  waitingFor: z.string().nullable(),
  gain: gainSchema.optional(),
  /** As in the plan. */
  stabilityTerm: stabilityTermSchema.optional(),
  methodFailure: z.string().optional(),
  /** `failure` gives the cause and the cure while nothing can be stored. `damage` names the records that are lost. */
  storage: z.object({ failure: z.string().nullable(), damage: z.array(z.string()) }).optional(),
  /** Messages dropped since this coordinator took the lead. */
  dropped: z.object({ malformed: z.int(), overLimit: z.int(), refused: z.int() }),
  agents: z.array(agentViewSchema),
});
export type FleetView = z.infer<typeof fleetViewSchema>;

export const livePlanSchema = z.object({
  epoch: z.int(),
  plannedAtMs: z.number(),
  /** What led to it, such as `edge-1 left` or `weights changed`. */
  cause: z.string(),
  weights: tolerant(weightsSchema),
  /** Null until a server has read the job's model. */
  model: tolerant(modelShapeSchema).nullable(),
  ...planSchema.shape,
  /** Agents that are left out for lack of a feature, if any are. The devices among them are also `unserved`. */
  needUpgrade: z.array(z.object({ id: z.string(), reason: z.string() })).optional(),
});
export type LivePlan = z.infer<typeof livePlanSchema>;

export const fleetEventSchema = z.object({
  version: z.literal(1),
  atMs: z.number(),
  /** `joined`, `left`, `forgotten`, `replanned`, `moved`, `settings`, `job`, `refused`, `failed`, `resting`, `limit`, `rollback`, `leader` or `trial`. More may come. */
  kind: z.string(),
  text: z.string(),
  agent: z.string().optional(),
  epoch: z.int().optional(),
});
export type FleetEvent = z.infer<typeof fleetEventSchema>;
