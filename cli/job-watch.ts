// Follows a job that has just been set: until it is under way, or until it has an outcome.
import { nowS, sleep } from '../shared/async/time.js';
import { EdgesplitError } from '../shared/base/errors.js';
import { mean, sum } from '../shared/base/statistics.js';
import type { ApiClient } from '../shared/client/api-client.js';
import { type AgentProgress, type JobProgress, outcomeOf, readJobProgress } from '../shared/client/job-progress.js';
import { TROUBLE_PATIENCE_S, throughOutage } from '../shared/client/unsaved.js';
import type { LoraJob } from '../shared/protocol/job.js';
import { startProgress } from './progress.js';
import { printable } from './table.js';

export const POLL_S = 0.25;
/** Long enough for most mistakes to show, such as an unsupported model or a missing data file. */
const START_WATCH_S = 5;

function describeState(devices: AgentProgress[]): string | undefined {
  const online = devices.filter(({ state }) => state !== 'offline');
  if (online.length === 0) return 'No device is online.';
  const noted = devices.find(({ detail }) => detail);
  if (noted) return `${noted.id}: ${noted.detail}`;
  const losses = online.flatMap(({ loss }) => loss ?? []);
  return losses.length > 0 ? `loss ${mean(losses).toFixed(3)}` : undefined;
}

/**
 * Training goes on without the coordinator, so this outlasts a restart. A device that has begun the job and is offline
 * at the end gets a while to come back. On `signal` it returns the progress so far.
 */
export async function awaitOutcome(
  api: ApiClient,
  job: LoraJob,
  epoch: number,
  signal?: AbortSignal,
): Promise<JobProgress> {
  const bar = startProgress('Training');
  const onlineAtS = new Map<string, number>();
  try {
    for (; ; await sleep(POLL_S)) {
      const progress = await throughOutage(() => readJobProgress(api, epoch));
      if (signal?.aborted) return progress;
      if (progress.job?.id !== job.id) throw new EdgesplitError(`The job "${job.id}" was stopped before it finished.`);
      const all = progress.agents.filter(({ role }) => role === 'device');
      const devices = all.filter(({ state }) => state !== 'offline');
      for (const { id } of devices) onlineAtS.set(id, nowS());
      const isAwaited = ({ id, state }: AgentProgress): boolean =>
        state === 'offline' && nowS() - (onlineAtS.get(id) ?? -Infinity) < TROUBLE_PATIENCE_S;
      if (outcomeOf(progress) !== 'running' && !all.some(isAwaited)) return progress;
      const doneSteps = sum(devices.map(({ step }) => step ?? 0));
      bar.update(doneSteps, Math.max(1, devices.length) * (job.steps ?? 1), describeState(all));
    }
  } finally {
    bar.clear();
  }
}

export async function awaitStart(api: ApiClient, epoch: number): Promise<JobProgress> {
  for (const endAtS = nowS() + START_WATCH_S; ; await sleep(POLL_S)) {
    const progress = await readJobProgress(api, epoch);
    if (nowS() > endAtS || !progress.agents.some(({ state }) => state === 'preparing')) return progress;
  }
}

export function requireNoFailure(progress: JobProgress): void {
  const failed = progress.agents.filter(({ state }) => state === 'failed');
  if (failed.length > 0 && outcomeOf(progress) === 'failed')
    throw new EdgesplitError(
      printable(`The job failed on ${failed.map(({ id }) => id).join(', ')}. ${failed[0].detail ?? ''}`),
    );
}
