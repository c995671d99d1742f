// Trials on a fleet emulated for them. Each has a data folder of its own, so that none inherits another's calibration.
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { openTrialFile, trialFiles } from '../../coordinator/trials/files.js';
import { TrialStore } from '../../coordinator/trials/store.js';
import { awaitAgents, isReady } from '../../coordinator/trials/waiting.js';
import { startBroker } from '../../deploy/hosting/broker/embedded.js';
import { runningBrokerPid } from '../../deploy/hosting/machine/running-broker.js';
import { readStored, writeStored } from '../../deploy/hosting/machine/stored-json.js';
import { type TrialStatus, trialStatusSchema } from '../../shared/api/trial.js';
import type { Summary } from '../../shared/api/trial-findings.js';
import { EdgesplitError } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import { ApiClient } from '../../shared/client/api-client.js';
import { DEMO_JOB } from '../../shared/protocol/job.js';
import { Broker } from '../../shared/transport/nats.js';
import { DEFAULT_SITE } from '../../shared/transport/subjects.js';
import { startLocalFleet } from '../emulated-fleet/local-fleet.js';
import { TrialClient } from './client.js';
import type { LoadedTrial } from './load.js';
import { writeResults } from './out-folder.js';

/** Each run waits for a report or two, so quick ones keep short runs short. */
const REPORT_INTERVAL_S = 0.25;
const START_PATIENCE_S = 120;

/** A copy of the status, so that a listing need not start a broker for each trial. */
const NOTE_FILE = 'status.json';

export const emulatedFolder = (dataFolder: string, id: string): string => join(dataFolder, 'trials', id);

export function noteStatus(dataFolder: string, status: TrialStatus): void {
  writeStored(join(emulatedFolder(dataFolder, status.id), NOTE_FILE), status);
}

export function emulatedStatus(dataFolder: string, id: string): TrialStatus | undefined {
  const folder = emulatedFolder(dataFolder, id);
  const status = readStored(join(folder, NOTE_FILE), trialStatusSchema);
  const isCutOff = status?.state === 'running' && runningBrokerPid(folder) === undefined;
  return isCutOff ? { ...status, state: 'stopped', detail: 'Interrupted' } : status;
}

export async function listEmulated(dataFolder: string): Promise<TrialStatus[]> {
  const entries = await readdir(join(dataFolder, 'trials'), { withFileTypes: true }).catch(() => []);
  return entries.flatMap((entry) => (entry.isDirectory() && emulatedStatus(dataFolder, entry.name)) || []);
}

/** Resolves once every agent is ready and planned for. */
export async function startEmulatedFleet(
  { scenario, workload }: NonNullable<LoadedTrial['emulation']>,
  options: { folder: string; seed: number; port: number; natsPort: number; log: Logger; signal: AbortSignal },
): Promise<{ client: TrialClient; stop(): Promise<void> }> {
  const { folder, seed, port, natsPort, log, signal } = options;
  const local = await startLocalFleet({
    scenario,
    workload,
    job: DEMO_JOB,
    port,
    natsPort,
    dataFolder: folder,
    seed,
    reportIntervalS: REPORT_INTERVAL_S,
    log,
    signal,
  });
  const { site } = local;
  try {
    // A trial that was cut off has been taken up again already, and may be keeping agents away.
    const client = new TrialClient(new ApiClient({ url: local.url, token: local.token }));
    if ((await client.list()).some(({ state }) => state === 'running')) return { client, stop: () => local.stop() };
    const ids = [...scenario.servers, ...scenario.devices].map(({ id }) => id);
    const [late] = await awaitAgents({ site, signal }, ids, isReady, START_PATIENCE_S);
    if (late !== undefined)
      throw new EdgesplitError(`The emulated agent "${late}" did not get ready. ${site.agent(late)?.waitingFor ?? ''}`);
    await site.change({});
    return { client, stop: () => local.stop() };
  } catch (error) {
    await local.stop();
    throw signal.aborted ? new EdgesplitError('Stopped before the first run.') : error;
  }
}

/** Needs only a broker on the trial's data folder. */
export async function writeEmulatedResults(
  dataFolder: string,
  status: TrialStatus,
  out: string,
  log: Logger,
): Promise<Summary> {
  if (status.state === 'running')
    throw new EdgesplitError(
      `Trial ${status.id} is running in another terminal, and writes its files when it ends or is stopped there.`,
    );
  const server = await startBroker({ dataFolder: emulatedFolder(dataFolder, status.id), port: 0, log });
  let broker: Broker | undefined;
  try {
    broker = await Broker.connect(
      { url: server.url, site: DEFAULT_SITE },
      { name: 'trial report', log, patienceS: 10 },
    );
    const store = await TrialStore.open(broker, 1);
    const progress = await store.progress(status.id);
    if (!progress)
      throw new EdgesplitError(`The store of trial ${status.id} is empty. Restore its folder from a backup.`);
    const trial = await store.trial({ ...progress, state: progress.state === 'running' ? 'stopped' : progress.state });
    const files = trialFiles(store, trial);
    return await writeResults(out, async (name) => openTrialFile(files, name));
  } finally {
    await broker?.close();
    await server.stop();
  }
}
