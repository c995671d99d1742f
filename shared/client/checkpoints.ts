// The checkpoint routes of the HTTP API, from the operator's side.
import { buffer } from 'node:stream/consumers';
import { API } from '../api/paths.js';
import { roundListSchema } from '../api/rounds.js';
import { EdgesplitError, InputError, messageOf } from '../base/errors.js';
import { closestName } from '../base/validation.js';
import {
  type Checkpoint,
  type CheckpointList,
  checkpointListSchema,
  decodeCheckpoint,
  type StoredCheckpoint,
} from '../protocol/checkpoint.js';
import type { ApiClient } from './api-client.js';

const NAMES_SHOWN = 10;

const fileOf = (job: string, device: string): string =>
  `${API}/checkpoints/file?${new URLSearchParams({ job, device })}`;

/** Newest first. */
export async function readCheckpointList(api: ApiClient): Promise<CheckpointList> {
  const list = await api.request('GET', `${API}/checkpoints`, checkpointListSchema);
  list.checkpoints.sort((a, b) => b.savedAtMs - a.savedAtMs);
  return list;
}

export async function listCheckpoints(api: ApiClient): Promise<StoredCheckpoint[]> {
  return (await readCheckpointList(api)).checkpoints;
}

/** Those of one job or device. Throws an `InputError` that offers the names that would have matched. */
export function checkpointsOf(all: StoredCheckpoint[], key: 'job' | 'device', name: string): StoredCheckpoint[] {
  const matches = all.filter((stored) => stored[key] === name);
  if (matches.length > 0) return matches;
  const known = [...new Set(all.map((stored) => stored[key]))];
  const meant = closestName(name, known);
  let cure = `Choose from ${known.slice(0, NAMES_SHOWN).join(', ')}${known.length > NAMES_SHOWN ? ' and others' : ''}.`;
  if (known.length === 0) cure = 'Nothing has been saved yet: see `edgesplit train`.';
  else if (meant) cure = `Did you mean "${meant}"?`;
  throw new InputError(`The ${key} "${name}" has no checkpoint. ${cure}`);
}

export function downloadCheckpoint(api: ApiClient, job: string, device: string): Promise<Checkpoint> {
  return downloadCheckpointAt(api, fileOf(job, device));
}

export async function downloadCheckpointAt(api: ApiClient, path: string): Promise<Checkpoint> {
  const response = await api.open('GET', path);
  try {
    return await decodeCheckpoint(await buffer(response), 'the checkpoint');
  } catch (error) {
    throw new EdgesplitError(`The download failed: ${messageOf(error)} Try again.`);
  }
}

/** Returns how many were deleted. */
export async function deleteCheckpoints(api: ApiClient, job: string, device?: string): Promise<number> {
  const path = `${API}/checkpoints`;
  const { checkpoints, unreadable = 0 } = await readCheckpointList(api);
  // A job that shares layers can have a round before it has a checkpoint. The first release has no such route.
  const hasRound = async (): Promise<boolean> =>
    (await api.request('GET', `${API}/rounds`, roundListSchema).catch(() => ({ jobs: [] }))).jobs.some(
      (summary) => summary.job === job,
    );
  // Only the coordinator can tell whose the unreadable ones are.
  if (unreadable === 0 && (device !== undefined || !(await hasRound()))) {
    const ofJob = checkpointsOf(checkpoints, 'job', job);
    if (device !== undefined) checkpointsOf(ofJob, 'device', device);
  }
  // A coordinator of the first release would ignore `device` in a query, and delete them all.
  const target = device === undefined ? `${path}?${new URLSearchParams({ job })}` : fileOf(job, device);
  const deleted = await api.request('DELETE', target, checkpointListSchema);
  return deleted.checkpoints.length + (deleted.unreadable ?? 0);
}
