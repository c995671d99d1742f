import { z } from 'zod';
import { idSchema } from '../../shared/planning/quantities.js';
import { traceOptionFields } from '../../shared/planning/trace-options.js';

/** It becomes an argument of `iw` and `tc`, so it cannot look like a flag. */
export const interfaceSchema = z
  .string()
  .regex(/^\w[\w.@-]{0,14}$/, 'is not the name of a network interface; `ip link` lists them');

const serversSchema = z.union([idSchema.transform((id) => [id]), z.array(idSchema).min(1)], {
  error: 'give a server id or a list of them',
});
const serverMapSchema = z.record(z.string().min(1).max(128), serversSchema).default({});

export const POWER_SOURCES = [
  'ina3221',
  'tegrastats',
  'nvidia-smi',
  'rapl',
  'battery',
  'termux-battery',
  'vcgencmd',
] as const;
export type PowerSourceName = (typeof POWER_SOURCES)[number];

/** The `hardware` section of an agent's config file. */
export const hostSettingsSchema = z.strictObject({
  /** Allows changes to clocks, power limits, transmit power and traffic shaping. Without it they are paced. */
  write: z.boolean().default(false),
  /** Logs each change that `write` would make, and makes none. */
  dryRun: z.boolean().default(false),
  /** Paces clocks and holds the link to its assigned rate under `queued` too, for a testbed that imitates slower hardware. */
  pace: z.boolean().default(false),
  /** Goes in front of `/sys`, `/proc` and `/etc`. */
  root: z.string().min(1).default('/'),
  /** The GPU that the engine uses, as `nvidia-smi` names it: an index or a UUID. */
  gpu: z
    .union([z.int().min(0), z.string().regex(/^GPU-[\w-]+$/)], {
      error: 'give an index or a UUID from `nvidia-smi -L`',
    })
    .optional(),
  /** `none` estimates energy even where there is a sensor. */
  powerSource: z.enum([...POWER_SOURCES, 'none']).optional(),
  /** The interface that leads to the broker. */
  interface: interfaceSchema.optional(),
  /** What holds the uplink to its assigned rate. `tc` needs `write`, and falls back to `process`. */
  limiter: z.enum(['tc', 'process']).default('tc'),
  /** The servers behind each BSSID or SSID. `serving` is whichever access point is joined. */
  accessPoints: serverMapSchema,
  /** The servers behind each cell, by cell id or physical cell id. `serving` is whichever cell is in use. */
  cells: serverMapSchema,
  /** Assumed for an access point that does not announce its own. */
  accessPointTxPowerDbm: z.number().min(-20).max(50, 'is in dBm; for 100 mW write 20').default(20),
  /** A cell's power per resource element, which no modem tool shows. The default is 46 dBm over 20 MHz. */
  referenceSignalDbm: z.number().min(-60).max(60).default(15.2),
  /** A trace of gains or rates, played in a loop from the agent's start. */
  replay: z.string().min(1).optional(),
  /** The server that a trace with no server names describes. */
  replayServer: idSchema.optional(),
  /** Whose rows to play, in a trace of several devices. */
  replayDevice: idSchema.optional(),
  replayColumn: traceOptionFields.column,
  replayRun: traceOptionFields.run,
  replayTimeUnit: traceOptionFields.timeUnit,
  replayRateUnit: traceOptionFields.rateUnit,
  replayAverageS: traceOptionFields.averageS,
  radioIntervalS: z.number().min(0.1).max(3600).default(10),
  /** A new transmit power is undone unless the link is seen to work within this time. */
  txPowerUndoS: z.number().min(0.1).max(600).default(5),
});
export type HostSettings = z.infer<typeof hostSettingsSchema>;
