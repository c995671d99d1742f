// `edgesplit trial`, apart from arguments and printing.
import { rm } from 'node:fs/promises';
import type { TrialStatus } from '../../shared/api/trial.js';
import type { Summary } from '../../shared/api/trial-findings.js';
import { InputError } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import { type ApiClient, ApiError } from '../../shared/client/api-client.js';
import { TrialClient } from './client.js';
import { emulatedFolder, emulatedStatus, noteStatus, startEmulatedFleet, writeEmulatedResults } from './emulated.js';
import type { LoadedTrial } from './load.js';
import { dropClaim, hasResults, newTrialId, readClaim, writeClaim, writeResults } from './out-folder.js';

export interface TrialPlaces {
  out: string;
  dataFolder: string;
  coordinator(): Promise<ApiClient>;
  log: Logger;
}

export interface RunOptions extends TrialPlaces {
  /** Of an emulated fleet's dashboard and broker. 0 is any free port. */
  port: number;
  natsPort?: number;
  signal: AbortSignal;
  /** Not called for a trial that has finished already. */
  onStart(status: TrialStatus, url: string, isResumed: boolean): void;
  onStatus(status: TrialStatus): void;
  /** What a new trial waits for, while the fleet gets ready. */
  onWaiting?(detail: string): void;
}

export interface TrialOutcome {
  status: TrialStatus;
  summary: Summary;
  /** Nothing was run: the files were only written again. */
  wasFinished: boolean;
}

async function findStatus(client: TrialClient, id: string): Promise<TrialStatus | undefined> {
  return client.status(id).catch((error) => {
    if (error instanceof ApiError && error.status === 404) return undefined;
    throw error;
  });
}

async function conduct(
  client: TrialClient,
  id: string,
  trial: LoadedTrial,
  options: RunOptions,
): Promise<TrialOutcome> {
  const { out, dataFolder, signal } = options;
  const stored = await findStatus(client, id);
  if (!stored && hasResults(out))
    throw new InputError(
      `${out} holds the results of trial ${id}, which is not stored here. Pass the --data or --url that it ran with, or choose another --out.`,
    );
  if (!stored) await client.awaitFleet((detail) => options.onWaiting?.(detail), signal);
  // Claimed first, so that no trial ever runs without a way back to it.
  writeClaim(out, id, trial.digest);
  const first = await client.start(id, trial.definition).catch(async (error) => {
    if (!stored && (error instanceof InputError || error.status === 401)) await dropClaim(out);
    throw error;
  });
  const wasFinished = first.state === 'finished';
  if (!wasFinished) options.onStart(first, client.url, stored !== undefined);

  let notedRuns: number | undefined;
  const onStatus = (status: TrialStatus): void => {
    if (trial.emulation && status.finishedRuns !== notedRuns) noteStatus(dataFolder, status);
    notedRuns = status.finishedRuns;
    options.onStatus(status);
  };
  const status = await client.follow(first, onStatus, signal);
  if (trial.emulation) noteStatus(dataFolder, status);
  return { status, summary: await writeResults(out, client.files(id)), wasFinished };
}

/** Starts the trial, or resumes the one that `out` belongs to, and writes its files when it ends or is stopped. */
export async function runTrial(trial: LoadedTrial, options: RunOptions): Promise<TrialOutcome> {
  const { out, dataFolder, port, natsPort = 0, log, signal } = options;
  const claim = await readClaim(out, ({ digest }) => digest === trial.digest);
  const id = claim?.id ?? newTrialId(trial.definition.name);
  if (!trial.emulation) return conduct(new TrialClient(await options.coordinator()), id, trial, options);

  const status = emulatedStatus(dataFolder, id);
  if (status?.state === 'finished')
    return { status, summary: await writeEmulatedResults(dataFolder, status, out, log), wasFinished: true };
  const folder = emulatedFolder(dataFolder, id);
  try {
    const fleet = await startEmulatedFleet(trial.emulation, {
      folder,
      seed: trial.definition.seed,
      port,
      natsPort,
      log,
      signal,
    });
    return await conduct(fleet.client, id, trial, options).finally(fleet.stop);
  } catch (error) {
    if (!claim && !emulatedStatus(dataFolder, id))
      await Promise.all([rm(folder, { recursive: true, force: true }), dropClaim(out)]);
    throw error;
  }
}

/** Writes a stored trial's files again, as far as it has got. */
export async function reportTrial(id: string, { out, dataFolder, coordinator, log }: TrialPlaces): Promise<Summary> {
  const claim = await readClaim(out, (found) => found.id === id);
  const emulated = emulatedStatus(dataFolder, id);
  let summary: Summary;
  if (emulated) summary = await writeEmulatedResults(dataFolder, emulated, out, log);
  else {
    const client = new TrialClient(await coordinator());
    const status = await findStatus(client, id).catch((error) => {
      if (!(error instanceof ApiError) || error.status !== undefined) throw error;
      throw new ApiError(`No trial "${id}" is stored in ${dataFolder}. ${error.message}`);
    });
    if (!status)
      throw new InputError(
        `No trial "${id}" is stored in ${dataFolder} or at ${client.url}. See \`edgesplit trial list\`.`,
      );
    summary = await writeResults(out, client.files(id));
  }
  if (!claim) writeClaim(out, id);
  return summary;
}
