// Bodies and answers of the HTTP API that are not already a plan, a fleet or settings.

import { z } from 'zod';
import { tolerant } from '../base/tolerant.js';
import { explanationSchema, methodSchema, totalsSchema } from '../planning/plan.js';
import { gainsDbSchema } from '../planning/quantities.js';
import { settingsSchema } from '../protocol/settings.js';
import { agentViewSchema, fleetEventSchema } from './fleet-view.js';

export const DEFAULT_HTTP_PORT = 8700;
export const DEFAULT_COORDINATOR_URL = `http://127.0.0.1:${DEFAULT_HTTP_PORT}`;

export const dashboardLink = ({ url, token }: { url: string; token: string }): string =>
  `${url}/#token=${encodeURIComponent(token)}`;

export const healthSchema = z.object({ status: z.literal('ok'), role: z.enum(['leader', 'standby']) });
export const apiErrorSchema = z.object({ error: z.string() });

/** All three are required: a weight left out would silently fall back to its default. */
export const weightsBodySchema = z.strictObject({ delay: z.number(), energy: z.number(), stability: z.number() });
export const methodBodySchema = z.strictObject({ method: methodSchema });
export const methodsAnswerSchema = z.object({ methods: z.array(methodSchema) });
export const gainsBodySchema = z.strictObject({ gainsDb: gainsDbSchema });

export const settingsAnswerSchema = tolerant(settingsSchema);

/** The answer to every change, given once the plan that follows from it is published. */
export const changedSchema = z.object({ epoch: z.int(), settings: settingsAnswerSchema });
export type Changed = z.infer<typeof changedSchema>;

export const agentDetailSchema = z.object({ agent: agentViewSchema, explanation: explanationSchema.nullable() });
export type AgentDetail = z.infer<typeof agentDetailSchema>;

export const eventsAnswerSchema = z.object({ events: z.array(fleetEventSchema) });

/** `mean` is per device and step, and null when no device is served. */
export const outlookSchema = z.object({ devices: z.int(), mean: totalsSchema.nullable() });
export type Outlook = z.infer<typeof outlookSchema>;

export const previewSchema = z.object({
  present: outlookSchema,
  proposed: outlookSchema,
  /** Devices that would change server or cut. */
  moves: z.int(),
});
export type Preview = z.infer<typeof previewSchema>;
