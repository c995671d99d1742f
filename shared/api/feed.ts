// The socket.io feed. One event map types the coordinator, the dashboard and `edgesplit status`.

import { z } from 'zod';
import { tolerant } from '../base/tolerant.js';
import { placementSchema } from '../planning/device-setting.js';
import { methodSchema } from '../planning/plan.js';
import { pinSchema, weightsSchema } from '../planning/scenario.js';
import { jobSchema } from '../protocol/job.js';
import { sourceSchema } from '../protocol/measurement.js';
import { agentStateSchema } from './agent-state.js';
import { outlookSchema } from './bodies.js';
import { type FleetEvent, fleetViewSchema } from './fleet-view.js';

const maybeNumber = z.number().nullable();

/** A figure of the latest step, beside what was predicted for that step. */
const comparedSchema = z.object({ predicted: maybeNumber, measured: maybeNumber, source: sourceSchema.nullable() });
export type Compared = z.infer<typeof comparedSchema>;

const rowFields = {
  id: z.string(),
  online: z.boolean(),
  waitingFor: z.string().nullable(),
  /** Absent from a coordinator of the first release. Read it with `stateOf`. */
  state: agentStateSchema.optional(),
  /** Present where the reason for its state is not `waitingFor`. */
  stateReason: z.string().optional(),
  /** Present when its release is older than the coordinator's. */
  isOlder: z.literal(true).optional(),
  steps: z.int(),
  clockHz: maybeNumber,
};

export const deviceRowSchema = z.object({
  role: z.literal('device'),
  ...rowFields,
  /** Absent for a split, and for a device that is not planned. */
  placement: placementSchema.optional(),
  /** Null for a `local` device too. */
  server: z.string().nullable(),
  layers: z.int().nullable(),
  pin: tolerant(pinSchema).nullable(),
  /** To the assigned server. */
  gainDb: maybeNumber,
  delayS: comparedSchema,
  energyJ: comparedSchema,
  loss: maybeNumber,
  /** Held-out loss less training loss, both measured at its latest evaluation. */
  lossGap: z.number().optional(),
  /** Present on a device that keeps what it learns out of the rounds. */
  contributes: z.literal(false).optional(),
  unmetLimit: z.string().optional(),
});
export type DeviceRow = z.infer<typeof deviceRowSchema>;

export const serverRowSchema = z.object({
  role: z.literal('server'),
  ...rowFields,
  drained: z.boolean(),
  devices: z.int(),
  load: maybeNumber,
});
export type ServerRow = z.infer<typeof serverRowSchema>;

/** An agent in brief, with figures rounded to four digits. */
export const agentRowSchema = z.discriminatedUnion('role', [deviceRowSchema, serverRowSchema]);
export type AgentRow = z.infer<typeof agentRowSchema>;

export const agentsUpdateSchema = z.object({
  /** Forget every earlier row first. */
  reset: z.boolean(),
  changed: z.array(agentRowSchema),
  removed: z.array(z.string()),
  /** Whether every agent's state has now been sent. Figures may still trail. */
  complete: z.boolean(),
});
export type AgentsUpdate = z.infer<typeof agentsUpdateSchema>;

export const siteStateSchema = z.object({
  ...fleetViewSchema.omit({ agents: true }).shape,
  /** The coordinator's clock. */
  atMs: z.number(),
  emulatedAgents: z.int(),
  /** Whether the `/api/v1/emulator` routes work. */
  hasEmulator: z.boolean(),
  weights: tolerant(weightsSchema),
  method: methodSchema,
  /** The user's own methods that this coordinator has loaded. */
  ownMethods: z.array(methodSchema).optional(),
  job: tolerant(jobSchema).nullable(),
  /** The job that was last stopped under this leader. */
  stoppedJob: tolerant(jobSchema).nullable(),
  plan: z.object({
    plannedAtMs: z.number(),
    cause: z.string(),
    solveMs: z.number(),
    modelLayers: z.int().nullable(),
    provenGap: maybeNumber,
    unserved: z.int(),
    ...outlookSchema.shape,
  }),
});
export type SiteState = z.infer<typeof siteStateSchema>;

/** The mean over the training devices of each one's latest step, so that fast devices do not outweigh slow ones. */
export const sampleSchema = z.object({
  atMs: z.number(),
  epoch: z.int(),
  /** 0 marks the start of a gap in which nothing trained. */
  devices: z.int(),
  delayS: comparedSchema,
  energyJ: comparedSchema,
  /** What the plan's stability term is at the cuts that those steps used. */
  stability: maybeNumber,
  loss: maybeNumber,
  evalLoss: maybeNumber,
});
export type Sample = z.infer<typeof sampleSchema>;

/** How far back the charts go. */
export const HISTORY_MS = 3_600_000;
export const historySchema = z.object({ samples: z.array(sampleSchema) });

/** The message of the `connect_error` for a missing or wrong token. */
export const FEED_UNAUTHORIZED = 'unauthorized';

export interface FeedEvents {
  /** Once on connecting: whether the token given is the operator's. */
  access(access: { operator: boolean }): void;
  /** In place of `state` while this coordinator does not lead. */
  standby(reason: string): void;
  /** Every second, and before the other events of that second. */
  state(state: SiteState): void;
  agents(update: AgentsUpdate): void;
  events(events: FleetEvent[]): void;
  /** Telemetry: a slow client misses some. */
  samples(samples: Sample[]): void;
}

/** Clients only listen. Changes go over HTTP. */
export type NoEvents = Record<never, never>;
