// From the traces that a trial names to the gains that one run plays.
import { basename, dirname, resolve } from 'node:path';
import type { LinkTrace, TrialFile } from '../../shared/api/trial.js';
import { InputError } from '../../shared/base/errors.js';
import { LIMITS } from '../../shared/base/limits.js';
import { clamp } from '../../shared/base/statistics.js';
import { formatSi } from '../../shared/base/units.js';
import { readTrace } from '../../shared/csv/traces.js';
import { emulationSchema, type GainTrace } from '../../shared/planning/emulation.js';
import { gainsAt, indexBefore } from '../../shared/planning/gain-trace.js';
import {
  averaged,
  gainForRateDb,
  type RateStep,
  type RateTrace,
  type Uplink,
} from '../../shared/planning/rate-trace.js';
import type { Scenario } from '../../shared/planning/scenario.js';

/** Gains are set ten times a second, so a finer trace would only be larger. */
const FINEST_STEP_S = 0.1;
const MOST_POINTS = LIMITS.messageBytes / 12;

type Replay = TrialFile['traces'][number];
type Window = Pick<Replay, 'fromS' | 'speed'> & { lengthS: number };

interface TraceContext {
  /** Of the trial file. */
  path: string;
  lengthS: number;
  /** The fleet that is emulated, or else a way to ask for the live one. */
  scenario?: Scenario;
  liveScenario?(): Promise<Scenario>;
}

export function tooLarge(): InputError {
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

function describeSource({ file, column, run, fromS, speed, averageS, offsetDb, referenceDbm }: Replay): string {
  const notes = [
    column && `column ${column.slice(0, 60)}`,
    run !== undefined && `run ${run}`,
    averageS && `averaged over ${averageS} s`,
    fromS > 0 && `from ${fromS} s`,
    speed !== 1 && `at ${speed} times its speed`,
    offsetDb && `shifted by ${offsetDb} dB`,
    referenceDbm !== undefined && `with a reference power of ${referenceDbm} dBm`,
  ];
  return [basename(file), ...notes].filter(Boolean).join(', ');
}

/** The rates that one run plays. A change is two points at one time, so that no ramp leads to it. */
function ratePoints(all: RateStep[], periodS: number, { fromS, speed, lengthS }: Window): [number, number][] {
  const steps = averaged(all, periodS, FINEST_STEP_S * speed);
  const startS = steps.length > 1 ? fromS % periodS : 0;
  const first = indexBefore(steps, startS);
  let { bitsPerS } = steps[first];
  const points: [number, number][] = [[0, bitsPerS]];
  for (let next = first + 1; steps.length > 1; next++) {
    const step = steps[next % steps.length];
    const timeS = Number(((Math.floor(next / steps.length) * periodS + step.atS - startS) / speed).toFixed(3));
    if (timeS >= lengthS) break;
    if (points.push([timeS, bitsPerS], [timeS, step.bitsPerS]) > MOST_POINTS) throw tooLarge();
    bitsPerS = step.bitsPerS;
  }
  return [...points, [lengthS, bitsPerS]];
}

async function uplinkOf({ file, device: deviceId }: Replay, serverId: string, context: TraceContext): Promise<Uplink> {
  const fleet = context.scenario ?? (await context.liveScenario?.());
  const device = fleet?.devices.find(({ id }) => id === deviceId);
  const server = fleet?.servers.find(({ id }) => id === serverId);
  if (!fleet || !device || !server)
    throw new InputError(
      `${context.path}: the rates in ${file} are for the link from "${deviceId}" to "${serverId}", and the fleet lacks one of the two. Check their ids.`,
    );
  // A live fleet's efficiency moves as it is calibrated, and a trial that is resumed must come out the same.
  const efficiency = context.scenario
    ? (device.uplinkEfficiency ?? 1) * (1 - (device.emulation ?? emulationSchema.parse({})).mismatch)
    : 1;
  return {
    bandwidthHz: server.bandwidthHz,
    txPowerW: device.maxTxPowerW,
    noiseDbmPerHz: fleet.noiseDbmPerHz,
    efficiency,
  };
}

async function rateLinks(trace: RateTrace, replay: Replay, context: TraceContext): Promise<LinkTrace[]> {
  const links: LinkTrace[] = [];
  for (const [server, steps] of trace.links) {
    const uplink = await uplinkOf(replay, server, context);
    const gainDb = (bitsPerS: number): number =>
      clamp(Number((gainForRateDb(bitsPerS, uplink) + (replay.offsetDb ?? 0)).toFixed(2)), -250, -0.01);
    const rates = ratePoints(steps, trace.lengthS, { ...replay, lengthS: context.lengthS });
    links.push({
      device: replay.device,
      server,
      source: `${describeSource(replay)}, as the gains that give its rates over ${formatSi(uplink.bandwidthHz, 'Hz')} at ${formatSi(uplink.txPowerW, 'W')}`,
      points: rates.map(([timeS, bitsPerS]) => [timeS, gainDb(bitsPerS)]),
    });
  }
  return links;
}

/** The scenario's routes, and the files' traces in their place. */
export async function tracesOf(
  replays: Replay[],
  context: TraceContext,
): Promise<{ traces: LinkTrace[]; notes: string[] }> {
  const { path, lengthS, scenario } = context;
  // A route runs on its device's own clock, and would show each arm another stretch of the way.
  const routes = (scenario?.devices ?? []).flatMap(({ id, emulation }) =>
    emulation?.route ? linkTraces(emulation.route, id, "the scenario's route", { fromS: 0, speed: 1, lengthS }) : [],
  );
  const traces: LinkTrace[] = [];
  const notes = new Set<string>();
  const isTraced = (link: LinkTrace): boolean =>
    traces.some(({ device, server }) => device === link.device && server === link.server);
  for (const replay of replays) {
    const trace = await readTrace(resolve(dirname(path), replay.file), replay);
    if (replay.fromS > trace.lengthS)
      throw new InputError(`${path}: ${replay.file} ends at ${trace.lengthS} s. Lower its fromS.`);
    const links =
      'gains' in trace
        ? linkTraces(trace.gains, replay.device, describeSource(replay), { ...replay, lengthS })
        : await rateLinks(trace, replay, context);
    const twice = links.find(isTraced);
    if (twice)
      throw new InputError(`${path}: two traces give the link from "${twice.device}" to "${twice.server}". Keep one.`);
    traces.push(...links);
    for (const note of trace.notes) notes.add(`${replay.file}: ${note}.`);
  }
  return { traces: [...routes.filter((link) => !isTraced(link)), ...traces], notes: [...notes] };
}
