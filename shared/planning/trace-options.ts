import { z } from 'zod';

export const TIME_UNITS = { s: 1, ms: 1e3, us: 1e6, ns: 1e9 };
/** In bits a second. */
export const RATE_UNITS = {
  'bit/s': 1,
  'kbit/s': 1e3,
  'Mbit/s': 1e6,
  'Gbit/s': 1e9,
  'B/s': 8,
  'kB/s': 8e3,
  'MB/s': 8e6,
};

const namesOf = <Units extends object>(units: Units): (keyof Units)[] => Object.keys(units) as (keyof Units)[];

/** What a trace's file may leave open. */
export const traceOptionFields = {
  /** The heading of the column to play, where there are several. */
  column: z.string().min(1).max(200).optional(),
  /** The one run to play, in a file with a `run_num` column. */
  run: z.int().optional(),
  /** For a column whose heading has no unit. */
  timeUnit: z.enum(namesOf(TIME_UNITS)).optional(),
  rateUnit: z.enum(namesOf(RATE_UNITS)).optional(),
  /** Rates are averaged over at least this long. */
  averageS: z.number().min(0.1).max(3600).optional(),
};
export type TraceFileOptions = z.infer<z.ZodObject<typeof traceOptionFields>>;
