// Channel traces from files: tables of gains or rates, signal logs such as G-NetTrack's, and Mahimahi's traces.

import { InputError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { mean } from '../base/statistics.js';
import { readText } from '../node/files.js';
import type { GainTrace } from '../planning/emulation.js';
import { gainsAt } from '../planning/gain-trace.js';
import { gainDbSchema, idSchema } from '../planning/quantities.js';
import { averaged, type RateStep, type RateTrace } from '../planning/rate-trace.js';
import { type CsvRow, parseCsv } from './csv.js';
import { isMahimahi, parseMahimahi } from './mahimahi.js';
import { readTimes, type Times } from './times.js';
import {
  gainColumn,
  indexOfHeading,
  loggerOf,
  type PlayedColumn,
  playedColumn,
  TRACE_COLUMNS,
  type TraceOptions,
  type TraceTable,
} from './trace-columns.js';

export type { TraceOptions };

/** Time runs from the first reading. `notes` say what was assumed or chosen, and are for the user to see. */
export type Trace = { lengthS: number; notes: string[] } & ({ gains: GainTrace } | RateTrace);

const MOST_GAINS = 5_000_000;
/** Trials set gains ten times a second. */
const LEAST_RATE_STEP_S = 0.1;

interface Sample {
  row: CsvRow;
  played: PlayedColumn;
  server: string | undefined;
  value: number | undefined;
}

/** By server: each time with its mean reading, in order. */
type Readings = Map<string, [number, number][]>;

const noServer = (what: string): InputError =>
  new InputError(`${what} does not name a server. Say which server's link it describes.`);

function samplesOf(
  table: TraceTable,
  rows: CsvRow[],
  played: PlayedColumn | undefined,
  options: TraceOptions,
): Sample[] {
  if (!played) {
    const links = table
      .otherColumns()
      .filter(({ heading }) => heading === (options.server ?? heading))
      // A column with no number in it holds remarks.
      .filter(({ index }) => rows.some(({ cells }) => /^\P{L}?[\d.,]/u.test(cells[index] ?? '')))
      .map(({ heading, index }) => ({ server: heading.normalize('NFC'), played: gainColumn(table, index) }));
    if (links.length > LIMITS.linksPerAgent || links.length * rows.length > MOST_GAINS) throw tooLarge(table.what);
    return rows.flatMap((row) => links.map((link) => ({ row, ...link, value: link.played.valueIn(row) })));
  }
  if (!table.has('server') && options.server === undefined) throw noServer(table.what);
  return rows.map((row) => {
    const server = table.has('server') ? table.text(row, 'server') : options.server;
    return { row, played, server, value: played.valueIn(row) };
  });
}

function tooLarge(what: string): InputError {
  const limits = `${LIMITS.linksPerAgent} servers or ${MOST_GAINS.toLocaleString('en')} gains`;
  return new InputError(`${what} holds more than the limit of ${limits}. Split it, or thin it out.`);
}

function rowsOfDevice(table: TraceTable, device: string | undefined): CsvRow[] {
  if (!table.has('device')) return table.rows;
  const rowsFor = (id: string | undefined): CsvRow[] => table.rows.filter((row) => table.text(row, 'device') === id);
  const isOneDevice = rowsFor(table.text(table.rows[0], 'device')).length === table.rows.length;
  // A phone's own log names the phone, not the device that replays it.
  if (isOneDevice && (device === undefined || table.has('rsrp'))) return table.rows;
  if (device === undefined) throw new InputError(`${table.what} holds several devices. Say which one to read.`);
  const rows = rowsFor(device);
  if (rows.length === 0) throw new InputError(`${table.what} has no rows for device "${device}". Check the id.`);
  return rows;
}

function rowsOf(table: TraceTable, { device, run }: TraceOptions): CsvRow[] {
  const rows = rowsOfDevice(table, device);
  if (run === undefined) return rows;
  const ofRun = rows.filter((row) => table.number(row, 'runNum') === run);
  if (ofRun.length === 0)
    throw new InputError(`${table.what} has no rows whose run_num is ${run}. Check it, or leave run out.`);
  return ofRun;
}

/** srsRAN writes a row for each carrier. The first that has readings is the primary one. */
function ofOneCarrier(table: TraceTable, samples: Sample[]): Sample[] {
  const column = loggerOf(table) === 'srsRAN' ? indexOfHeading(table, 'cc') : undefined;
  if (column === undefined) return samples;
  return samples.filter(({ row }) => table.text(row, column) === table.text(samples[0].row, column));
}

function timesOf(table: TraceTable, rows: CsvRow[], { timeUnit }: TraceOptions): Times {
  const logger = loggerOf(table);
  // A Lumos5G run has a row a second. Both loggers count from the start again for each run in a file.
  const counter = logger === 'Lumos5G' ? indexOfHeading(table, 'seq_num') : undefined;
  const restarts = logger === 'srsRAN' || logger === 'Lumos5G';
  return readTimes(table, rows, { timeUnit, counter, restarts, unitInDoubt: logger === 'srsRAN' ? 'ms' : undefined });
}

function readingsOf(table: TraceTable, samples: Sample[], timesS: number[], offsetDb = 0): Readings {
  const readings = new Map<string, Map<number, number[]>>();
  samples.forEach(({ row, played: { column, quantity }, server, value = NaN }, index) => {
    if (server === undefined || (!readings.has(server) && !idSchema.safeParse(server).success))
      throw table.error(row, undefined, "the server's id is missing or unusable. Write it as the server reports it.");
    const gain = quantity === 'rate' ? undefined : gainDbSchema.safeParse(value + offsetDb);
    if (gain?.error) {
      const cause = quantity === 'pathLoss' ? 'a path loss lies between 0 and 250 dB' : gain.error.issues[0].message;
      throw table.error(row, column, `${cause}.`);
    }
    const link = readings.get(server) ?? new Map<number, number[]>();
    const values = link.get(timesS[index]) ?? [];
    values.push(gain?.data ?? value);
    readings.set(server, link.set(timesS[index], values));
  });
  const inOrder = (link: Map<number, number[]>): [number, number][] =>
    [...link].sort(([a], [b]) => a - b).map(([atS, values]) => [atS, mean(values)]);
  return new Map([...readings].map(([server, link]) => [server, inOrder(link)]));
}

function gainsOf(readings: Readings, pointsS: number[]): GainTrace {
  const links = [...readings].map(([server, link]) =>
    link.map(([atS, gainDb]) => ({ atS, gainsDb: { [server]: gainDb } })),
  );
  return pointsS.map((atS) => ({
    atS,
    gainsDb: Object.assign({}, ...links.map((link) => gainsAt(link, Math.min(atS, link[link.length - 1].atS)))),
  }));
}

function ratesOf(
  links: [string, RateStep[]][],
  lengthS: number,
  { averageS = LEAST_RATE_STEP_S }: TraceOptions,
): RateTrace {
  return { lengthS, links: new Map(links.map(([server, steps]) => [server, averaged(steps, lengthS, averageS)])) };
}

/** Readings with the same time are averaged, and a missing one is bridged by its neighbours. */
function parseTable(text: string, what: string, options: TraceOptions): Trace {
  const table = parseCsv(text, what, TRACE_COLUMNS);
  const played = playedColumn(table, options);
  const read = samplesOf(table, rowsOf(table, options), played, options).filter(
    ({ server, value }) => value !== undefined && (server === undefined || server === (options.server ?? server)),
  );
  if (read.length === 0)
    throw new InputError(
      `${what} has no readings${options.server === undefined ? '' : ` for server "${options.server}"`}. ` +
        'It needs a column gain_db, path_loss_db, rsrp or throughput_mbps, or a column of gains for each server.',
    );
  const samples = ofOneCarrier(table, read);
  const { timesS, notes } = timesOf(
    table,
    samples.map(({ row }) => row),
    options,
  );
  const readings = readingsOf(table, samples, timesS, options.offsetDb);
  const pointsS = [...new Set(timesS)].sort((a, b) => a - b);
  if (readings.size > LIMITS.linksPerAgent || readings.size * pointsS.length > MOST_GAINS) throw tooLarge(what);
  const found = { lengthS: pointsS[pointsS.length - 1], notes: played?.note ? [played.note, ...notes] : notes };
  if (played?.quantity !== 'rate') return { ...found, gains: gainsOf(readings, pointsS) };
  const links = [...readings].map(([server, link]): [string, RateStep[]] => [
    server,
    link.map(([atS, bitsPerS], index) => ({ atS: index === 0 ? 0 : atS, bitsPerS })),
  ]);
  return { ...found, ...ratesOf(links, found.lengthS, options) };
}

export function parseTrace(text: string, what: string, options: TraceOptions = {}): Trace {
  if (!isMahimahi(text)) return parseTable(text, what, options);
  if (options.server === undefined) throw noServer(what);
  const { lengthS, steps } = parseMahimahi(text, what);
  return { notes: [], ...ratesOf([[options.server, steps]], lengthS, options) };
}

export async function readTrace(path: string, options: TraceOptions = {}): Promise<Trace> {
  return parseTrace(await readText(path), path, options);
}
