// From a trial file to a definition that needs no other file.
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { basename, dirname, resolve } from 'node:path';
import { isMethodFile, ownMethodName, resolveMethod } from '../../coordinator/planner/own/registry.js';
import {
  type FileArm,
  type LinkTrace,
  startsFresh,
  type TrialDefinition,
  type TrialFile,
  trialDefinitionSchema,
  trialFileSchema,
} from '../../shared/api/trial.js';
import { InputError } from '../../shared/base/errors.js';
import { LIMITS } from '../../shared/base/limits.js';
import { parseInput } from '../../shared/base/validation.js';
import { readGainTrace } from '../../shared/csv/gain-traces.js';
import { readDocument } from '../../shared/node/files.js';
import type { GainTrace } from '../../shared/planning/emulation.js';
import { gainsAt } from '../../shared/planning/gain-trace.js';
import type { Method } from '../../shared/planning/plan.js';
import { type Scenario, scenarioSchema } from '../../shared/planning/scenario.js';
import { expandSweep } from './sweep.js';

/** Gains are set ten times a second, so a finer trace would only be larger. */
const FINEST_STEP_S = 0.1;
const MOST_POINTS = LIMITS.messageBytes / 12;

export interface LoadedTrial {
  definition: TrialDefinition;
  emulation?: { scenario: Scenario; workload: 'synthetic' | 'lora' };
  /** The same for two files that differ only in comments and layout. */
  digest: string;
}

type Window = Pick<TrialFile['traces'][number], 'fromS' | 'speed'> & { lengthS: number };

const sha256 = (data: string | Uint8Array): string => createHash('sha256').update(data).digest('hex');

function tooLarge(): InputError {
  return new InputError(
    `The trial and its traces are over the limit of ${LIMITS.messageBytes / 1024} KiB, about 60,000 gains. Shorten the runs, or trace fewer links.`,
  );
}

/** The moments of a run at which the trace bends. */
function cornersS(trace: GainTrace, { fromS, speed, lengthS }: Window): number[] {
  const periodS = trace[trace.length - 1].atS;
  const timesS = [0];
  if (periodS === 0) return timesS;
  const laps = (lengthS * speed) / periodS + 2;
  if (laps * trace.length > 100 * MOST_POINTS && laps > 3) throw tooLarge();
  for (let lap = 0; lap < laps; lap++)
    for (const { atS } of trace) {
      // A lap's first point shares its moment with the last point of the lap before.
      const timeS = (lap * periodS + atS - (fromS % periodS)) / speed + (atS === 0 && lap > 0 ? FINEST_STEP_S : 0);
      if (timeS < lengthS && timeS > timesS[timesS.length - 1] + 0.99 * FINEST_STEP_S) timesS.push(timeS);
    }
  return [...timesS, lengthS];
}

/** The part of a trace that one run plays, link by link. */
export function linkTraces(trace: GainTrace, device: string, source: string, window: Window): LinkTrace[] {
  const links = new Map<string, LinkTrace['points']>();
  for (const timeS of cornersS(trace, window))
    for (const [server, gainDb] of Object.entries(gainsAt(trace, window.fromS + timeS * window.speed))) {
      const points = links.get(server) ?? [];
      if (points.push([Number(timeS.toFixed(3)), Math.min(-0.01, Number(gainDb.toFixed(2)))]) > MOST_POINTS)
        throw tooLarge();
      links.set(server, points);
    }
  return [...links].map(([server, points]) => ({ device, server, source, points }));
}

function describeSource({ file, fromS, speed, offsetDb, referenceDbm }: TrialFile['traces'][number]): string {
  const notes = [
    fromS > 0 && `from ${fromS} s`,
    speed !== 1 && `at ${speed} times its speed`,
    offsetDb && `shifted by ${offsetDb} dB`,
    referenceDbm !== undefined && `with a reference power of ${referenceDbm} dBm`,
  ];
  return [basename(file), ...notes].filter(Boolean).join(', ');
}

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

/** With `onLiveFleet`, the file's scenario is left aside. */
export async function loadTrial(path: string, onLiveFleet = false): Promise<LoadedTrial> {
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

  // A route runs on its device's own clock, and would show each arm another stretch of the way.
  const routes = (scenario?.devices ?? []).flatMap(({ id, emulation }) =>
    emulation?.route ? linkTraces(emulation.route, id, "the scenario's route", { fromS: 0, speed: 1, lengthS }) : [],
  );
  const traces: LinkTrace[] = [];
  const isTraced = (link: LinkTrace): boolean =>
    traces.some(({ device, server }) => device === link.device && server === link.server);
  for (const replay of replays) {
    const trace = await readGainTrace(beside(replay.file), replay);
    const endS = trace[trace.length - 1].atS;
    if (replay.fromS > endS) throw new InputError(`${path}: ${replay.file} ends at ${endS} s. Lower its fromS.`);
    const links = linkTraces(trace, replay.device, describeSource(replay), { ...replay, lengthS });
    const twice = links.find(isTraced);
    if (twice)
      throw new InputError(`${path}: two traces give the link from "${twice.device}" to "${twice.server}". Keep one.`);
    traces.push(...links);
  }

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
      traces: [...routes.filter((link) => !isTraced(link)), ...traces],
      inputs,
      ...(sweep && { sweep: { field: sweep.field } }),
    },
    path,
  );
  if (Buffer.byteLength(JSON.stringify(definition)) > LIMITS.messageBytes) throw tooLarge();
  const emulation = scenario && { scenario, workload: workload ?? (startsFresh(definition) ? 'lora' : 'synthetic') };
  return { definition, emulation, digest: sha256(JSON.stringify([definition, emulation])) };
}
