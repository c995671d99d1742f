// Times as loggers and spreadsheets write them.
import { TIME_UNITS, type TraceFileOptions } from '../planning/trace-options.js';
import type { CsvRow, CsvTable } from './csv.js';

export const TIME_COLUMNS = {
  time: { aliases: ['timestamp', 'datetime', 'utc', 'time_utc', 'timestamp_utc', 'local_time', 'elapsed', 't', 'at'] },
  timeS: { aliases: ['t_s', 'at_s', 'seconds', 'time_sec', 'time_seconds', 'elapsed_s', 'timestamp_s'] },
  timeMs: { aliases: ['t_ms', 'at_ms', 'milliseconds', 'elapsed_ms', 'timestamp_ms'] },
  timeUs: { aliases: ['t_us', 'time_µs', 'microseconds', 'elapsed_us', 'timestamp_us'] },
  timeNs: { aliases: ['t_ns', 'nanoseconds', 'elapsed_ns', 'timestamp_ns'] },
  date: {},
};
type TimeColumn = keyof typeof TIME_COLUMNS;
type Table = Pick<CsvTable<TimeColumn>, 'rows' | 'has' | 'text' | 'number' | 'error'>;

type TimeUnit = keyof typeof TIME_UNITS;

export interface TimeOptions extends Pick<TraceFileOptions, 'timeUnit'> {
  /** The logger's own unit, which settles a doubt. */
  unitInDoubt?: TimeUnit;
  /** A column that counts seconds, for a file with no time. */
  counter?: number;
  /** A time that falls back begins a further run, which is played after the one before. */
  restarts?: boolean;
}

export interface Times {
  /** Each row's time in seconds after the earliest, to the millisecond. */
  timesS: number[];
  /** What was assumed. */
  notes: string[];
}

const UNIT_OF_COLUMN: Partial<Record<TimeColumn | number, TimeUnit>> = {
  timeS: 's',
  timeMs: 'ms',
  timeUs: 'us',
  timeNs: 'ns',
};
/** From 1998 to 2049. */
const UNIX_S = { least: 0.9e9, most: 2.5e9 };
/** The names that `date` prints, in hours east of Greenwich. They matter only in a log whose clocks change. */
const ZONES = new Map(
  Object.entries({
    ...{
      utc: 0,
      gmt: 0,
      wet: 0,
      west: 1,
      bst: 1,
      cet: 1,
      cest: 2,
      eet: 2,
      eest: 3,
      aest: 10,
      aedt: 11,
      nzst: 12,
      nzdt: 13,
    },
    ...{ est: -5, edt: -4, cst: -6, cdt: -5, mst: -7, mdt: -6, pst: -8, pdt: -7 },
  }),
);
/** What `date` may print after the clock: a zone, by name or as an offset, and then the year. */
const AFTER_CLOCK =
  /^(?<date>.*?)(?<clock>\s*\d{1,2}:\d\d:\d\d(?:[.,]\d+)?(?:\s*[ap]m)?)(?:\s+(?:(?<zone>[a-z]{3,5})|(?<offset>[+-]\d{2,4})))?(?<year>\s+\d{4})?$/;
const DAY_S = 86_400;
const LONGEST_TIME = 80;
const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
const ZONE = String.raw`\s*(?<half>[ap])?(?:\.?m\.?)?\s*(?:z|utc|gmt)?\s*(?<offset>[+-]\d\d(?::?\d\d)?)?$`;
const CLOCKS = [
  String.raw`(?:^|[\st_,]+)(?<hours>\d{1,2}):(?<minutes>\d\d)(?::(?<seconds>\d\d(?:[.,]\d+)?))?`,
  String.raw`[\st_]+(?<hours>\d{1,2})[.-](?<minutes>\d\d)[.-](?<seconds>\d\d(?:[.,]\d+)?)`,
  String.raw`(?<=^(?:19|20)\d{6})[\st_-]?(?<hours>\d\d)(?<minutes>\d\d)(?<seconds>\d\d(?:[.,]\d+)?)`,
].map((clock) => new RegExp(clock + ZONE));

interface Stamp {
  /** Since midnight, in UTC where a zone is given. */
  clockS: number;
  hasSeconds: boolean;
  /** Its name, if it has one. */
  zone?: string;
  /** Midnight, if the day comes before the month, and if after. NaN is no such date. Absent with no date. */
  dayS?: [number, number];
}

function midnightS(year: number, month: number, day: number): number {
  const date = new Date(Date.UTC(year < 100 ? year + 2000 : year, month - 1, day));
  return date.getUTCMonth() === month - 1 && date.getUTCDate() === day ? date.getTime() / 1000 : NaN;
}

function readDate(text: string): [number, number] {
  const parts = /^(\d{4})(\d\d)(\d\d)$/.exec(text)?.slice(1) ?? text.match(/\d+/g) ?? [];
  const [first, second, third] = parts.map(Number);
  const isYearFirst = parts[0]?.length === 4;
  const month = MONTHS.findIndex((name) => text.includes(name)) + 1;
  if (parts.length !== (month ? 2 : 3)) return [NaN, NaN];
  if (!month && !isYearFirst) return [midnightS(third, second, first), midnightS(third, first, second)];
  let dayS = midnightS(first, second, third);
  if (month) dayS = isYearFirst ? midnightS(first, month, second) : midnightS(second, month, first);
  return [dayS, dayS];
}

function withClockLast(text: string): { text: string; zone?: string } {
  const parts = AFTER_CLOCK.exec(text)?.groups;
  if (!parts) return { text };
  const { date, clock, zone, offset = '', year = '' } = parts;
  return { text: `${date}${year}${clock}${offset}`, zone };
}

function readStamp(cell: string): Stamp | undefined {
  if (cell.length > LONGEST_TIME) return undefined;
  const { text, zone } = withClockLast(cell.normalize('NFKC').toLowerCase());
  for (const clock of CLOCKS) {
    const match = clock.exec(text);
    if (!match?.groups) continue;
    const { half, offset = '+00', ...parts } = match.groups;
    const hours = half ? (Number(parts.hours) % 12) + (half === 'p' ? 12 : 0) : Number(parts.hours);
    const seconds = Number(parts.seconds?.replace(',', '.') ?? 0);
    if (hours > 24 || Number(parts.minutes) > 59 || seconds >= 61) return undefined;
    const offsetMinutes = Number(offset.slice(1, 3)) * 60 + Number(offset.slice(3).replace(':', ''));
    const minutes = hours * 60 + Number(parts.minutes) - (offset[0] === '-' ? -offsetMinutes : offsetMinutes);
    const date = text.slice(0, match.index);
    const dayS = date ? readDate(date) : undefined;
    if (dayS?.every(Number.isNaN)) return undefined;
    const clockS = minutes * 60 + seconds - 3600 * (ZONES.get(zone ?? '') ?? 0);
    return { clockS, hasSeconds: parts.seconds !== undefined, zone, dayS };
  }
  return undefined;
}

function readStamps(table: Table, rows: CsvRow[], column: TimeColumn): number[] {
  const stamps = rows.map((row) => {
    const cell = table.text(row, column) ?? '';
    const date = column === 'date' ? undefined : table.text(row, 'date');
    const stamp = (date && readStamp(`${date} ${cell}`)) || readStamp(cell);
    if (stamp) return stamp;
    const shown = JSON.stringify(cell.slice(0, LONGEST_TIME));
    throw table.error(row, column, `${shown} is not a time. Write seconds, or such as 2024-03-09 14:05:30.`);
  });
  const odd = stamps.findIndex(({ dayS }) => !dayS !== !stamps[0].dayS);
  if (odd >= 0) throw table.error(rows[odd], column, 'some times have a date and some do not. Write all alike.');
  const isKnown = ({ zone = 'utc' }: Stamp): boolean => ZONES.has(zone);
  const moved = stamps.findIndex((stamp) => stamp.zone !== stamps[0].zone && !(isKnown(stamp) && isKnown(stamps[0])));
  if (moved >= 0)
    throw table.error(rows[moved], column, 'the time zone changes, by an unknown amount. Log with date -u.');
  if (!stamps.some(({ hasSeconds }) => hasSeconds))
    throw table.error(rows[0], column, 'these times lack their hours or seconds. Write all three parts, as 14:05:30.');

  if (!stamps[0].dayS) {
    let days = 0;
    return stamps.map(({ clockS }, index) => {
      if (index > 0) days += Math.round((stamps[index - 1].clockS - clockS) / DAY_S);
      return days * DAY_S + clockS;
    });
  }
  // Only the time between rows matters, so 01/02 is a problem only where the two readings disagree on that.
  const readings = [0, 1].map((order) => stamps.map(({ dayS, clockS }) => (dayS?.[order] ?? NaN) + clockS));
  const [reading, other] = readings.filter((timesS) => !timesS.some(Number.isNaN));
  const unclear = reading
    ? (other?.findIndex((timeS, index) => Math.abs(timeS - other[0] - (reading[index] - reading[0])) > 1) ?? -1)
    : readings[0].findIndex(Number.isNaN);
  if (unclear >= 0)
    throw table.error(rows[unclear], column, 'the day cannot be told from the month. Write dates as 2024-03-09.');
  return reading;
}

/** The median gap between the values that differ. */
function usualStep(values: number[]): number {
  const sorted = Float64Array.from(new Set(values)).sort();
  const steps = sorted.subarray(1).map((value, index) => value - sorted[index]);
  return steps.sort()[steps.length >> 1] ?? 0;
}

/** For a column whose heading has no unit. It is in doubt where a smaller unit gives a likely trace too. */
function likelyUnit(values: number[]): { unit: TimeUnit; isUnix: boolean; isInDoubt: boolean } {
  const units = Object.keys(TIME_UNITS) as TimeUnit[];
  const step = usualStep(values);
  // Unix time comes in seconds, milliseconds, microseconds or nanoseconds, which lie far apart.
  const unix = units.find(
    (unit) => values[0] / TIME_UNITS[unit] >= UNIX_S.least && values[0] / TIME_UNITS[unit] < UNIX_S.most,
  );
  if (unix) return { unit: unix, isUnix: true, isInDoubt: step / TIME_UNITS[unix] >= 1000 };
  return { unit: 's', isUnix: false, isInDoubt: step >= 100 || (step >= 5 && step * values.length >= 1000) };
}

function readNumbers(table: Table, rows: CsvRow[], column: TimeColumn | number, options: TimeOptions): Times {
  const values = rows.map((row) => {
    const value = table.number(row, column);
    if (value !== undefined && Math.abs(value) < 1e20) return value;
    throw table.error(row, column, 'the time is missing or out of range. Fill it in, or delete the row.');
  });
  const inUnit = (unit: TimeUnit, ...notes: string[]): Times => ({
    timesS: values.map((value) => value / TIME_UNITS[unit]),
    notes,
  });
  const stated = column === options.counter ? 's' : (UNIT_OF_COLUMN[column] ?? options.timeUnit);
  if (stated) return inUnit(stated);
  const [first] = values;
  const spread = Math.abs(values[values.length - 1] - first);
  if (first > 30_000 && first < 80_000 && spread > 0 && spread / values.length < 0.01)
    throw table.error(
      rows[0],
      column,
      "these look like a spreadsheet's day numbers. Format them as dates with seconds, or head the column time_s.",
    );
  const { unit, isUnix, isInDoubt } = likelyUnit(values);
  if (!isInDoubt) return isUnix ? inUnit(unit) : inUnit(unit, 'its times have no unit, and are read as seconds');
  if (options.unitInDoubt) return inUnit(options.unitInDoubt);
  throw table.error(
    rows[0],
    column,
    `the unit of these times is in doubt: rows are about ${Number(usualStep(values).toPrecision(3))} apart. Head the column time_s, time_ms, time_us or time_ns, or set timeUnit (on an agent, replayTimeUnit) to s, ms, us or ns.`,
  );
}

function oneAfterAnother({ timesS, notes }: Times): Times {
  const stepS = usualStep(timesS);
  let shiftS = 0;
  let runs = 1;
  const joined = timesS.map((timeS, index) => {
    if (timeS < timesS[index - 1]) {
      shiftS += timesS[index - 1] + stepS - timeS;
      runs++;
    }
    return timeS + shiftS;
  });
  return { timesS: joined, notes: runs > 1 ? [...notes, `its ${runs} runs are played one after another`] : notes };
}

export function readTimes(table: Table, rows: CsvRow[], options: TimeOptions = {}): Times {
  const named = (['timeS', 'timeMs', 'time', 'date', 'timeUs', 'timeNs'] as const).find((name) => table.has(name));
  const column = named ?? options.counter;
  if (column === undefined)
    throw table.error(rows[0], undefined, 'no column gives the time. Head one time_s or timestamp.');
  const first = table.text(rows[0], column) ?? '';
  const isNumber =
    /^[+\-−]?[\d\s.,']*(e[+-]?\d+)?$/i.test(first.slice(0, LONGEST_TIME).normalize('NFKC')) && !readStamp(first);
  const read =
    named && !isNumber
      ? { timesS: readStamps(table, rows, named), notes: [] }
      : readNumbers(table, rows, column, options);
  const { timesS, notes } = options.restarts ? oneAfterAnother(read) : read;
  const startS = timesS.reduce((least, timeS) => Math.min(least, timeS));
  return { timesS: timesS.map((timeS) => Math.round((timeS - startS) * 1000) / 1000), notes };
}
