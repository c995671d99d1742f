import { z } from 'zod';
import { ENGINE_KINDS } from './engine.js';

export const MOST_EVALUATION_BATCHES = 32;
export const DEFAULT_MAX_STEP_TOKENS = 2048;

/** The `training` section of an agent's config file. */
export const trainingSettingsSchema = z
  .strictObject({
    /** Device: a file or a folder. Only the `demo` model trains without one. */
    data: z.string().min(1).optional(),
    /** Device: the field of each record that holds its text or messages. */
    textField: z.string().min(1).optional(),
    /** Device: the fraction of the data, from its end, that is kept for evaluation. */
    heldOut: z.number().min(0).max(0.5, 'is a fraction of at most 0.5; for 10% write 0.1').default(0.1),
    /** Device: how many held-out batches one evaluation reads. */
    evaluationBatches: z.int().min(1).max(MOST_EVALUATION_BATCHES).default(4),
    /** Device: false keeps what it learns out of the adapter that a job shares. */
    contribute: z.boolean().default(true),
    /** Device: what the model may take, which decides `maxLayers`. Absent is most of the free memory. */
    memoryBytes: z.number().min(1e6, 'is in bytes; for 2 GB write 2e9').optional(),
    /** Server: the largest `batch × tokens` that it accepts from a device. */
    maxStepTokens: z.int().min(1).max(1e7).default(DEFAULT_MAX_STEP_TOKENS),
    engine: z.enum(ENGINE_KINDS).default('builtin'),
    /** `cuda` is for PyTorch, and `webgpu` for the built-in engine in a browser. */
    processor: z
      .string()
      .regex(/^(auto|cpu|webgpu|cuda(:\d{1,3})?)$/, 'is auto, cpu, cuda, cuda:N or webgpu')
      .optional(),
    /** The most bits that a base weight is held in. Only the built-in engine has 8. */
    weightBits: z.literal([32, 16, 8], 'is 32, 16 or 8').optional(),
    /** On a CPU only. */
    threads: z.int().min(1).max(1024).optional(),
  })
  .refine(({ engine, weightBits }) => engine !== 'pytorch' || weightBits !== 8, {
    path: ['weightBits'],
    error: 'is 32 or 16 for PyTorch; 8 needs engine: builtin',
  });
export type TrainingSettings = z.infer<typeof trainingSettingsSchema>;
