// What an agent can be asked to do, by the features that it reports, and in what form. Pure.
import { isSameJson } from '../base/equality.js';
import { FEATURE_TABLE, type FeatureRow } from './feature-table.js';
import type { Job } from './job.js';
import type { Assignment, JobStatus, Report } from './messages.js';

/** What the agents of this release report. */
export const FEATURES: string[] = [...new Set(FEATURE_TABLE.map(({ feature }) => feature))];

type Abilities = Pick<Report, 'role' | 'features'>;
export type Work = Pick<Assignment, 'job' | 'task' | 'queued' | 'probe'>;
/** What the paths of the table start from. */
type Demand = Partial<Work> & { loaded?: JobStatus | null };

const isObject = (value: unknown): value is Record<string, unknown> => typeof value === 'object' && value !== null;

function valuesAt(value: unknown, path: string[]): unknown[] {
  if (path.length === 0) return value === undefined ? [] : [value];
  if (Array.isArray(value)) return value.flatMap((item) => valuesAt(item, path));
  return isObject(value) ? valuesAt(value[path[0]], path.slice(1)) : [];
}

function without<T>(value: T, path: string[]): T {
  if (Array.isArray(value)) return value.map((item) => without(item, path)) as T;
  const [key, ...deeper] = path;
  if (!isObject(value) || !(key in value)) return value;
  if (deeper.length > 0) return { ...value, [key]: without(value[key], deeper) };
  const { [key]: _, ...rest } = value;
  return rest as T;
}

function isNeeded(row: FeatureRow, { role }: Abilities, demand: Demand): boolean {
  const values = valuesAt(demand, row.field.split('.'));
  if ('newValues' in row) return values.flat().some((value) => row.newValues.includes(value));
  const departs = (value: unknown): boolean => JSON.stringify(value) !== JSON.stringify(row.usual);
  return (row.roles?.includes(role) ?? true) && values.some(departs);
}

export const hasFeature = ({ features }: Abilities, feature: string): boolean => features?.includes(feature) ?? false;

const rowsUnknownTo = (agent: Abilities): FeatureRow[] =>
  FEATURE_TABLE.filter(({ feature }) => !hasFeature(agent, feature));

/** Why an agent must be left out, as a clause, if it lacks a feature that is asked of it. */
export function upgradeReason(agent: Abilities, demand: Demand): string | undefined {
  const lacking = rowsUnknownTo(agent).filter((row) => isNeeded(row, agent, demand));
  if (lacking.length === 0) return undefined;
  return `the job needs ${[...new Set(lacking.map(({ title }) => title))].join(' and ')}: upgrade this agent`;
}

/**
 * A job and a task as this agent can read them, or null in place of what it cannot do. The job's form depends only on
 * the agent's features, never on the plan, because an agent starts afresh when any part of its job changes.
 */
export function workFor(agent: Abilities, { job, task, queued, probe }: Work): Work {
  if (upgradeReason(agent, { job })) return { job: null, task: null };
  let work: Work = {
    job,
    task: upgradeReason(agent, { task }) ? null : task,
    ...(queued && { queued }),
    ...(probe && { probe }),
  };
  for (const row of rowsUnknownTo(agent)) if ('usual' in row) work = without(work, row.field.split('.'));
  return work;
}

/** One agent may hold a job without the fields that it does not know, where they have their usual values. */
export function isSameJob(one: Job, other: Job): boolean {
  const plainly = (job: Job): Demand =>
    FEATURE_TABLE.reduce<Demand>(
      (demand, row) => {
        const path = row.field.split('.');
        const isUsual = 'usual' in row && valuesAt(demand, path).every((value) => isSameJson(value, row.usual));
        return isUsual ? without(demand, path) : demand;
      },
      { job },
    );
  return isSameJson(plainly(one), plainly(other));
}
