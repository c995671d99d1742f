import { z } from 'zod';
import { idSchema } from '../planning/quantities.js';
import { modelShapeSchema } from '../planning/scenario.js';

export const syntheticJobSchema = z.strictObject({
  workload: z.literal('synthetic'),
  id: idSchema,
  model: modelShapeSchema,
});
export type SyntheticJob = z.infer<typeof syntheticJobSchema>;

const stepCountSchema = z.int().min(1).max(1e9);
export const rankSchema = z.int().min(1).max(256);
export const alphaSchema = z.number().positive().max(1e4);

/** As a job's only target, it stands for every linear map of a layer. */
export const ALL_LINEAR = 'all-linear';
export const targetsSchema = z
  .array(z.string().regex(/^([\w.]{1,64}|all-linear)$/, `is a module's name, such as q_proj, or ${ALL_LINEAR}`))
  .min(1)
  .max(16)
  .refine((names) => names.length === 1 || !names.includes(ALL_LINEAR), `names ${ALL_LINEAR}, which must stand alone`);

export const SCHEDULES = ['constant', 'linear', 'cosine'] as const;
export const LOSS_SCOPES = ['all', 'answers'] as const;
export const SHARES = ['none', 'server', 'all'] as const;
export type Share = (typeof SHARES)[number];

const loraJobFields = z.strictObject({
  workload: z.literal('lora'),
  id: idSchema,
  /** A hub name, a folder on the coordinator or on every agent, or `demo` for the small built-in model. */
  model: z.string().min(1).max(1024),
  /** For each device. Null trains until the job is stopped. */
  steps: stepCountSchema.nullable().default(null),
  rank: rankSchema.default(8),
  /** An adapter's output is scaled by `alpha / rank`. */
  alpha: alphaSchema.default(16),
  learningRate: z.number().positive().max(1, 'is too high; 0.0002 is usual').default(2e-4),
  /** Decides the first adapter and the order of the batches. */
  seed: z.int().default(1),
  /** The width of each activation and gradient on the link. Adapters always travel in 32 bits. */
  wireBits: z.literal([32, 16, 8], 'is 32, 16 or 8').default(32),
  checkpointEverySteps: stepCountSchema.default(100),
  /** Null never evaluates. */
  evaluateEverySteps: stepCountSchema.nullable().default(50),
  // The first release has none of the fields below. They have no defaults, so that a stored job stays as it is.
  /** The modules that are adapted, named as in PEFT. Absent is the usual ones of the model's family. */
  targets: targetsSchema.optional(),
  /** The rate rises from 0 over this many steps. */
  warmupSteps: z.int().min(0).max(1e9).optional(),
  /** After the warm-up, `linear` and `cosine` take the rate to 0 at `steps`. Absent is `constant`. */
  schedule: z.enum(SCHEDULES).optional(),
  /** A step's gradient is scaled down to this norm, taken over all layers. Absent never clips. */
  maxGradientNorm: z.number().positive().max(1e9).optional(),
  /** How many batches make one step. Absent is 1. */
  accumulation: z.int().min(1).max(256).optional(),
  /** Tokens in a row, and rows in a batch. A device that states fewer keeps to its own. */
  tokens: z.int().min(1).max(1e6).optional(),
  batch: z.int().min(1).max(1024).optional(),
  /** The tokens that count. Absent is `answers` for chat and instructions, and `all` for other text. */
  loss: z.enum(LOSS_SCOPES).optional(),
  /** The layers that are averaged over the fleet: those past each device's cut, or all. Absent is `none`. */
  share: z.enum(SHARES).optional(),
  /** A device takes part in a round after this many of its own steps, and after its last. */
  roundEverySteps: stepCountSchema.optional(),
  /** A round closes at the latest this long after its first update. */
  roundDeadlineS: z.number().min(0.1).max(86_400).optional(),
});

export const loraJobSchema = loraJobFields.superRefine((job, context) => {
  const refuse = (field: keyof typeof job, message: string): void =>
    context.addIssue({ code: 'custom', path: [field], message });
  if ((job.schedule ?? 'constant') !== 'constant' && job.steps === null)
    refuse('schedule', `is ${job.schedule}, which ends at the last step; give a number of steps`);
  for (const field of ['roundEverySteps', 'roundDeadlineS'] as const)
    if (job[field] !== undefined && (job.share ?? 'none') === 'none')
      refuse(field, 'has no effect while nothing is shared; set share to server or all');
});
export type LoraJob = z.infer<typeof loraJobSchema>;

export const ROUND_DEFAULTS = { everySteps: 10, deadlineS: 60 } as const;

export interface Sharing {
  share: Exclude<Share, 'none'>;
  everySteps: number;
  deadlineS: number;
}

/** How a job's rounds go, or undefined if it has none. */
export function sharingOf(job: Job | null | undefined): Sharing | undefined {
  if (job?.workload !== 'lora' || job.share === undefined || job.share === 'none') return undefined;
  const { roundEverySteps = ROUND_DEFAULTS.everySteps, roundDeadlineS = ROUND_DEFAULTS.deadlineS } = job;
  return { share: job.share, everySteps: roundEverySteps, deadlineS: roundDeadlineS };
}

/** The small built-in model, trained without end. */
export const DEMO_JOB: LoraJob = loraJobSchema.parse({
  workload: 'lora',
  id: 'demo',
  model: 'demo',
  rank: 4,
  alpha: 8,
  learningRate: 0.003,
  checkpointEverySteps: 25,
  evaluateEverySteps: 25,
});

/** What the demo trains. Its deadline is short, since a device that someone slows down must not stall the page. */
export const SHARED_DEMO_JOB: LoraJob = { ...DEMO_JOB, share: 'server', roundEverySteps: 10, roundDeadlineS: 2 };

/** What the fleet is asked to train. Agents start afresh whenever any part of it changes. */
export const jobSchema = z.discriminatedUnion('workload', [syntheticJobSchema, loraJobSchema]);
export type Job = z.infer<typeof jobSchema>;
