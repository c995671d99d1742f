// What setting a job will do to the work that is already there: start it, resume it, or nothing.
import type { DeviceView } from '../api/fleet-view.js';
import { isSameJson } from '../base/equality.js';
import { LIMITS } from '../base/limits.js';
import type { StoredCheckpoint } from '../protocol/checkpoint.js';
import type { Job, LoraJob } from '../protocol/job.js';

export interface SiteWork {
  /** The fleet's present job. */
  job: Job | null;
  devices: DeviceView[];
  /** Of every job, newest first. */
  checkpoints: StoredCheckpoint[];
}

export interface SettingChange {
  field: string;
  /** Null where the setting was not given. */
  from: unknown;
  to: unknown;
}

export interface JobStart {
  action: 'starts' | 'resumes' | 'nothing-to-do';
  /** The least and the most that any device has trained already. */
  doneSteps: { least: number; most: number };
  /** How the settings differ from those that the job was trained with. Null when those are not on record. */
  changes: SettingChange[] | null;
}

/** These decide when a job saves, measures and ends. No step's result depends on them. */
const PACING_FIELDS = ['steps', 'checkpointEverySteps', 'evaluateEverySteps'];
const RUN_SUFFIX = /~(\d{1,9})$/;

function changesBetween(before: LoraJob, after: LoraJob): SettingChange[] {
  const settingOf = (job: LoraJob, field: string): unknown => Reflect.get(job, field) ?? null;
  return Object.keys({ ...before, ...after })
    .filter((field) => !PACING_FIELDS.includes(field))
    .map((field) => ({ field, from: settingOf(before, field), to: settingOf(after, field) }))
    .filter(({ from, to }) => !isSameJson(from, to));
}

export function startOf(job: LoraJob, work: SiteWork): JobStart {
  const stored = work.checkpoints.filter((each) => each.job === job.id);
  const stepByDevice = new Map(stored.map(({ device, step }) => [device, step]));
  const isPresent = work.job?.id === job.id;
  let isTraining = false;
  for (const { id, online, job: status, pendingCheckpoints = [] } of work.devices) {
    const unstored = pendingCheckpoints.filter((each) => each.job === job.id).map(({ step }) => step);
    if (online && isPresent && status?.job === job.id && status.state === 'ready') {
      unstored.push(status.step ?? 0);
      isTraining = true;
    }
    if (online || unstored.length > 0) stepByDevice.set(id, Math.max(stepByDevice.get(id) ?? 0, ...unstored));
  }
  const steps = [...stepByDevice.values()].sort((a, b) => a - b);
  const doneSteps = { least: steps[0] ?? 0, most: steps.at(-1) ?? 0 };
  if (doneSteps.most === 0) return { action: 'starts', doneSteps, changes: [] };

  const present = isPresent && work.job?.workload === 'lora' ? work.job : undefined;
  const trainedWith = isTraining ? present : (stored.find(({ settings }) => settings)?.settings ?? present);
  return {
    action: doneSteps.least >= (job.steps ?? Infinity) ? 'nothing-to-do' : 'resumes',
    doneSteps,
    changes: trainedWith ? changesBetween(trainedWith, job) : null,
  };
}

/** The first run of a job has the plain name, and later ones `NAME~2`, `NAME~3` and so on. */
function idOfRun(name: string, run: number): string {
  const suffix = run > 1 ? `~${run}` : '';
  return name.slice(0, LIMITS.idCharacters - suffix.length) + suffix;
}

/** 0 when the name is unused. */
function latestRunOf(name: string, { job, devices, checkpoints }: SiteWork): number {
  const saved = [...checkpoints, ...devices.flatMap(({ pendingCheckpoints = [] }) => pendingCheckpoints)];
  const ids = [...saved.map((each) => each.job), ...(job ? [job.id] : [])];
  return ids.reduce((latest, id) => {
    const run = id === name ? 1 : Number(RUN_SUFFIX.exec(id)?.[1] ?? 1);
    return idOfRun(name, run) === id ? Math.max(latest, run) : latest;
  }, 0);
}

export const latestIdOf = (name: string, work: SiteWork): string => idOfRun(name, latestRunOf(name, work));

/** An id under which nothing has been trained, so that starting over leaves the earlier runs as they are. */
export function freshIdOf(id: string, work: SiteWork): string {
  if (latestRunOf(id, work) === 0) return id;
  const name = id.replace(RUN_SUFFIX, '') || id;
  return idOfRun(name, latestRunOf(name, work) + 1);
}
