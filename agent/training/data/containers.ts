// From a file's bytes to its records, whatever holds them. The readers of CSV and Parquet are loaded when needed.
import { InputError } from '../../../shared/base/errors.js';
import { decodeChunks, Lookahead, trimmed } from './chunks.js';
import { chunksOf, type DataFile, isRecord, type LocatedRecord, type Place } from './data-file.js';
import { fieldNamer } from './fields.js';
import { gunzipped } from './gzip.js';
import { type JsonRecord, jsonRecords } from './json-records.js';
import { isMessage } from './messages.js';
import type { Notify } from './summary.js';

/** Each may be followed by `.gz`. */
export const DATA_ENDINGS = ['.jsonl', '.ndjson', '.json', '.csv', '.tsv', '.parquet', '.txt', '.md'];

const JSON_NAME = /\.(jsonl|ndjson|json)(\.gz)?$/i;
const CSV_NAME = /\.(csv|tsv)(\.gz)?$/i;
const OTHER_FORMAT_NAME = /\.(arrow|pdf|docx?|xlsx?|zip|tar|tgz|zst|bz2|xz)(\.gz)?$/i;
/** A file may be one object, with its records in a list under such a name. */
const LIST_NAMES = ['data', 'train', 'records', 'rows', 'examples', 'instances', 'items'];

/** The whole of a text file. It must be read before anything further is asked for. */
export interface LocatedText {
  text: AsyncIterable<string>;
  place: Place;
}

/** Before reading: some formats would pass for text, or fail as text for a reason that misleads. */
export function checkDataFormat(name: string): void {
  if (OTHER_FORMAT_NAME.test(name) || name === '-')
    throw new InputError(
      `${name} is not a file of text, JSONL, JSON, CSV or Parquet. Save or unpack the data as one of those.`,
    );
}

async function startsWithRecord(text: Lookahead, file: string): Promise<boolean> {
  const first = await jsonRecords(text.peek(), file)
    .next()
    .catch(() => undefined);
  return isRecord(first?.value?.record);
}

/** An array of messages is one conversation, and an object that only wraps a list of records is that list. */
async function* regrouped(records: AsyncIterable<JsonRecord>, textField?: string): AsyncGenerator<LocatedRecord> {
  const fieldOf = fieldNamer(textField);
  let open: (JsonRecord & { record: unknown[] }) | undefined;
  for await (const { record, place, array } of records) {
    const isOurs = !isRecord(record) || Object.keys(record).some((key) => fieldOf(key) !== undefined);
    const isTurn = !isOurs && array !== undefined && textField === undefined && isMessage(record);
    if (open && !(isTurn && open.array === array)) {
      yield open;
      open = undefined;
    }
    const list = isOurs ? undefined : LIST_NAMES.map((name) => record[name]).find(Array.isArray);
    if (isTurn) {
      open ??= { record: [], place: { ...place, record: undefined }, array };
      open.record.push(record);
    } else if (list)
      for (const [index, each] of list.entries())
        yield { record: each, place: { file: place.file, record: index + 1 } };
    else yield { record, place };
  }
  if (open) yield open;
}

/** Gzip and Parquet are known by their first bytes, CSV by its name, and JSON by its name or its first record. */
export async function* contentsOf(
  file: DataFile,
  textField: string | undefined,
  notify: Notify,
): AsyncGenerator<LocatedRecord | LocatedText> {
  const { name } = file;
  checkDataFormat(name);
  const magic = String.fromCharCode(...(await file.read(0, Math.min(file.sizeBytes, 5))));
  const isGzip = magic.startsWith('\x1f\x8b');
  // The first page's header follows the mark, which tells it from a text that begins with the same letters.
  if (magic === 'PAR1\x15' || (/\.parquet$/i.test(name) && !isGzip)) {
    const { parquetRecords } = await import('./parquet-records.js');
    return yield* parquetRecords(file, fieldNamer(textField));
  }
  if (/\.parquet(\.gz)?$/i.test(name)) throw new InputError(`${name} is Parquet inside gzip. Unpack it with gunzip.`);
  const text = new Lookahead(decodeChunks(isGzip ? gunzipped(file) : chunksOf(file), name));
  if (CSV_NAME.test(name)) {
    const { csvRecords } = await import('./csv-records.js');
    yield* csvRecords(text, name, fieldNamer(textField), notify);
  } else if (JSON_NAME.test(name) || textField !== undefined || (await startsWithRecord(text, name)))
    yield* regrouped(jsonRecords(text.read(), name), textField);
  else if (!(await trimmed(text.peek()).next()).done) yield { text: trimmed(text.read()), place: { file: name } };
}
