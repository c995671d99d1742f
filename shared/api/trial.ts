// What a trial asks for: the file that users write, and the definition that a coordinator is sent.
import { z } from 'zod';
import { placementSchema } from '../planning/device-setting.js';
import { methodSchema } from '../planning/plan.js';
import { gainDbSchema, idSchema, layerCountSchema } from '../planning/quantities.js';
import { costModelSchema, pinSchema, scalesSchema, versionOneSchema, weightsSchema } from '../planning/scenario.js';
import { traceOptionFields } from '../planning/trace-options.js';

export const TRIAL_LIMITS = { arms: 16, repetitions: 200, events: 200, traces: 1000, lengthS: 86_400 } as const;

export const trialIdSchema = z
  .string()
  .regex(/^[a-z0-9][a-z0-9-]{0,79}$/, 'a trial id is 1 to 80 small letters, digits or "-"; see `edgesplit trial list`');

const secondsSchema = z.number().min(0).max(TRIAL_LIMITS.lengthS, 'is over the limit of a day; give it in seconds');

/** Checked as a job once they are laid over the fleet's. */
const jobFieldsSchema = z
  .record(z.string().max(64), z.unknown())
  .refine((fields) => !('id' in fields || 'workload' in fields), 'cannot set id or workload; the trial sets them');

const sweptFieldSchema = z
  .string()
  .regex(
    /^(method|costModel|placement|layers|calibrate|weights\.(delay|energy|stability)|job\.\w{1,64})$/,
    "is method, costModel, placement, layers, calibrate, a weight such as weights.energy, or a job's field such as job.rank",
  );

// Fields that the first release lacks have no defaults, so that its stored trials still equal their files.
const armSchema = z.strictObject({
  name: idSchema,
  method: methodSchema.default('optimal'),
  /** What this arm plans for. It is still scored with the trial's weights. */
  weights: weightsSchema.optional(),
  /** Pins every device's cut, as near as its own limits allow. */
  layers: z.union([layerCountSchema, z.literal('middle')], 'is a number of layers, or "middle"').optional(),
  /** Pins the placement of every device that allows it. */
  placement: placementSchema.optional(),
  pins: z.record(idSchema, pinSchema).default({}),
  calibrate: z.boolean().default(true),
  costModel: costModelSchema.optional(),
  job: jobFieldsSchema.optional(),
  /** In a sweep: the arm that this one was made from, and its value of the swept field. */
  swept: z.strictObject({ arm: idSchema, value: z.union([z.number(), z.string().max(200)]) }).optional(),
});
export type Arm = z.infer<typeof armSchema>;

/** In a file, a method may also be the path of the user's own. */
export const fileArmSchema = armSchema
  .omit({ swept: true })
  .extend({ method: z.string().min(1).max(4096).default('optimal') });
export type FileArm = z.infer<typeof fileArmSchema>;

const EVENT_KINDS = ['fail', 'drain', 'join', 'fade'] as const;
const eventSchema = z
  .strictObject({
    /** From the end of the warm-up. */
    atS: secondsSchema,
    /** Absent: until the run ends. */
    forS: secondsSchema.positive().optional(),
    fail: idSchema.optional(),
    drain: idSchema.optional(),
    join: idSchema.optional(),
    fade: z.strictObject({ device: idSchema, server: idSchema, toDb: gainDbSchema }).optional(),
  })
  .refine(
    (event) => EVENT_KINDS.filter((kind) => event[kind] !== undefined).length === 1,
    `an event needs exactly one of ${EVENT_KINDS.join(', ')}`,
  );
export type ScriptedEvent = z.infer<typeof eventSchema>;

const designFields = {
  version: versionOneSchema,
  name: idSchema,
  description: z.string().max(2000).optional(),
  seed: z.int().default(1),
  repetitions: z.int().min(1).max(TRIAL_LIMITS.repetitions).default(6),
  warmUpS: secondsSchema.default(10),
  lengthS: secondsSchema.positive().default(60),
  /** These two score every arm. Absent, they are the fleet's own. */
  weights: weightsSchema.optional(),
  scales: scalesSchema.optional(),
  /** The first is compared with each of the others. */
  arms: z.array(armSchema).min(1, 'name at least one arm').max(TRIAL_LIMITS.arms),
  events: z.array(eventSchema).max(TRIAL_LIMITS.events).default([]),
  /** Each run trains an adapter of its own, from the start. The three fields below, and an arm's `job`, imply it. */
  fresh: z.boolean().optional(),
  /** A run ends when the devices' mean held-out loss is down to this, and at the latest after `lengthS`. */
  untilLoss: z.number().positive().max(1e6).optional(),
  /** Or when every device has made this many steps. */
  steps: z.int().min(1).max(1e9).optional(),
  job: jobFieldsSchema.optional(),
};

type Design = Omit<z.infer<z.ZodObject<typeof designFields>>, 'arms'> & { arms?: FileArm[] };

/** Whether each run trains a job of its own, and not the operator's. */
export function startsFresh({ fresh, untilLoss, steps, job, arms = [] }: Design): boolean {
  return fresh === true || [untilLoss, steps, job, ...arms.map((arm) => arm.job)].some((each) => each !== undefined);
}

function checkDesign(design: Design, context: z.RefinementCtx): void {
  const complain = (path: PropertyKey[], message: string): void => context.addIssue({ code: 'custom', path, message });
  if (design.fresh === false && startsFresh(design))
    complain(['fresh'], 'is false, but untilLoss, steps and job need a fresh adapter in each run; remove it');
  const { arms = [] } = design;
  arms.forEach(({ name, layers, placement = 'split' }, index) => {
    if (layers !== undefined && placement !== 'split')
      complain(['arms', index, 'layers'], 'only the split placement has a cut; leave out layers');
    if (arms.findIndex((arm) => arm.name === name) < index)
      complain(['arms', index, 'name'], `two arms are named "${name}"; give each its own name`);
  });
  design.events.forEach(({ atS }, index) => {
    if (atS >= design.lengthS)
      complain(['events', index, 'atS'], `is not within the run of ${design.lengthS} s; lower it, or raise lengthS`);
  });
}

/** Paths are relative to the file. */
export const trialFileSchema = z
  .strictObject({
    ...designFields,
    arms: z.array(fileArmSchema).min(1, 'name at least one arm').max(TRIAL_LIMITS.arms).optional(),
    /** Makes one arm of each arm for each value. */
    sweep: z
      .strictObject({
        field: sweptFieldSchema,
        values: z.array(z.unknown()).min(2, 'needs at least two values').max(TRIAL_LIMITS.arms),
      })
      .optional(),
    /** The fleet to emulate. Without one, the trial runs on a coordinator's fleet. */
    scenario: z.string().min(1).optional(),
    workload: z.enum(['synthetic', 'lora']).optional(),
    traces: z
      .array(
        z.strictObject({
          file: z.string().min(1),
          device: idSchema,
          server: idSchema.optional(),
          referenceDbm: z.number().min(-60).max(60).optional(),
          offsetDb: z.number().min(-200).max(200).optional(),
          ...traceOptionFields,
          /** Where in the trace each run starts. */
          fromS: z.number().min(0).default(0),
          /** Seconds of trace for each second of the run. */
          speed: z.number().positive().max(1e4).default(1),
        }),
      )
      .max(TRIAL_LIMITS.traces)
      .default([]),
  })
  .superRefine(checkDesign)
  .refine(({ arms, sweep }) => arms ?? sweep, { path: ['arms'], error: 'is missing; name at least one arm' });
export type TrialFile = z.infer<typeof trialFileSchema>;

/** One link over one run, as `[seconds, gainDb]` in order of time. */
const linkTraceSchema = z.strictObject({
  device: idSchema,
  server: idSchema,
  /** Where it came from, in words. */
  source: z.string().max(500),
  points: z
    .array(z.tuple([secondsSchema, gainDbSchema]))
    .min(1)
    .refine((points) => points.every(([atS], index) => atS >= (points[index - 1]?.[0] ?? 0)), 'put them in order'),
});
export type LinkTrace = z.infer<typeof linkTraceSchema>;

/** A trial file with everything that it refers to read in. */
export const trialDefinitionSchema = z
  .strictObject({
    ...designFields,
    traces: z.array(linkTraceSchema).default([]),
    /** The files that it was made from. */
    inputs: z.array(z.strictObject({ file: z.string().max(500), sha256: z.hex().length(64) })).default([]),
    /** The arms are already expanded, and each says how in `swept`. */
    sweep: z.strictObject({ field: sweptFieldSchema }).optional(),
  })
  .superRefine(checkDesign);
export type TrialDefinition = z.infer<typeof trialDefinitionSchema>;

export const trialStatusSchema = z.object({
  version: versionOneSchema,
  id: trialIdSchema,
  name: z.string(),
  state: z.enum(['running', 'stopped', 'failed', 'finished']),
  /** What is running now, or why the trial is not. */
  detail: z.string(),
  emulated: z.boolean(),
  startedAtMs: z.number(),
  finishedRuns: z.int(),
  totalRuns: z.int(),
});
export type TrialStatus = z.infer<typeof trialStatusSchema>;

export const trialListSchema = z.object({ trials: z.array(trialStatusSchema) });

/** What every trial yields. */
export const TRIAL_FILES = ['steps.csv', 'runs.csv', 'summary.json', 'report.html', 'manifest.json'] as const;

/** What depends on the trial. Its summary lists them. */
export const FURTHER_FILE = /^(table\.tex|losses\.csv|plot-[a-z-]{1,60}\.(svg|csv))$/;
