// Reads tables of figures from CSV, and writes CSV.
import { CsvError, parse } from 'csv-parse/sync';
import { stringify } from 'csv-stringify/sync';
import { InputError } from '../base/errors.js';
import { readText } from '../node/files.js';
import {
  type CsvRow,
  DELIMITERS,
  declaredDelimiter,
  foldHeading,
  HEADER_SEARCH_ROWS,
  likeliestHeader,
} from './header.js';
import { type DecimalMark, decimalMarksIn, readingsOf } from './numbers.js';

export { type CsvRow, foldHeading };

const HEADER_SEARCH_CHARACTERS = 2 ** 22;
const MOST_ROW_CHARACTERS = 2 ** 20;
const MOST_ROWS = 2_000_000;
const MISSING = /^(|[-–—−]+|\?|n\/?a|#n\/a|-?nan|null|none)$/i;

export interface CsvColumn {
  /** Other headings for the same thing. Case, spaces and punctuation never matter. */
  aliases?: readonly string[];
  required?: boolean;
}
export type CsvColumns<Name extends string> = Record<Name, CsvColumn>;

const quoted = (text: string): string => JSON.stringify(text.slice(0, 60));

/** A file's rows, read by column name, or by index for headings that are not known beforehand. */
export class CsvTable<Name extends string> {
  private readonly marksByColumn = new Map<number, Set<DecimalMark>>();
  private marksInFile?: Set<DecimalMark>;

  constructor(
    readonly what: string,
    readonly headings: string[],
    readonly rows: CsvRow[],
    private readonly indexes: Map<Name, number>,
    private readonly delimiter: string,
  ) {}

  has(column: Name): boolean {
    return this.indexes.has(column);
  }

  /** The headed columns that no name claimed. */
  otherColumns(): { heading: string; index: number }[] {
    const claimed = new Set(this.indexes.values());
    return this.headings
      .map((heading, index) => ({ heading, index }))
      .filter(({ heading, index }) => heading !== '' && !claimed.has(index));
  }

  /** Undefined for an empty cell or an absent column. Marks such as `NA` are kept, since they may be names. */
  text(row: CsvRow, column: Name | number): string | undefined {
    return row.cells[this.indexOf(column)]?.normalize('NFC') || undefined;
  }

  /** A finite number, or undefined for a missing-value mark or an absent column. Anything else throws. */
  number(row: CsvRow, column: Name | number): number | undefined {
    const index = this.indexOf(column);
    const cell = row.cells[index] ?? '';
    if (MISSING.test(cell)) return undefined;
    const readings = readingsOf(cell);
    const { '.': withPoint, ',': withComma } = readings;
    if (withPoint === undefined && withComma === undefined) {
      const mayBeUnits = row === this.rows[0] && !row.cells.some((each) => /^[-+]?\d/.test(each));
      const cure = mayBeUnits ? 'If this is a row of units, delete it' : 'Write it plainly, such as -12.5';
      throw this.error(row, column, `${quoted(cell)} is not a number. ${cure}.`);
    }
    if (withPoint === undefined || withComma === undefined || withPoint === withComma) return withPoint ?? withComma;
    const mark = this.decimalMark(index, cell);
    if (mark) return readings[mark];
    throw this.error(
      row,
      column,
      `${quoted(cell)} could be ${withPoint} or ${withComma}. Drop the thousands separator, or add a fourth decimal.`,
    );
  }

  requiredNumber(row: CsvRow, column: Name | number): number {
    const value = this.number(row, column);
    if (value === undefined) throw this.error(row, column, 'the value is missing. Fill it in, or delete the row.');
    return value;
  }

  /** An error that names the file, the line and the column as the user headed it. */
  error(row: CsvRow, column: Name | number | undefined, message: string): InputError {
    const heading = column === undefined ? undefined : (this.headings[this.indexOf(column)] ?? String(column));
    return new InputError(`${this.what}, line ${row.line}${heading ? `, column ${quoted(heading)}` : ''}: ${message}`);
  }

  private indexOf(column: Name | number): number {
    return typeof column === 'number' ? column : (this.indexes.get(column) ?? -1);
  }

  /** The column's other cells settle what `1,234` means, or else the whole file's do. */
  private decimalMark(index: number, cell: string): DecimalMark | undefined {
    let marks = this.marksByColumn.get(index) ?? decimalMarksIn(this.rows.map(({ cells }) => cells[index] ?? ''));
    this.marksByColumn.set(index, marks);
    if (marks.size === 0) marks = this.marksInFile ??= decimalMarksIn(this.rows.flatMap(({ cells }) => cells));
    if (marks.size === 1) return [...marks][0];
    // Semicolons are the sign of a locale whose point groups thousands.
    return cell.includes('.') && !marks.has(',') && this.delimiter !== ';' ? '.' : undefined;
  }
}

function splitRows(text: string, delimiter: string, mostRows: number): CsvRow[] {
  const rows: CsvRow[] = [];
  parse(text, {
    delimiter,
    record_delimiter: '\n',
    relax_column_count: true,
    relax_quotes: true,
    skip_empty_lines: true,
    ltrim: delimiter !== '\t',
    max_record_size: MOST_ROW_CHARACTERS,
    to: mostRows,
    on_record: (record: string[], { lines }) => {
      const cells = record.map((cell) => cell.trim());
      while (cells.at(-1) === '') cells.pop();
      const breaks = record.reduce((count, cell) => count + (cell.includes('\n') ? cell.split('\n').length - 1 : 0), 0);
      const isRemark = cells.length === 1 && /^(```|# )/.test(cells[0]);
      if (cells.length === 0 || isRemark) return null;
      rows.push({ line: lines - breaks, cells });
      return [];
    },
  });
  return rows;
}

function explainSyntax(error: unknown, what: string): unknown {
  if (!(error instanceof CsvError)) return error;
  const cause =
    error.code === 'CSV_MAX_RECORD_SIZE'
      ? 'a row is longer than the limit of 1 MB. Look for a quote that is never closed'
      : 'a quote up to here is not closed properly. Close it, and double any quote inside a cell';
  return new InputError(`${what}, line ${error.lines}: ${cause}.`);
}

/** The parser's own limit does not count separators, so a line of nothing else would get past it. */
function checkLineLengths(text: string, what: string): void {
  for (let start = 0; text.length - start > MOST_ROW_CHARACTERS; ) {
    const end = text.lastIndexOf('\n', start + MOST_ROW_CHARACTERS - 1) + 1;
    if (end <= start)
      throw new InputError(
        `${what}, line ${text.slice(0, start).split('\n').length}: a row is longer than the limit of 1 MB. Check that this is a CSV file.`,
      );
    start = end;
  }
}

function tooManyRows(what: string, mostRows: number): InputError {
  return new InputError(`${what} has more than the limit of ${mostRows.toLocaleString('en')} rows. Split it.`);
}

/** Counts the rows under the header many times faster than they can be parsed. A stray quote makes it count too few. */
function countRows(text: string, headerLine: number): number {
  const content = /[,;\t "]*(?!# |```)[^\s,;"]/y;
  let header = '\n';
  let rows = 0;
  let isQuoted = false;
  const isRow = (start: number, end: number): boolean => {
    if (end - start === header.length && text.startsWith(header, start)) return false;
    const first = text.charCodeAt(start);
    // Most rows begin with a digit or a letter, and need no regular expression.
    if ((first >= 0x30 && first <= 0x39) || (first >= 0x61 && first <= 0x7a)) return true;
    content.lastIndex = start;
    return content.test(text);
  };
  for (let start = 0, line = 1, quote = text.indexOf('"'); start < text.length; line++) {
    const end = text.indexOf('\n', start) + 1 || text.length;
    if (line === headerLine) header = text.slice(start, end);
    else if (line > headerLine && !isQuoted && isRow(start, end)) rows++;
    for (; quote >= 0 && quote < end; quote = text.indexOf('"', quote + 1)) isQuoted = !isQuoted;
    start = end;
  }
  return rows;
}

function findHeader(
  text: string,
  what: string,
  delimiters: string[],
  known: Map<string, string>,
): { delimiter: string; header: CsvRow } {
  let syntaxError: unknown;
  const earlyRows = delimiters.flatMap((delimiter) => {
    try {
      return { delimiter, rows: splitRows(text, delimiter, HEADER_SEARCH_ROWS) };
    } catch (error) {
      syntaxError ??= explainSyntax(error, what);
      return [];
    }
  });
  const best = likeliestHeader(earlyRows, (heading) => known.has(foldHeading(heading)));
  if (best?.matches) return best;
  if (syntaxError) throw syntaxError;
  if (!best) throw new InputError(`${what} is empty. Export it again, with a header row.`);
  const names = [...new Set(known.values())].join(', ');
  throw new InputError(
    `${what} has no header row that can be recognised; it starts with ${quoted(best.header.cells.join(', '))}. ` +
      `Head the columns with these names: ${names}.`,
  );
}

function checkRows<Name extends string>(table: CsvTable<Name>): void {
  const { rows, headings, what } = table;
  const last = rows.at(-1);
  if (!last) throw new InputError(`${what} has a header but no rows. Add at least one.`);
  if (rows.length > 1 && /^(grand )?(totals?|sum):?$/i.test(last.cells.find((cell) => cell !== '') ?? ''))
    throw table.error(last, undefined, 'this looks like a row of totals. Delete it.');
  const long = rows.find(({ cells }) => cells.length > headings.length);
  if (long)
    throw table.error(
      long,
      undefined,
      `${long.cells.length} cells under ${headings.length} headings. Head every column, and quote cells that hold the separator.`,
    );
}

/** Finds the delimiter and the header by the columns that the caller knows. Rows above the header are dropped. */
export function parseCsv<Name extends string>(
  source: string,
  what: string,
  columns: CsvColumns<Name>,
  mostRows = MOST_ROWS,
): CsvTable<Name> {
  const names = Object.keys(columns) as Name[];
  const known = new Map<string, Name>();
  for (const name of names)
    for (const heading of [name, ...(columns[name].aliases ?? [])]) known.set(foldHeading(heading), name);

  const unmarked = source.replace(/^\ufeff/, '').replace(/\r\n?/g, '\n');
  if (unmarked.startsWith('PK\u0003\u0004')) throw new InputError(`${what} is a workbook. Save the sheet as CSV.`);
  checkLineLengths(unmarked, what);
  const declared = declaredDelimiter(unmarked);
  const text = unmarked.slice(declared?.length ?? 0);
  const start = text.slice(0, text.indexOf('\n', HEADER_SEARCH_CHARACTERS) + 1 || undefined);
  const { delimiter, header } = findHeader(start, what, declared ? [declared.delimiter] : DELIMITERS, known);
  if (countRows(text, header.line) > mostRows) throw tooManyRows(what, mostRows);

  const indexes = new Map<Name, number>();
  header.cells.forEach((heading, index) => {
    const name = known.get(foldHeading(heading));
    if (name === undefined) return;
    const earlier = indexes.get(name);
    if (earlier !== undefined)
      throw new InputError(
        `${what}, line ${header.line}: columns ${quoted(header.cells[earlier])} and ${quoted(heading)} both give ${name}. Rename or delete one.`,
      );
    indexes.set(name, index);
  });
  const absent = names.filter((name) => columns[name].required && !indexes.has(name));
  if (absent.length > 0)
    throw new InputError(`${what}, line ${header.line}: no column is headed ${absent.join(' or ')}. Add or rename it.`);

  let rows: CsvRow[];
  try {
    rows = splitRows(text, delimiter, 2 * mostRows + HEADER_SEARCH_ROWS + 1);
  } catch (error) {
    throw explainSyntax(error, what);
  }
  // Joined exports repeat their header.
  const isHeader = ({ cells }: CsvRow): boolean =>
    cells.length === header.cells.length && cells.every((cell, index) => cell === header.cells[index]);
  const body = rows.filter((row) => row.line > header.line && !isHeader(row));
  if (body.length > mostRows || rows.length > 2 * mostRows + HEADER_SEARCH_ROWS) throw tooManyRows(what, mostRows);
  const table = new CsvTable(what, header.cells, body, indexes, delimiter);
  checkRows(table);
  return table;
}

export async function readCsv<Name extends string>(path: string, columns: CsvColumns<Name>): Promise<CsvTable<Name>> {
  return parseCsv(await readText(path), path, columns);
}

export type CsvValue = string | number | boolean | null | undefined;

// A spreadsheet in another locale splits at semicolons or tabs, so a cell may also begin after one.
const FORMULA_START = /(^|[;\t\r\n])(?=[ "]*[=+\-@＝＋－＠])/g;

function formatCell(value: CsvValue): string {
  if (typeof value === 'string') return value.replace(FORMULA_START, "$1'");
  return typeof value === 'number' && !Number.isFinite(value) ? '' : String(value ?? '');
}

/** One line with its line end, for streaming. Text cannot become a formula; a missing or infinite figure is empty. */
export function formatCsvRow(values: readonly CsvValue[]): string {
  return stringify([values.map(formatCell)], { quoted_match: /[;\t\r]|^\s|\s$/ });
}

export function formatCsv<Key extends string>(
  headings: readonly Key[],
  rows: readonly Partial<Record<Key, CsvValue>>[],
): string {
  return formatCsvRow(headings) + rows.map((row) => formatCsvRow(headings.map((key) => row[key]))).join('');
}
