// The rows of a CSV file as records, one at a time. Cells are text to train on, so they are not trimmed.
import { type Options, Parser } from 'csv-parse/browser/esm';
import { codeOf, InputError } from '../../../shared/base/errors.js';
import {
  type CsvRow,
  DELIMITERS,
  declaredDelimiter,
  HEADER_SEARCH_ROWS,
  likeliestHeader,
} from '../../../shared/csv/header.js';
import { countLineEnds, type Lookahead } from './chunks.js';
import { type LocatedRecord, nameOf } from './data-file.js';
import { type FieldNamer, unknownForm } from './fields.js';
import type { Notify } from './summary.js';

const MOST_ROW_BYTES = 2 ** 24;
const HEADER_SEARCH_CHARACTERS = 2 ** 14;
/** No text holds it. */
const NO_DELIMITER = '\u0000';

const isBlank = (cell: string): boolean => cell.trim() === '';
/** Around a table that was copied from a page. */
const isFence = (cells: string[]): boolean => cells.length === 1 && /^```\w*$/.test(cells[0]);

async function* rowsIn(
  chunks: AsyncIterable<string> | string[],
  file: string,
  options: Options,
): AsyncGenerator<CsvRow> {
  const rows: CsvRow[] = [];
  let line = 1;
  const parser = new Parser({
    record_delimiter: '\n',
    relax_column_count: true,
    relax_quotes: true,
    max_record_size: MOST_ROW_BYTES,
    ...options,
    on_record: (cells) => {
      if (!cells.every(isBlank) && !isFence(cells)) rows.push({ line, cells });
      line += cells.reduce((count, cell) => count + countLineEnds(cell), 1);
      return null;
    },
  });
  const failed = new Promise((resolve) => parser.on('error', resolve));
  const take = async function* (work: Promise<unknown>): AsyncGenerator<CsvRow> {
    const failure = await Promise.race([failed, work]);
    yield* rows.splice(0);
    if (!failure) return;
    const cause =
      codeOf(failure) === 'CSV_MAX_RECORD_SIZE'
        ? `this row is longer than the limit of ${MOST_ROW_BYTES / 2 ** 20} MB. Look for a quote that is never closed`
        : 'a quote in this row is not closed properly. Close it, and double any quote inside a cell';
    throw new InputError(`${nameOf({ file, line })}: ${cause}.`);
  };
  for await (const chunk of chunks)
    if (chunk !== '') yield* take(new Promise((resolve) => parser.write(chunk, resolve)));
  yield* take(new Promise((resolve) => parser.on('end', resolve).resume().end()));
}

async function earlyRows(start: string, file: string, delimiter: string): Promise<CsvRow[]> {
  const rows: CsvRow[] = [];
  try {
    for await (const row of rowsIn([start], file, { delimiter })) if (rows.push(row) === HEADER_SEARCH_ROWS) break;
  } catch {
    // The start may end within a quoted cell. A real fault is met again when the rows are read.
  }
  return rows;
}

async function findHeader(
  text: Lookahead,
  file: string,
  fieldOf: FieldNamer,
): Promise<{ header: CsvRow; options: Options } | undefined> {
  let start = '';
  for await (const chunk of text.peek()) {
    start = (start + chunk).slice(0, HEADER_SEARCH_CHARACTERS);
    if (start.length === HEADER_SEARCH_CHARACTERS) break;
  }
  const declared = declaredDelimiter(start)?.delimiter;
  const tried = (declared ? [declared] : DELIMITERS).map(async (delimiter) => ({
    delimiter,
    rows: await earlyRows(start, file, delimiter),
  }));
  const found = likeliestHeader(await Promise.all(tried), (heading) => fieldOf(heading) !== undefined);
  if (!found && isBlank(start)) return undefined;
  if (!found?.matches) throw unknownForm({ file, line: found?.header.line ?? 1 }, found?.header.cells ?? [], 'column');
  const { header, delimiter } = found;
  // Under a single heading, a comma is part of the text.
  if (header.cells.length === 1) return { header, options: { delimiter: NO_DELIMITER } };
  const isSpaced = delimiter !== '\t' && header.cells.slice(1).every((cell) => cell.startsWith(' '));
  return { header, options: { delimiter, ltrim: isSpaced } };
}

function fieldsOf({ line, cells }: CsvRow, file: string, fieldOf: FieldNamer): (string | undefined)[] {
  const fields = cells.map(fieldOf);
  const repeated = fields.find((field, index) => field !== undefined && fields.indexOf(field) < index);
  if (repeated)
    throw new InputError(`${nameOf({ file, line })}: two columns are headed ${repeated}. Rename or delete one.`);
  return fields;
}

export async function* csvRecords(
  text: Lookahead,
  file: string,
  fieldOf: FieldNamer,
  notify: Notify,
): AsyncGenerator<LocatedRecord> {
  const found = await findHeader(text, file, fieldOf);
  if (!found) return;
  let headings: string[] = [];
  let fields: (string | undefined)[] = [];
  for await (const row of rowsIn(text.read(), file, found.options)) {
    const { line, cells } = row;
    const place = { file, line };
    if (line < found.header.line) {
      if (!/^"?sep=/i.test(cells[0])) notify('aboveHeader', place);
    } else if (line === found.header.line) {
      headings = cells.map((cell) => cell.trim());
      fields = fieldsOf(row, file, fieldOf);
    } else if (!cells.slice(headings.length).every(isBlank))
      throw new InputError(
        `${nameOf(place)}: ${cells.length} cells under ${headings.length} headings. Head every column, and quote cells that hold the separator.`,
      );
    // Joined exports repeat their header.
    else if (headings.every((heading, index) => heading === cells[index]?.trim())) notify('repeatedHeader', place);
    else {
      const entries = headings.map((heading, index) => [fields[index] ?? heading, cells[index] || null]);
      yield { record: Object.fromEntries(entries), place };
    }
  }
}
