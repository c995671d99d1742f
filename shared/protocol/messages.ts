// Reports and assignments. Unknown fields are ignored, so that agents and coordinators of different releases work together.

import { z } from 'zod';
import { LIMITS } from '../base/limits.js';
import { tolerant } from '../base/tolerant.js';
import { placementSchema, withSetting } from '../planning/device-setting.js';
import { predictionSchema } from '../planning/plan.js';
import { gainDbSchema, idSchema } from '../planning/quantities.js';
import {
  checkClocks,
  checkDeviceRanges,
  computeFields,
  deviceFields,
  modelShapeSchema,
  serverFields,
} from '../planning/scenario.js';
import { jobSchema } from './job.js';
import { LOG_LIMITS, reportedLineSchema } from './log-lines.js';
import { figureSchema, sourceSchema } from './measurement.js';

const sentenceSchema = z.string().max(2000);
const epochSchema = z.int().min(0);

/** How one setting took effect. `value` is what was read back, in the setting's own unit. */
export const controlSchema = z.object({
  value: z.number().nullable(),
  how: z.enum(['hardware', 'paced', 'unavailable']),
  reason: sentenceSchema.optional(),
});
export type Control = z.infer<typeof controlSchema>;

export const appliedSchema = z.object({
  clockHz: controlSchema,
  txPowerW: controlSchema.optional(),
  bandwidthHz: controlSchema.optional(),
});
export type Applied = z.infer<typeof appliedSchema>;

/** A clock table is strict where users type it. */
const reportedComputeFields = tolerant(z.object(computeFields)).shape;

export const deviceFactsSchema = z
  .object({
    ...reportedComputeFields,
    ...deviceFields,
    /** The gain assumed to every server that `gainsDb` leaves out, for a device that knows nothing of its links. */
    otherGainDb: gainDbSchema.optional(),
  })
  .superRefine(checkClocks)
  .superRefine(checkDeviceRanges)
  .refine(({ gainsDb }) => Object.keys(gainsDb).length <= LIMITS.linksPerAgent, {
    path: ['gainsDb'],
    error: `holds more than the limit of ${LIMITS.linksPerAgent} servers; keep the strongest`,
  });
export type DeviceFacts = z.infer<typeof deviceFactsSchema>;

export const serverFactsSchema = z.object({ ...reportedComputeFields, ...serverFields }).superRefine(checkClocks);
export type ServerFacts = z.infer<typeof serverFactsSchema>;

export const factSourcesSchema = z
  .record(z.string().max(64), z.enum([...sourceSchema.options, 'stated']))
  .refine((sources) => Object.keys(sources).length <= 64, 'names more than 64 facts');
export type FactSources = z.infer<typeof factSourcesSchema>;

/** Where an agent stands with the job. Only a `ready` agent is planned in. */
export const jobStatusSchema = z.object({
  job: idSchema,
  state: z.enum(['preparing', 'ready', 'finished', 'failed']),
  /** What it is preparing, or why it failed and what to do. */
  detail: sentenceSchema.optional(),
  /** Present while a device that is ready does something else than a step, such as waiting for a round. */
  busyWith: sentenceSchema.optional(),
  /** Read from the model's own files. Servers that agree decide the shape that is planned for. */
  model: tolerant(modelShapeSchema).optional(),
  /** The rest of the shape. It stands apart because the first release refuses a `model` with more fields. */
  work: z
    .object({ layerFlopsPerToken: z.number().min(1).max(1e15), headFlopsPerToken: z.number().min(0).max(1e15) })
    .optional(),
  /** Identifies the base weights. An agent that differs from the servers' is left out. */
  fingerprint: z.string().max(200).optional(),
  /** What computes, for the record. Absent on a device that runs no layer. */
  engine: z
    .object({
      name: z.string().max(64),
      threads: z.int().optional(),
      gpu: z.string().max(200).optional(),
      weightBits: z.int().optional(),
      versions: z.record(z.string().max(64), z.string().max(200)).optional(),
    })
    .optional(),
  /** Training steps completed. */
  step: z.int().min(0).optional(),
  /** The newest step that the coordinator has confirmed storing. */
  storedStep: z.int().min(0).optional(),
  /** At a device's latest evaluation: one adapter's loss on rows that it has trained on, and on held-out rows. */
  losses: z.object({ step: z.int().min(0), training: z.number(), heldOut: z.number() }).optional(),
  /** False on a device that keeps what it learns out of the job's rounds. No round waits for it. */
  contributes: z.boolean().optional(),
  /** What the engine computes with, such as `wasm`, `webgpu` or `pytorch`. */
  backend: z.string().max(32).optional(),
  /** The model's family, such as `llama`. */
  family: z.string().max(64).optional(),
  /**
   * From a short run of the real engine, in the FLOPs that `model` and `work` imply. Plans start from it until steps are
   * measured. With no `clockHz`, it ran at the top clock.
   */
  speed: z.object({ flopsPerS: z.number().min(1).max(1e19), clockHz: z.number().positive().optional() }).optional(),
});
export type JobStatus = z.infer<typeof jobStatusSchema>;

const reportFields = {
  version: z.literal(1),
  /** New at every start. A second instance with the same id is refused, unless it `replaces` the first. */
  instance: idSchema,
  replaces: idSchema.optional(),
  /** Until the next report. Three missed reports mark an agent offline. */
  intervalS: z.number().min(0.1).max(60),
  leaving: z.boolean().optional(),
  release: z.string().max(64),
  /** What it can do beyond the first release, whose agents send none. Unknown names are ignored. */
  features: z.array(z.string().max(64)).max(256).optional(),
  /** What computes, in words, such as `emulator` or `Jetson Orin Nano GPU`. */
  hardware: z.string().max(200),
  emulated: z.boolean(),
  sources: factSourcesSchema,
  /** The epoch of the newest assignment held, and the store that it came from. */
  epoch: epochSchema,
  store: idSchema.optional(),
  appliedEpoch: epochSchema,
  applied: appliedSchema.nullable(),
  job: jobStatusSchema.nullable(),
  /** Steps that were never recorded because the spool was full. */
  droppedSteps: z.int().min(0),
  /** Messages that this agent dropped since it started, because it could not read them. */
  malformed: z.int().min(0),
  /** Present while it rests by its own limits: why, as a clause. It is given no task meanwhile. */
  resting: sentenceSchema.optional(),
  /** Its warnings and errors, oldest first. Each is sent until a report that carries it is accepted. */
  log: z.array(reportedLineSchema).max(LOG_LIMITS.linesPerReport).optional(),
};

const rateSchema = z.number().min(1).max(1e13).nullable();
/** A link at its recent best, so without contention. The rates leave the round trip out, and are null where unknown. */
export const measuredLinkSchema = z.object({
  roundTripS: z.number().min(0).max(3600),
  uplinkBitsPerS: rateSchema,
  downlinkBitsPerS: rateSchema,
  /** Since it was last measured. */
  ageS: z.number().min(0).optional(),
});
export type MeasuredLink = z.infer<typeof measuredLinkSchema>;
export const MOST_PROBED_SERVERS = 8;

/** Trained steps that the coordinator has not stored yet. They outlive their job. */
export const pendingCheckpointSchema = z.object({
  job: idSchema,
  step: z.int().min(0),
  /** Absent while the state is still being collected from the server. */
  bytes: z.int().min(0).optional(),
  sentBytes: z.int().min(0).optional(),
  /** Why the last attempt failed. */
  failure: sentenceSchema.optional(),
});
export type PendingCheckpoint = z.infer<typeof pendingCheckpointSchema>;
export const PENDING_PER_REPORT = 32;

export const deviceReportSchema = z.object({
  role: z.literal('device'),
  ...reportFields,
  facts: deviceFactsSchema,
  /** By server, from steps and probes. An emulated device has none. */
  links: z
    .record(idSchema, measuredLinkSchema)
    .refine((links) => Object.keys(links).length <= LIMITS.linksPerAgent, 'names too many servers')
    .optional(),
  pendingCheckpoints: z.array(pendingCheckpointSchema).max(PENDING_PER_REPORT).optional(),
});

/** One stretch of a server's work, as it measured it. No device has a say in what is learned of a server. */
export const servedWorkSchema = z.object({
  clockHz: z.number().positive(),
  flops: z.number().positive(),
  serviceS: z.number().positive(),
  energyJ: figureSchema.nullable(),
});
export type ServedWork = z.infer<typeof servedWorkSchema>;
export const SERVICES_PER_REPORT = 16;

export const serverReportSchema = z.object({
  role: z.literal('server'),
  ...reportFields,
  facts: serverFactsSchema,
  /** The latest since the last report. */
  served: z.array(servedWorkSchema).max(SERVICES_PER_REPORT),
});
export const reportSchema = z.discriminatedUnion('role', [deviceReportSchema, serverReportSchema]);
export type Report = z.infer<typeof reportSchema>;
export type DeviceReport = z.infer<typeof deviceReportSchema>;
export type ServerReport = z.infer<typeof serverReportSchema>;

export const deviceTaskSchema = withSetting({
  role: z.literal('device'),
  /**
   * What the band is worth at the planned gain and power: the rates that a limiter enforces. Null is unlimited. Under
   * `queued` they are those of the whole band. A `local` task has no link: 0 and null.
   */
  uplinkBitsPerS: z.number().min(0),
  downlinkBitsPerS: z.number().positive().nullable(),
  /** For an emulated radio, which works out its own rates. */
  channel: z.object({
    noiseDbmPerHz: z.number(),
    serverWPerHz: z.number().min(0),
    /** Under `queued`: the whole band, which those who are sending divide in proportion to their `bandwidthHz`. */
    serverBandwidthHz: z.number().positive().optional(),
  }),
  predicted: predictionSchema,
}).refine(({ placement, uplinkBitsPerS }) => placement === 'local' || uplinkBitsPerS > 0, {
  path: ['uplinkBitsPerS'],
  error: 'must be above 0 in a task that has a server',
});
export type DeviceTask = z.infer<typeof deviceTaskSchema>;

export const serverTaskSchema = z.object({
  role: z.literal('server'),
  clockHz: z.number().positive(),
  /** The only devices whose steps the server accepts. */
  devices: z.array(
    z.object({ id: idSchema, serverShare: z.number().positive(), placement: placementSchema.optional() }),
  ),
});
export type ServerTask = z.infer<typeof serverTaskSchema>;
export type Task = DeviceTask | ServerTask;

/** One agent's target state. With no task it restores its hardware and waits, but still prepares the job. */
export const assignmentSchema = z.object({
  version: z.literal(1),
  /** Identifies the site's JetStream state. Epochs start again only when that state is new. */
  store: idSchema,
  epoch: epochSchema,
  job: tolerant(jobSchema).nullable(),
  task: z.discriminatedUnion('role', [deviceTaskSchema, serverTaskSchema]).nullable(),
  /** The site plans by `queued`: shares are claims under contention, and no real agent waits on purpose. */
  queued: z.boolean().optional(),
  /** For a device: the servers whose links it measures at once and then now and then, in use or not. */
  probe: z.array(idSchema).max(MOST_PROBED_SERVERS).optional(),
});
export type Assignment = z.infer<typeof assignmentSchema>;

export const reportReplySchema = z.discriminatedUnion('status', [
  z.object({
    version: z.literal(1),
    status: z.literal('accepted'),
    store: idSchema,
    /** Rises at every takeover. An agent ignores a reply from an earlier term. */
    term: z.int().min(0),
    /** How long the assignment holds, counted from when the report was sent. */
    leaseS: z.number().positive().max(86_400),
    /** Present when the report showed that the agent lacks the newest. */
    assignment: assignmentSchema.optional(),
  }),
  z.object({
    version: z.literal(1),
    status: z.literal('refused'),
    reason: sentenceSchema,
    /** How long the cause may take to pass by itself. An agent that is still refused after that gives up. */
    retryForS: z.number().min(0),
  }),
]);
export type ReportReply = z.infer<typeof reportReplySchema>;
