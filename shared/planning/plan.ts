import { z } from 'zod';
import { withSetting } from './device-setting.js';

/** `edge-only` and `local-only` are the paper's names for `shallowest-cut` and `deepest-cut`. */
export const METHODS = [
  'optimal',
  'paper',
  'alternating',
  'cuts-only',
  'resources-only',
  'greedy',
  'random',
  'edge-only',
  'local-only',
  'shallowest-cut',
  'deepest-cut',
  'unmanaged',
] as const;
export type BuiltInMethod = (typeof METHODS)[number];

/** A user's own method goes by this and its file's name, such as `own:mine.mjs`. The name says nothing of where it is. */
export const OWN_PREFIX = 'own:';
export type OwnMethod = `${typeof OWN_PREFIX}${string}`;
export const isOwnMethod = (method: string): method is OwnMethod => method.startsWith(OWN_PREFIX);

const METHOD_FORM = `must be one of ${METHODS.join(', ')}, or the name of a registered method, such as ${OWN_PREFIX}mine.mjs; only a flag or a configuration file can name a file`;
export const methodSchema = z.union(
  [z.enum(METHODS), z.templateLiteral([OWN_PREFIX, z.string().regex(/^[^/\\\n\r]{1,128}$/)], METHOD_FORM)],
  METHOD_FORM,
);
export type Method = BuiltInMethod | OwnMethod;

export const totalsSchema = z.object({ delayS: z.number(), energyJ: z.number(), stability: z.number() });
export type Totals = z.infer<typeof totalsSchema>;

/**
 * One step as the cost model sees it. `serverS` is service and waiting together; `energyJ` is both sides'. A round trip
 * is all in `uplinkS`, as it is in a measured step.
 */
export const predictionSchema = z.object({
  localS: z.number(),
  uplinkS: z.number(),
  serverS: z.number(),
  downlinkS: z.number(),
  delayS: z.number(),
  deviceEnergyJ: z.number(),
  serverEnergyJ: z.number(),
  energyJ: z.number(),
  stability: z.number(),
});
export type Prediction = z.infer<typeof predictionSchema>;

export type { DeviceSetting } from './device-setting.js';

export const plannedDeviceSchema = withSetting({ id: z.string(), predicted: predictionSchema });
export type PlannedDevice = z.infer<typeof plannedDeviceSchema>;

export const plannedServerSchema = z.object({
  id: z.string(),
  clockHz: z.number(),
  /** What the whole band, and all of the server's time, are worth in units of cost. They start the next solve warm. */
  prices: z.object({ bandwidth: z.number(), time: z.number() }).optional(),
});
export type PlannedServer = z.infer<typeof plannedServerSchema>;

export const stabilityTermSchema = z.enum(['bound', 'measured', 'none']);
export type StabilityTerm = z.infer<typeof stabilityTermSchema>;

export const planSchema = z.object({
  version: z.literal(1).default(1),
  method: methodSchema,
  cost: z.number(),
  /** No feasible plan for this scenario costs less. */
  lowerBound: z.number(),
  solveMs: z.number(),
  scales: totalsSchema,
  totals: totalsSchema,
  servers: z.array(plannedServerSchema),
  devices: z.array(plannedDeviceSchema),
  unserved: z.array(z.object({ id: z.string(), reason: z.string() })),
  /** Under `queued`: what the same fleet is predicted to get with no coordinator. */
  unmanaged: z.object({ cost: z.number(), totals: totalsSchema }).optional(),
  /** Devices that are planned, but whose predicted step is longer than their `maxDelayS`. Absent when there are none. */
  overMaxDelay: z.array(z.object({ id: z.string(), reason: z.string() })).optional(),
  /** Under `queued`: what `stability` stands for. It is the bound, a measured curve, or left out and 0. */
  stabilityTerm: stabilityTermSchema.optional(),
  /** On a live fleet: why the site's method, a user's own, did not plan for the fleet as it is now. */
  methodFailure: z.string().optional(),
  /** The objective after each iteration, from methods that iterate. */
  trace: z.array(z.object({ phase: z.string(), iteration: z.int(), objective: z.number() })).optional(),
});
export type Plan = z.infer<typeof planSchema>;

/** Why a device got its server and cut. */
export const explanationSchema = z.object({
  id: z.string(),
  /** Plain sentences, the most telling first. */
  reasons: z.array(z.string()),
  /** The limits that bind, by field name, such as `maxLayers` or `powerCapW`. */
  binding: z.array(z.string()),
  /** The next best server, and how much the fleet's cost would change if the device went there. */
  runnerUp: z.object({ server: z.string(), layers: z.int(), extraCost: z.number() }).nullable(),
});
export type Explanation = z.infer<typeof explanationSchema>;
