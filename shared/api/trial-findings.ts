// A trial's findings, as `summary.json` holds them.

import { z } from 'zod';
import { tolerant } from '../base/tolerant.js';
import { stabilityTermSchema } from '../planning/plan.js';
import { scalesSchema, versionOneSchema, weightsSchema } from '../planning/scenario.js';
import { sourceSchema } from '../protocol/measurement.js';
import { FURTHER_FILE, trialStatusSchema } from './trial.js';

/** Means for one step of one device, which every trial has. */
export const STEP_FIGURES = ['cost', 'delayS', 'energyJ', 'stability'] as const;
/** The whole fleet's over a run, where runs train a fresh adapter. */
export const LEARNING_FIGURES = ['timeToTargetS', 'energyToTargetJ', 'heldOutLoss'] as const;
export type ComparedName = (typeof STEP_FIGURES)[number] | (typeof LEARNING_FIGURES)[number];

const maybeNumber = z.number().nullable();

/** An object, since a record would refuse a figure that a later release adds. */
function eachCompared<Value extends z.ZodType>(value: Value) {
  const maybe = value.optional();
  return z.object({
    cost: value,
    delayS: value,
    energyJ: value,
    stability: value,
    timeToTargetS: maybe,
    energyToTargetJ: maybe,
    heldOutLoss: maybe,
  });
}

/** A mean with its 95% interval. The mean needs one repetition, and the interval two. */
const intervalSchema = z.object({ value: maybeNumber, low: maybeNumber, high: maybeNumber });
export type Interval = z.infer<typeof intervalSchema>;

const differenceSchema = z.object({
  repetitions: z.int(),
  /** Arm less rival, and the same as a fraction of the rival's mean. */
  difference: intervalSchema,
  relative: intervalSchema,
  /** Two-sided, from the paired t test. */
  p: maybeNumber,
  /** `withheld`: the arms did not do the same work, and `reason` says how. */
  verdict: z.enum(['lower', 'higher', 'not-significant', 'withheld', 'too-few-repetitions']),
  reason: z.string().optional(),
});
export type Difference = z.infer<typeof differenceSchema>;

/** How much of the fleet an arm kept training. */
const coverageSchema = z.object({
  steps: z.int(),
  failedSteps: z.int(),
  droppedSteps: z.int(),
  /** Of the time that devices were meant to be training, the fraction for which the plan left them out. */
  unservedShare: z.number(),
  /** Devices that completed no step in a run, counted once for each such run. */
  idleDevices: z.int(),
});
export type Coverage = z.infer<typeof coverageSchema>;

const armFindingsSchema = z.object({
  name: z.string(),
  ...coverageSchema.shape,
  /** How many of its runs met the target. A figure to the target is null unless all did. */
  reachedRuns: z.int().optional(),
  figures: z.record(z.string(), intervalSchema),
});
export type ArmFindings = z.infer<typeof armFindingsSchema>;

export const summarySchema = z.object({
  version: versionOneSchema,
  ...trialStatusSchema.pick({ id: true, name: true, state: true, emulated: true }).shape,
  repetitions: z.int(),
  weights: tolerant(weightsSchema),
  scales: tolerant(scalesSchema),
  /** Present where runs train a fresh adapter: what ends one. */
  goal: z.object({ untilLoss: z.number().optional(), steps: z.int().optional(), lengthS: z.number() }).optional(),
  /** What the arms' plans took for stability. Absent is the bound. */
  stabilityTerms: z.array(stabilityTermSchema).optional(),
  /** The least trustworthy source behind each figure, or null when it was never measured. */
  sources: eachCompared(sourceSchema.nullable()),
  arms: z.array(armFindingsSchema),
  comparisons: z.array(z.object({ arm: z.string(), rival: z.string(), figures: eachCompared(differenceSchema) })),
  cautions: z.array(z.string()),
  /** The trial's files beyond those that every trial has. */
  files: z.array(z.string().regex(FURTHER_FILE)).max(200).optional(),
});
export type Summary = z.infer<typeof summarySchema>;
