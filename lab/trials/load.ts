// From a trial file to a definition that needs no other file.
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { basename, dirname, resolve } from 'node:path';
import { isMethodFile, ownMethodName, resolveMethod } from '../../coordinator/planner/own/registry.js';
import {
  type FileArm,
  startsFresh,
  type TrialDefinition,
  trialDefinitionSchema,
  trialFileSchema,
} from '../../shared/api/trial.js';
import { InputError } from '../../shared/base/errors.js';
import { LIMITS } from '../../shared/base/limits.js';
import { parseInput } from '../../shared/base/validation.js';
import { readDocument } from '../../shared/node/files.js';
import type { Method } from '../../shared/planning/plan.js';
import { type Scenario, scenarioSchema } from '../../shared/planning/scenario.js';
import { expandSweep } from './sweep.js';
import { tooLarge, tracesOf } from './traces.js';

export interface LoadedTrial {
  definition: TrialDefinition;
  emulation?: { scenario: Scenario; workload: 'synthetic' | 'lora' };
  /** The same for two files that differ only in comments and layout. */
  digest: string;
  /** What was assumed in reading its traces, for the user to see. */
  notes: string[];
}

const sha256 = (data: string | Uint8Array): string => createHash('sha256').update(data).digest('hex');

/** Only an emulated fleet's coordinator, which is this process, is given the file. Any other is sent just its name. */
function methodOf(
  { name, method }: FileArm,
  beside: (name: string) => string,
  isEmulated: boolean,
  path: string,
): Method {
  const where = `${path}: arm "${name}"`;
  if (!isEmulated && isMethodFile(method)) {
    if (existsSync(beside(method))) return ownMethodName(method);
    throw new InputError(`${where}: there is no method file ${beside(method)}. Check the path.`);
  }
  try {
    return resolveMethod(method, beside('.'));
  } catch (error) {
    throw error instanceof InputError ? new InputError(`${where}: ${error.message}`) : error;
  }
}

/** With `onLiveFleet`, the file's scenario is left aside. `liveScenario` is called only for a trace of rates. */
export async function loadTrial(
  path: string,
  onLiveFleet = false,
  liveScenario?: () => Promise<Scenario>,
): Promise<LoadedTrial> {
  const file = await readDocument(path, trialFileSchema);
  const { scenario: scenarioFile, workload, traces: replays, sweep, ...design } = file;
  if (workload && scenarioFile === undefined)
    throw new InputError(
      `${path}: workload is for an emulated fleet. Add a scenario, or remove it to use the coordinator's job.`,
    );
  const beside = (name: string): string => resolve(dirname(path), name);
  const { lengthS } = design;
  const scenarioPath = scenarioFile === undefined || onLiveFleet ? undefined : beside(scenarioFile);
  const scenario = scenarioPath === undefined ? undefined : await readDocument(scenarioPath, scenarioSchema);

  const fileArms = expandSweep(file, design.weights ?? scenario?.weights, path);
  const methodPaths = fileArms.flatMap(({ method }) => (isMethodFile(method) ? beside(method) : []));
  const arms = fileArms.map((arm) => ({ ...arm, method: methodOf(arm, beside, scenario !== undefined, path) }));

  const { traces, notes } = await tracesOf(replays, { path, lengthS, scenario, liveScenario });

  const inputs: TrialDefinition['inputs'] = [];
  for (const input of new Set([
    ...(scenarioPath ? [scenarioPath] : []),
    ...replays.map((replay) => beside(replay.file)),
    ...methodPaths,
  ]))
    inputs.push({ file: basename(input), sha256: sha256(await readFile(input)) });
  const definition = parseInput(
    trialDefinitionSchema,
    {
      ...design,
      arms,
      traces,
      inputs,
      ...(sweep && { sweep: { field: sweep.field } }),
    },
    path,
  );
  if (Buffer.byteLength(JSON.stringify(definition)) > LIMITS.messageBytes) throw tooLarge();
  const emulation = scenario && { scenario, workload: workload ?? (startsFresh(definition) ? 'lora' : 'synthetic') };
  return { definition, emulation, notes, digest: sha256(JSON.stringify([definition, emulation])) };
}
