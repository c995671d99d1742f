// The rows of a Parquet file as records. One row group of the columns in use is in memory at a time.
import {
  type AsyncBuffer,
  type FileMetaData,
  parquetMetadataAsync,
  parquetReadObjects,
  parquetSchema,
} from 'hyparquet';
import { compressors } from 'hyparquet-compressors';
import { InputError, messageOf } from '../../../shared/base/errors.js';
import { LIMITS } from '../../../shared/base/limits.js';
import type { DataFile, LocatedRecord } from './data-file.js';
import { type FieldNamer, unknownForm } from './fields.js';
import { MOST_UNPACKED_BYTES, unpacksTooLarge } from './gzip.js';

function checkSizes({ row_groups: groups }: FileMetaData, columns: string[], name: string): void {
  const sizes = groups.map((group) =>
    group.columns
      .flatMap(({ meta_data: column }) => (column && columns.includes(column.path_in_schema[0]) ? column : []))
      .reduce((bytes, column) => bytes + Number(column.total_uncompressed_size), 0),
  );
  if (sizes.reduce((all, bytes) => all + bytes, 0) > MOST_UNPACKED_BYTES) throw unpacksTooLarge(name);
  if (sizes.some((bytes) => bytes > LIMITS.fileBytes))
    throw new InputError(
      `${name} has a row group larger than the limit of ${LIMITS.fileBytes / 2 ** 20} MB. Save it with a smaller row_group_size.`,
    );
}

export async function* parquetRecords(
  { name, sizeBytes, read }: DataFile,
  fieldOf: FieldNamer,
): AsyncGenerator<LocatedRecord> {
  const damaged = (error: unknown): never => {
    if (error instanceof InputError) throw error;
    throw new InputError(`Cannot read ${name} as Parquet (${messageOf(error).slice(0, 200)}). Copy or save it again.`);
  };
  const file: AsyncBuffer = {
    byteLength: sizeBytes,
    slice: async (from, to = sizeBytes) => (await read(from, to)).buffer,
  };
  const metadata = await parquetMetadataAsync(file).catch(damaged);
  const headings = parquetSchema(metadata).children.map(({ element }) => element.name);
  const columns = headings.filter((heading) => fieldOf(heading) !== undefined);
  if (columns.length === 0) throw unknownForm({ file: name }, headings, 'column');
  checkSizes(metadata, columns, name);
  const fields = columns.map((column) => fieldOf(column) ?? column);
  let rowStart = 0;
  for (const group of metadata.row_groups) {
    const rowEnd = rowStart + Number(group.num_rows);
    const rows = await parquetReadObjects({ file, metadata, columns, compressors, rowStart, rowEnd }).catch(damaged);
    for (const [index, row] of rows.entries())
      yield {
        record: Object.fromEntries(columns.map((column, at) => [fields[at], row[column] ?? null])),
        place: { file: name, record: rowStart + index + 1 },
      };
    rowStart = rowEnd;
  }
}
