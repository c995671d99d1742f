import { z } from 'zod';
import { LIMITS } from '../base/limits.js';
import { closestName, parseInput } from '../base/validation.js';
import { type Placement, placementSchema } from './device-setting.js';
import { emulationSchema } from './emulation.js';
import {
  bandHzSchema,
  clockHzSchema,
  deviceTxPowerWSchema,
  efficiencySchema,
  gainsDbSchema,
  idSchema,
  layerCountSchema,
  powerWSchema,
  txPowerWSchema,
} from './quantities.js';
import { fitsModel, stabilitySchema } from './stability.js';

export const MOST_WEIGHT = 1e9;
const weightSchema = z.number().min(0).max(MOST_WEIGHT).default(1);
export const weightsSchema = z
  .strictObject({ delay: weightSchema, energy: weightSchema, stability: weightSchema })
  .refine(({ delay, energy, stability }) => delay + energy + stability > 0, 'at least one weight must be above 0');
export type Weights = z.infer<typeof weightsSchema>;

const scaleSchema = z.number().min(1e-30).max(1e30);
export const scalesSchema = z.strictObject({ delayS: scaleSchema, energyJ: scaleSchema, stability: scaleSchema });
export type Scales = z.infer<typeof scalesSchema>;

export const modelShapeSchema = z.strictObject({
  layers: z.int().min(2, 'a model needs at least 2 layers to be cut').max(LIMITS.modelLayers),
  hidden: z.int().min(1).max(1e6),
  bytesPerValue: z.number().min(0.125).max(8, 'is in bytes, not bits: 2 for 16 bits, 4 for 32'),
  headLayers: z.number().min(0).max(1e5).default(0),
  /** One layer's products with its weights, forward and backward. Absent means 72·hidden², with no weight frozen. */
  layerFlopsPerToken: z.number().min(1).max(1e15).optional(),
  /** The output head and the loss, forward and backward. Replaces `headLayers`. */
  headFlopsPerToken: z.number().min(0).max(1e15).optional(),
});
export type ModelShape = z.infer<typeof modelShapeSchema>;

/** One measured operating point. `powerW` is the whole draw while busy, static power included. */
export const clockPointSchema = z.strictObject({
  clockHz: clockHzSchema,
  flopsPerS: z.number().min(1).max(1e19),
  powerW: powerWSchema,
});
export type ClockPoint = z.infer<typeof clockPointSchema>;

const ascending = (levels: number[]): number[] => [...new Set(levels)].sort((a, b) => a - b);

/** What devices and servers have in common. */
export const computeFields = {
  cores: z.number().min(1e-3).max(1e7),
  flopsPerCycle: z.number().min(1e-9).max(1e6),
  clockLevelsHz: z.array(clockHzSchema).min(1).max(LIMITS.clockLevels).overwrite(ascending).optional(),
  minClockHz: z
    .number()
    .refine((hz) => hz === 0 || hz >= 1e5, 'is too low for a value in Hz; for 300 MHz write 300e6')
    .optional(),
  maxClockHz: clockHzSchema.optional(),
  kappa: z.number().min(0).max(1e-12, 'is in W/Hz³, about 1e-26; for a value per GHz³ multiply by 1e-27'),
  idlePowerW: powerWSchema.default(0),
  powerCapW: powerWSchema.optional(),
  /** Replaces the clocks on offer, the linear speed law and the cubic power law. */
  clockTable: z
    .array(clockPointSchema)
    .min(1)
    .max(LIMITS.clockLevels)
    .overwrite((points) => [...points].sort((a, b) => a.clockHz - b.clockHz))
    .optional(),
};
export type ComputeSpec = z.infer<z.ZodObject<typeof computeFields>>;

export const serverFields = {
  bandwidthHz: bandHzSchema,
  txPowerW: txPowerWSchema.or(z.literal(0)).optional(),
};

export const deviceFields = {
  minTxPowerW: deviceTxPowerWSchema.optional(),
  maxTxPowerW: deviceTxPowerWSchema,
  minLayers: layerCountSchema.default(1),
  maxLayers: layerCountSchema.optional(),
  batch: z.int().min(1).max(1e6),
  tokens: z.int().min(1).max(1e7),
  samples: z.number().min(1).max(1e13),
  gainsDb: gainsDbSchema,
  /** The real rate over the Shannon rate. Absent means 1. */
  uplinkEfficiency: efficiencySchema.optional(),
  downlinkEfficiency: efficiencySchema.optional(),
  /** Where its layers may run. Absent means `split` alone. */
  placements: z.array(placementSchema).min(1, 'is empty; list any of split, local and server').max(3).optional(),
  /** The longest mean step that its owner accepts. */
  maxDelayS: z.number().min(1e-3, 'must be a positive number of seconds').max(1e7).optional(),
};

const SPLIT_ONLY: readonly Placement[] = ['split'];

export function placementsOf(device: { placements?: readonly Placement[] }): readonly Placement[] {
  return device.placements ?? SPLIT_ONLY;
}

export const mayTrainAlone = (device: { placements?: readonly Placement[] }): boolean =>
  placementsOf(device).includes('local');

const bitsPerSSchema = z.number().min(1).max(1e13);

/** What was measured between a device and a server. Band and power change neither figure. */
export const linkSchema = z.strictObject({
  /** Paid once a step, whatever its size. */
  roundTripS: z.number().min(0).max(60, 'is in seconds, not milliseconds').default(0),
  /** A direction with no rate is a radio in the server's cell, whose rate follows from `gainsDb`. */
  uplinkBitsPerS: bitsPerSSchema.optional(),
  downlinkBitsPerS: bitsPerSSchema.optional(),
});
export type Link = z.infer<typeof linkSchema>;
/** By server id. */
export const linksSchema = z.record(idSchema, linkSchema);

export const pinSchema = z
  .strictObject({
    server: idSchema.optional(),
    layers: layerCountSchema.optional(),
    placement: placementSchema.optional(),
  })
  .refine(({ placement, layers }) => layers === undefined || (placement ?? 'split') === 'split', {
    path: ['layers'],
    error: 'only the split placement has a cut; leave out layers',
  })
  .refine(({ placement, server }) => server === undefined || placement !== 'local', {
    path: ['server'],
    error: 'the local placement uses no server; leave out server',
  });
export type Pin = z.infer<typeof pinSchema>;

type Complain = (path: PropertyKey[], message: string) => void;
const complainTo =
  (context: z.RefinementCtx): Complain =>
  (path, message) =>
    context.addIssue({ code: 'custom', path, message });

export function checkClocks(unit: ComputeSpec, context: z.RefinementCtx): void {
  const complain = complainTo(context);
  if (!unit.clockLevelsHz && !unit.clockTable && unit.maxClockHz === undefined)
    complain(['clockLevelsHz'], 'no clocks are given; add clockLevelsHz or maxClockHz');
  if ((unit.minClockHz ?? 0) > (unit.maxClockHz ?? Infinity))
    complain(['minClockHz'], 'is above maxClockHz; swap them');
}

export function checkDeviceRanges(device: z.infer<z.ZodObject<typeof deviceFields>>, context: z.RefinementCtx): void {
  const complain = complainTo(context);
  if ((device.minTxPowerW ?? 0) > device.maxTxPowerW) complain(['minTxPowerW'], 'is above maxTxPowerW; swap them');
  if (device.minLayers > (device.maxLayers ?? Infinity)) complain(['minLayers'], 'is above maxLayers; swap them');
}

export const serverSchema = z
  .strictObject({
    id: idSchema,
    ...computeFields,
    ...serverFields,
    drained: z.boolean().optional(),
    emulation: emulationSchema.optional(),
  })
  .superRefine(checkClocks);
export type Server = z.infer<typeof serverSchema>;

export const deviceSchema = z
  .strictObject({
    id: idSchema,
    ...computeFields,
    ...deviceFields,
    links: linksSchema.optional(),
    pin: pinSchema.optional(),
    emulation: emulationSchema.optional(),
  })
  .superRefine(checkClocks)
  .superRefine(checkDeviceRanges);
export type Device = z.infer<typeof deviceSchema>;

/** The lowest transmit power: 1 mW unless the device says otherwise, and never above its highest. */
export function minTxPowerOf(device: Pick<Device, 'minTxPowerW' | 'maxTxPowerW'>): number {
  return device.minTxPowerW ?? Math.min(0.001, device.maxTxPowerW);
}

export const costModelSchema = z.enum(['field', 'paper', 'queued']);
export type CostModel = z.infer<typeof costModelSchema>;

/** The part of a scenario that is not the fleet. A coordinator keeps it as settings. */
export const objectiveFields = {
  costModel: costModelSchema.default('field'),
  weights: weightsSchema.prefault({}),
  scales: scalesSchema.optional(),
  lipschitz: z.number().min(1e-9).max(1e9).default(1),
  /** Replaces the stability bound under `queued`. */
  stability: stabilitySchema.optional(),
  noiseDbmPerHz: z.number().min(-230).max(-30, 'is a density in dBm per Hz, such as -167').default(-167),
  /** A device changes server or cut only to save more than this fraction of its own cost. Used when replanning. */
  switchingCost: z.number().min(0).max(10).optional(),
};

/** The `version` field of a format that is at version 1. */
export const versionOneSchema = z
  .literal(1, {
    error: ({ input }) =>
      typeof input === 'number' && input > 1
        ? 'this release reads version 1; upgrade edgesplit to open a later one'
        : 'must be the number 1, with no quotes; or leave it out',
  })
  .default(1);

const scenarioFields = z.strictObject({
  version: versionOneSchema,
  ...objectiveFields,
  model: modelShapeSchema,
  servers: z.array(serverSchema).max(LIMITS.scenarioServers),
  devices: z.array(deviceSchema).max(LIMITS.scenarioDevices),
});
export type Scenario = z.infer<typeof scenarioFields>;
export type ScenarioInput = z.input<typeof scenarioFields>;

function checkReferences(scenario: Scenario, context: z.RefinementCtx): void {
  const complain = complainTo(context);
  const seen = new Set<string>();
  for (const list of ['servers', 'devices'] as const)
    scenario[list].forEach(({ id }, index) => {
      if (seen.has(id)) complain([list, index, 'id'], `duplicate id "${id}"; give every server and device its own`);
      seen.add(id);
    });

  const { stability, model } = scenario;
  if (typeof stability === 'object' && !fitsModel(stability, model.layers))
    complain(['stability'], `was not measured on a model of ${model.layers} layers; measure it again on this one`);

  const serverIds = new Set(scenario.servers.map(({ id }) => id));
  let suggestionsLeft = 8;
  const needServer = (id: string, index: number, ...path: PropertyKey[]): void => {
    if (serverIds.has(id)) return;
    const meant = suggestionsLeft-- > 0 ? closestName(id, [...serverIds]) : undefined;
    complain(
      ['devices', index, ...path],
      `unknown server "${id}"; ${meant ? `did you mean "${meant}"?` : 'add it to servers, or remove this'}`,
    );
  };
  const deepestCut = scenario.model.layers - 1;
  scenario.devices.forEach((device, index) => {
    for (const id of Object.keys(device.gainsDb)) needServer(id, index, 'gainsDb');
    for (const point of device.emulation?.route ?? [])
      for (const id of Object.keys(point.gainsDb)) needServer(id, index, 'emulation', 'route');
    if (device.minLayers > deepestCut)
      complain(['devices', index, 'minLayers'], `leaves the server no layer; use at most ${deepestCut}`);
    for (const id of Object.keys(device.links ?? {}))
      if (!Object.hasOwn(device.gainsDb, id))
        complain(
          ['devices', index, 'links'],
          `"${id}" is not in gainsDb, which lists the servers in reach; add it there`,
        );
    const { server, layers, placement } = device.pin ?? {};
    if (placement !== undefined && !placementsOf(device).includes(placement))
      complain(
        ['devices', index, 'pin', 'placement'],
        `is not among this device's placements; add ${placement} to them`,
      );
    if (server !== undefined) needServer(server, index, 'pin', 'server');
    const most = Math.min(deepestCut, device.maxLayers ?? Infinity);
    if (layers !== undefined && (layers < device.minLayers || layers > most))
      complain(
        ['devices', index, 'pin', 'layers'],
        `is outside this device's cuts; use ${device.minLayers} to ${most}`,
      );
  });
}

export const scenarioSchema = scenarioFields.superRefine(checkReferences);

/** Checks a scenario and fills in its defaults. Throws an `InputError` that names the field or id. */
export function parseScenario(input: unknown, what = 'scenario'): Scenario {
  return parseInput(scenarioSchema, input, what);
}
