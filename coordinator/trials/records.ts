// What a trial keeps in JetStream.
import { z } from 'zod';
import { fleetEventSchema } from '../../shared/api/fleet-view.js';
import { trialDefinitionSchema, trialStatusSchema } from '../../shared/api/trial.js';
import { stabilityTermSchema } from '../../shared/planning/plan.js';
import { roleSchema } from '../../shared/planning/quantities.js';
import { modelShapeSchema, scalesSchema, versionOneSchema, weightsSchema } from '../../shared/planning/scenario.js';
import { jobSchema } from '../../shared/protocol/job.js';
import { sourceSchema, storedStepSchema } from '../../shared/protocol/measurement.js';
import { appliedSchema, jobStatusSchema } from '../../shared/protocol/messages.js';
import { settingsSchema } from '../../shared/protocol/settings.js';

/** An agent as it was when the trial started. */
const participantSchema = z.object({
  id: z.string(),
  role: roleSchema,
  hardware: z.string(),
  emulated: z.boolean(),
  release: z.string(),
  facts: z.record(z.string(), z.unknown()),
  sources: z.record(z.string(), z.string()),
  applied: appliedSchema.nullable(),
  ...jobStatusSchema.pick({ engine: true, backend: true, fingerprint: true }).shape,
});
export type Participant = z.infer<typeof participantSchema>;

/** Fixed when the trial first starts, so that every run is made and scored alike. */
export const setupSchema = z.object({
  version: versionOneSchema,
  definition: trialDefinitionSchema,
  site: z.string(),
  software: z.record(z.string(), z.string()),
  /** The operator's, at that time. */
  settings: settingsSchema,
  weights: weightsSchema,
  scales: scalesSchema,
  model: modelShapeSchema,
  members: z.array(participantSchema),
  /** Real servers cannot be crashed from here. */
  drainsInPlaceOfFailures: z.boolean(),
  /** The hash of each user's method that an arm names, by the method's name. */
  ownMethods: z.record(z.string(), z.string()).optional(),
});
export type Setup = z.infer<typeof setupSchema>;

export const progressSchema = z.object({
  ...trialStatusSchema.shape,
  interruptions: z.array(z.object({ atMs: z.number(), repetition: z.int(), repeatedRuns: z.int() })),
});
export type Progress = z.infer<typeof progressSchema>;

/** Present from before a trial first changes the settings until they are back. */
export const loanSchema = z.object({
  version: versionOneSchema,
  trial: z.string(),
  settings: settingsSchema,
  setsCostModel: z.boolean().optional(),
});
export type Loan = z.infer<typeof loanSchema>;

const maybeNumber = z.number().nullable();

/** Means for each counted step. A figure that some counted step lacks is null. */
export const deviceFiguresSchema = z.object({
  localS: maybeNumber,
  uplinkS: maybeNumber,
  serviceS: maybeNumber,
  waitS: maybeNumber,
  downlinkS: maybeNumber,
  /** Time in the run that neither a completed step nor a pause covers. */
  lostS: maybeNumber,
  /** The step's measured delay, and its part of the lost time. */
  delayS: maybeNumber,
  energyJ: maybeNumber,
  stability: maybeNumber,
  layers: maybeNumber,
  /** Predicted less measured, over measured: with its sign as bias, and without as error. */
  delayBias: maybeNumber,
  delayError: maybeNumber,
  energyBias: maybeNumber,
  energyError: maybeNumber,
  /** Evaluations, checkpoints and rounds. The first release counted them as lost. */
  pauseS: maybeNumber.optional(),
});
export type DeviceFigures = z.infer<typeof deviceFiguresSchema>;

const deviceResultSchema = z.object({
  id: z.string(),
  /** How long the script has it in the run, and for how much of that the plan left it out. */
  presentS: z.number(),
  unservedS: z.number(),
  steps: z.int(),
  failedSteps: z.int(),
  droppedSteps: z.int(),
  figures: deviceFiguresSchema,
});
export type DeviceResult = z.infer<typeof deviceResultSchema>;

/** What a run that trained a fresh adapter learned, and what that took. */
const learningSchema = z.object({
  /** Whether it met the trial's `untilLoss`, or else made its `steps`. Null when the trial has neither. */
  reached: z.boolean().nullable(),
  /** The whole fleet's, from the start of the run to its end. */
  spentS: z.number(),
  spentJ: maybeNumber,
  energySource: sourceSchema.nullable(),
  bytes: z.number(),
  /** What the servers in use would draw between steps, by their stated idle power. It is no part of `spentJ`. */
  serverIdleJ: z.number(),
  /** The devices' mean held-out loss, whenever it changed. */
  curve: z.array(z.object({ atS: z.number(), spentJ: maybeNumber, loss: z.number() })),
  /** Devices with no held-out loss, which leave the fleet's unknown. */
  unevaluated: z.array(z.string()),
});
export type Learning = z.infer<typeof learningSchema>;

export const runResultSchema = z.object({
  version: versionOneSchema,
  /** Both from 1. */
  run: z.int(),
  repetition: z.int(),
  arm: z.string(),
  /** When the warm-up ended. */
  startedAtMs: z.number(),
  stepPages: z.int(),
  devices: z.array(deviceResultSchema),
  /** Equal slices of the run. */
  timeline: z.array(z.object({ delayS: maybeNumber, energyJ: maybeNumber, training: z.number() })),
  sources: z.object({ delay: z.array(sourceSchema), energy: z.array(sourceSchema) }),
  failures: z.array(z.object({ reason: z.string(), steps: z.int() })),
  /** Agents that had not applied the arm when the warm-up began, and devices whose last step was not waited out. */
  unsettled: z.array(z.string()),
  overdue: z.array(z.string()),
  /** How late the coordinator's timers ran, at the 95th percentile. An emulated fleet shares them. */
  latenessS: z.number(),
  events: z.array(fleetEventSchema),
  stabilityTerm: stabilityTermSchema.optional(),
  /** Of a run with a job of its own. */
  job: jobSchema.optional(),
  fingerprint: z.string().optional(),
  learning: learningSchema.optional(),
});
export type RunResult = z.infer<typeof runResultSchema>;

const trialStepSchema = z.object({
  /** Only `measured` steps count. */
  part: z.enum(['previous-arm', 'warm-up', 'measured', 'after', 'outsider']),
  ...storedStepSchema.shape,
});
export type TrialStep = z.infer<typeof trialStepSchema>;

export const stepPageSchema = z.object({ version: versionOneSchema, steps: z.array(trialStepSchema) });

export interface StoredTrial {
  setup: Setup;
  progress: Progress;
  runs: RunResult[];
}
