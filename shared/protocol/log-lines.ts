// An agent's warnings and errors, as its reports carry them and as the coordinator keeps them.
import { z } from 'zod';

export const LOG_LIMITS = { linesPerReport: 10, linesKept: 30, characters: 400 } as const;

const lineFields = {
  /** Rises with every line of one instance. */
  sequence: z.int().min(1),
  level: z.enum(['warn', 'error']),
  text: z.string().max(LOG_LIMITS.characters),
};

export const reportedLineSchema = z.object({ ...lineFields, ageS: z.number().min(0).max(1e9) });
export type ReportedLine = z.infer<typeof reportedLineSchema>;

/** `atMs` is the latest time that it was logged, on the coordinator's clock, and `count` how often in a row. */
export const logLineSchema = z.object({ ...lineFields, instance: z.string(), atMs: z.number(), count: z.int() });
export type LogLine = z.infer<typeof logLineSchema>;
export const agentLogSchema = z.object({ lines: z.array(logLineSchema) });
