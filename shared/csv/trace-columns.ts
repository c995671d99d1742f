// Which column of a trace is played, and how its cells become gains or rates.
import { InputError } from '../base/errors.js';
import { RATE_UNITS, type TraceFileOptions } from '../planning/trace-options.js';
import { type CsvRow, type CsvTable, foldHeading } from './csv.js';
import { TIME_COLUMNS } from './times.js';

/** A macro cell's 46 dBm, spread over the 1,200 subcarriers of 20 MHz. */
export const DEFAULT_REFERENCE_DBM = 15.2;
/** Logs put the level of older networks in the RSRP column. Their pilots are sent at these usual powers. */
const OLDER_PILOTS = [
  { networks: /^(3g|umts|wcdma|hs[du]?pa)/i, powerDbm: 33 },
  { networks: /^(2g|gsm|gprs|edge)/i, powerDbm: 43 },
];

export const TRACE_COLUMNS = {
  ...TIME_COLUMNS,
  device: { aliases: ['device_id'] },
  server: { aliases: ['server_id'] },
  gainDb: { aliases: ['gain', 'channel_gain', 'channel_gain_db'] },
  pathLossDb: { aliases: ['path_loss', 'loss_db'] },
  rsrp: { aliases: ['rsrp_dbm', 'ss_rsrp', 'level'] },
  networkMode: {},
  networkTech: {},
  runNum: {},
  seqNum: {},
};
export type TraceTable = CsvTable<keyof typeof TRACE_COLUMNS>;
type Column = keyof typeof TRACE_COLUMNS | number;

export interface TraceOptions extends TraceFileOptions {
  /** The link that a file with no server names describes. In a file that has them, the only one to read. */
  server?: string;
  /** Whose rows to read, in a file with a `device` column. */
  device?: string;
  /** The cell's reference-signal power, which turns RSRP into a gain. */
  referenceDbm?: number;
  /** Added to every gain. */
  offsetDb?: number;
}

export interface PlayedColumn {
  column: Column;
  /** A gain is in dB and a rate in bits a second. A path loss is given as its gain. */
  quantity: 'gain' | 'pathLoss' | 'rate';
  /** Undefined where the row has no reading. */
  valueIn(row: CsvRow): number | undefined;
  /** What was chosen for the user, if anything. */
  note?: string;
}

const RATE_WORD =
  /throughput|tput|thpt|goodput|bitrate|brate|datarate|^(ul|dl|up|down)?(link|load)?(rate|bandwidth|bw|capacity)$/;
const RATE_UNIT = /(?<prefix>[kmg]?)(?<size>bits?|bytes?|b)[ _]?(\/|p|per[ _]?)s(ec(ond)?)?[)\]]?$/i;
const UPWARD = /^(ul|up|tx)|uplink|upload/;
const DOWNWARD = /^(dl|down|rx)|downlink|download/;

export function indexOfHeading({ headings }: TraceTable, wanted: string): number | undefined {
  const index = headings.findIndex((heading) => foldHeading(heading) === foldHeading(wanted));
  return index < 0 ? undefined : index;
}

/** The loggers whose headings give no units. */
export function loggerOf(table: TraceTable): 'srsRAN' | 'Lumos5G' | 'G-NetTrack' | undefined {
  const has = (heading: string): boolean => indexOfHeading(table, heading) !== undefined;
  if (has('dl_brate') || has('ul_brate') || (has('pl') && has('cfo'))) return 'srsRAN';
  if (has('seq_num') && (has('run_num') || has('nrStatus') || has('nr_ssRsrp'))) return 'Lumos5G';
  return has('NetworkMode') || has('NetworkTech') ? 'G-NetTrack' : undefined;
}

/** In bits a second. `MB/s` and `MBps` are bytes; `Mb/s`, `mbps` and `MBPS` are bits. */
function unitInHeading(heading: string): number | undefined {
  const match = RATE_UNIT.exec(heading);
  if (!match?.groups) return undefined;
  const { prefix, size } = match.groups;
  const isBytes = /^byte/i.test(size) || (size === 'B' && !/BPS/.test(match[0]));
  return 1000 ** ' kmg'.indexOf(prefix.toLowerCase() || ' ') * (isBytes ? 8 : 1);
}

function rateColumn(table: TraceTable, index: number, { rateUnit }: TraceOptions): PlayedColumn {
  const heading = table.headings[index];
  const logger = loggerOf(table);
  const usual = logger && ({ srsRAN: 'bit/s', Lumos5G: 'Mbit/s', 'G-NetTrack': 'kbit/s' } as const)[logger];
  const named = rateUnit ?? usual;
  const unit = unitInHeading(heading) ?? (named && RATE_UNITS[named]);
  if (!unit)
    throw new InputError(
      `${table.what}: the unit of the rates in ${JSON.stringify(heading)} is not stated. Put it in the heading, as throughput_mbps, or set rateUnit (on an agent, replayRateUnit) to one of ${Object.keys(RATE_UNITS).join(', ')}.`,
    );
  const valueIn = (row: CsvRow): number | undefined => {
    const rate = table.number(row, index);
    if (rate !== undefined && !(rate >= 0 && rate * unit < 1e15))
      throw table.error(row, index, 'a rate lies between 0 and 1e15 bit/s.');
    return rate && rate * unit;
  };
  return { column: index, quantity: 'rate', valueIn, note: `the rates are those in ${JSON.stringify(heading)}` };
}

/** A row's reading is that of the first of the columns to have one. */
function signalColumn(
  table: TraceTable,
  columns: Column[],
  { referenceDbm = DEFAULT_REFERENCE_DBM }: TraceOptions,
): PlayedColumn {
  const valueIn = (row: CsvRow): number | undefined => {
    // Phones write such values as -200, 0 and 2147483647 when they have no reading.
    const levelDbm = columns
      .map((column) => table.number(row, column))
      .find((level = 0) => level > -156 && level <= -20);
    if (levelDbm === undefined) return undefined;
    const network = table.text(row, 'networkTech') ?? table.text(row, 'networkMode') ?? '';
    return levelDbm - (OLDER_PILOTS.find(({ networks }) => networks.test(network))?.powerDbm ?? referenceDbm);
  };
  return { column: columns[0], quantity: 'gain', valueIn };
}

export const gainColumn = (table: TraceTable, column: Column): PlayedColumn => ({
  column,
  quantity: 'gain',
  valueIn: (row) => table.number(row, column),
});

function pathLossColumn(table: TraceTable, column: Column): PlayedColumn {
  // srsRAN writes 0 until it has found a cell.
  const zero = loggerOf(table) === 'srsRAN' ? undefined : 0;
  const valueIn = (row: CsvRow): number | undefined => {
    const lossDb = table.number(row, column);
    return lossDb === 0 ? zero : lossDb && -lossDb;
  };
  return { column, quantity: 'pathLoss', valueIn };
}

/** A column of gains is negative, whatever its server is called. */
function holdsRates(table: TraceTable, index: number): boolean {
  const heading = table.headings[index];
  const isNamed = RATE_WORD.test(foldHeading(heading)) || unitInHeading(heading) !== undefined;
  return (
    isNamed && !/^[-−]\d/.test(table.rows.find(({ cells }) => /\d/.test(cells[index] ?? ''))?.cells[index] ?? '-0')
  );
}

function namedColumn(table: TraceTable, heading: string, options: TraceOptions): PlayedColumn {
  const index = indexOfHeading(table, heading);
  if (index === undefined)
    throw new InputError(
      `${table.what} has no column ${JSON.stringify(heading)}. Name one of ${table.headings.slice(0, 40).join(', ')}.`,
    );
  const folded = foldHeading(heading);
  if (options.rateUnit || holdsRates(table, index)) return rateColumn(table, index, options);
  if (/rsrp|^level$/.test(folded)) return signalColumn(table, [index], options);
  return /^pl$|loss/.test(folded) ? pathLossColumn(table, index) : gainColumn(table, index);
}

/**
 * A signal comes before a rate, since a log's rates are mostly those of whatever traffic there was. Undefined where
 * each server has a column of gains.
 */
export function playedColumn(table: TraceTable, options: TraceOptions): PlayedColumn | undefined {
  if (options.column !== undefined) return namedColumn(table, options.column, options);
  if (table.has('gainDb')) return gainColumn(table, 'gainDb');
  if (table.has('pathLossDb')) return pathLossColumn(table, 'pathLossDb');
  const pathLoss = loggerOf(table) === 'srsRAN' ? indexOfHeading(table, 'pl') : undefined;
  if (pathLoss !== undefined) return pathLossColumn(table, pathLoss);
  if (table.has('rsrp')) return signalColumn(table, ['rsrp'], options);
  const signals = ['nr_ssRsrp', 'lte_rsrp'].flatMap((heading) => indexOfHeading(table, heading) ?? []);
  if (signals.length > 0) {
    const names = signals.map((index) => table.headings[index]).join(', or else ');
    return { ...signalColumn(table, signals, options), note: `the gains follow ${names}; set column to play another` };
  }
  const others = table.otherColumns();
  if (others.some(({ heading, index }) => heading === options.server && !holdsRates(table, index))) return undefined;
  const rank = (heading: string): number =>
    Number(DOWNWARD.test(foldHeading(heading))) - Number(UPWARD.test(foldHeading(heading)));
  const [rates] = others
    .filter(({ index }) => holdsRates(table, index))
    .sort((a, b) => rank(a.heading) - rank(b.heading));
  // With no server stated, the file may still be one of gains under each server's id.
  const isForOneServer = options.server !== undefined || table.has('server');
  const hasGains = others.some(({ index }) => /^[-−]\d/.test(table.rows[0].cells[index] ?? ''));
  return rates && (isForOneServer || !hasGains) ? rateColumn(table, rates.index, options) : undefined;
}
