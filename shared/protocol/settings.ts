import { z } from 'zod';
import { methodSchema } from '../planning/plan.js';
import { idSchema } from '../planning/quantities.js';
import { objectiveFields, pinSchema, versionOneSchema } from '../planning/scenario.js';
import { jobSchema } from './job.js';

/** What an operator decides for a site. Stored in JetStream. */
export const settingsSchema = z.strictObject({
  version: versionOneSchema,
  ...objectiveFields,
  method: methodSchema.default('optimal'),
  /** How long a user's own method may take over one plan. */
  methodTimeoutS: z.number().min(0.1).max(3600).optional(),
  /** For the methods that draw at random. */
  seed: z.int().default(1),
  pins: z.record(idSchema, pinSchema).default({}),
  /** Servers that are given no devices. */
  drained: z.array(idSchema).default([]),
  /** Whether plans use what was learned from measured steps. Learning goes on either way. */
  calibrate: z.boolean().default(true),
  /** Agents prepare the job and are planned for, but get no task. A trial uses it to start every device at once. */
  paused: z.boolean().optional(),
  leaseS: z.number().min(3).max(86_400).default(60),
  /** Null stops training. A new site runs synthetic steps small enough for any CPU, so that agents show life at once. */
  job: jobSchema.nullable().prefault({
    workload: 'synthetic',
    id: 'synthetic',
    model: { layers: 6, hidden: 256, bytesPerValue: 4, headLayers: 0 },
  }),
});
export type Settings = z.infer<typeof settingsSchema>;

/** Each field that is present replaces the stored one whole. */
export type SettingsChange = Partial<z.input<typeof settingsSchema>>;
