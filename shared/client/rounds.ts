// The routes of a job's rounds, from the operator's side.
import { API } from '../api/paths.js';
import { type JobRoundsView, jobRoundsSchema, type RoundSummary, roundListSchema } from '../api/rounds.js';
import { InputError } from '../base/errors.js';
import type { Checkpoint } from '../protocol/checkpoint.js';
import type { ApiClient } from './api-client.js';
import { downloadCheckpoint, downloadCheckpointAt } from './checkpoints.js';

const pathOf = (route: string, job: string): string => `${API}/${route}?${new URLSearchParams({ job })}`;

/** Each job's latest round, newest first. */
export async function listRounds(api: ApiClient): Promise<RoundSummary[]> {
  const { jobs } = await api.request('GET', `${API}/rounds`, roundListSchema);
  return jobs.sort((a, b) => b.closedAtMs - a.closedAtMs);
}

export function readRounds(api: ApiClient, job: string): Promise<JobRoundsView> {
  return api.request('GET', pathOf('rounds/record', job), jobRoundsSchema);
}

/** The fleet's adapter, as a checkpoint with no optimiser state. Without `job`, that of the latest round of any. */
export async function downloadShared(api: ApiClient, job?: string): Promise<Checkpoint> {
  const all = await listRounds(api);
  const wanted = all.find((summary) => summary.job === (job ?? summary.job));
  if (wanted) return downloadCheckpointAt(api, pathOf('rounds/adapter', wanted.job));
  const cure =
    all.length > 0
      ? `Choose from ${all.map((summary) => summary.job).join(', ')}.`
      : 'A job has one after its first round, if it was started with --share server or --share all.';
  throw new InputError(`${job === undefined ? 'No job has a' : `The job "${job}" has no`} shared adapter. ${cure}`);
}

/** A device's checkpoint, with the fleet's latest weights in the layers that it shares. */
export async function downloadDeviceAdapter(api: ApiClient, job: string, device: string): Promise<Checkpoint> {
  const own = await downloadCheckpoint(api, job, device);
  const { shared, layout } = own.header;
  if (!shared || shared.fromLayer >= layout.layers) return own;
  const latest = (await listRounds(api)).find((summary) => summary.job === job);
  if (!latest) return own;
  const fleet = await downloadCheckpointAt(api, pathOf('rounds/adapter', job));
  const layerBytes = own.state.length / layout.layers;
  // A layer that no round has averaged has been trained only by its device.
  for (let index = Math.max(shared.fromLayer, latest.fromLayer); index < layout.layers; index++)
    own.state.set(fleet.state.subarray(index * layerBytes, index * layerBytes + layerBytes / 3), index * layerBytes);
  return { header: { ...own.header, shared: { ...shared, round: latest.round } }, state: own.state };
}

/** Leaves the job's checkpoints. */
export async function deleteRounds(api: ApiClient, job: string): Promise<void> {
  await api.request('DELETE', pathOf('rounds', job), roundListSchema);
}
