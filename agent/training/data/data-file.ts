/** A file of training data, on a disk or in memory. */
export interface DataFile {
  name: string;
  sizeBytes: number;
  read(from: number, to: number): Promise<Uint8Array<ArrayBuffer>>;
}

/** Where a record begins. Parquet has no lines, and a line of JSONL needs no record's number. */
export interface Place {
  file: string;
  line?: number;
  record?: number;
}

export interface LocatedRecord {
  record: unknown;
  place: Place;
}

const CHUNK_BYTES = 2 ** 16;

export const nameOf = ({ file, line, record }: Place): string =>
  [file, line && `line ${line}`, record && `record ${record}`].filter(Boolean).join(', ');

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export function fileOfBytes({ name, bytes }: { name: string; bytes: Uint8Array }): DataFile {
  return { name, sizeBytes: bytes.length, read: async (from, to) => new Uint8Array(bytes.subarray(from, to)) };
}

export async function* chunksOf(file: DataFile): AsyncGenerator<Uint8Array<ArrayBuffer>> {
  for (let at = 0; at < file.sizeBytes; at += CHUNK_BYTES)
    yield await file.read(at, Math.min(file.sizeBytes, at + CHUNK_BYTES));
}
