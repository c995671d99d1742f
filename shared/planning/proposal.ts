// What a user's own method answers: the `servers` and `devices` of a plan, before they are checked and scored.
import { z } from 'zod';
import { closestName } from '../base/validation.js';
import { placementSchema } from './device-setting.js';
import type { Plan } from './plan.js';
import { idSchema } from './quantities.js';
import type { Scales, Scenario } from './scenario.js';

/** Other fields are passed over, so that a whole plan will do. A misspelt one would silently get its default. */
function entryOf<Shape extends z.ZodRawShape>(shape: Shape) {
  const known = Object.keys(shape);
  return z.looseObject(shape).superRefine((entry, context) => {
    for (const key of Object.keys(entry)) {
      const meant = known.includes(key) ? undefined : closestName(key, known);
      if (meant && !(meant in entry))
        context.addIssue({ code: 'custom', message: `unknown field "${key}"; did you mean "${meant}"?` });
    }
  });
}

/** MATLAB writes a list of one as that one. */
function listOf<Entry extends z.ZodType>(entry: Entry) {
  const isLone = (value: unknown): boolean => typeof value === 'object' && value !== null && 'id' in value;
  return z.preprocess((value) => (isLone(value) ? [value] : value), z.array(entry));
}

const amountSchema = z.number().optional();

const proposedServerSchema = entryOf({ id: idSchema, clockHz: amountSchema });
const proposedDeviceSchema = entryOf({
  id: idSchema,
  placement: placementSchema.optional(),
  server: z.string().optional(),
  layers: z.int('must be a whole number of layers').optional(),
  clockHz: amountSchema,
  txPowerW: amountSchema,
  bandwidthHz: amountSchema,
  serverShare: amountSchema,
});
export type ProposedDevice = z.infer<typeof proposedDeviceSchema>;

export const proposalSchema = z.object(
  { servers: listOf(proposedServerSchema).optional(), devices: listOf(proposedDeviceSchema) },
  'must be an object with "servers" and "devices"',
);
export type Proposal = z.infer<typeof proposalSchema>;

export interface ProposeOptions {
  seed: number;
  /** How long the method should take, where a time was given. */
  budgetMs?: number;
  /** The plan in force, on a live fleet. */
  previous?: Plan;
}

/** A user's own method. The scenario has its defaults and its scales filled in. */
export type Propose = (
  scenario: Scenario & { scales: Scales },
  options: ProposeOptions,
) => Proposal | Promise<Proposal>;
