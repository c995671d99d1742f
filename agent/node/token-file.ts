// A cached run of tokens, little-endian throughout:
//   "ESTK", the version (32 bits), the count of tokens (64), of segment values (32) and of the summary's bytes (32);
//   each token (32), as `~id` if it does not count; the segments' values (32 each); the summary, as JSON.
import { closeSync, fstatSync, fsyncSync, openSync, readSync, writeFileSync, writeSync } from 'node:fs';
import { EdgesplitError } from '../../shared/base/errors.js';
import { summarySchema } from '../training/data/summary.js';
import type { OpenTokenRun, TokenLayout } from '../training/data/token-run.js';

/** Raise it with any change to the layout, or to the tokens that a file gives, or caches keep the old ones. */
export const TOKEN_FILE_VERSION = 2;

const HEADER_BYTES = 24;
const ID_BYTES = 4;
const BUFFERED_IDS = 2 ** 16;

function headerFor(count: number, segmentValues: number, summaryBytes: number): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  header.write('ESTK');
  header.writeUInt32LE(TOKEN_FILE_VERSION, 4);
  header.writeBigUInt64LE(BigInt(count), 8);
  header.writeUInt32LE(segmentValues, 16);
  header.writeUInt32LE(summaryBytes, 20);
  return header;
}

export class TokenFileWriter {
  private readonly descriptor: number;
  private readonly buffer = new Int32Array(BUFFERED_IDS);
  private count = 0;

  constructor(path: string) {
    // Tokens are as private as their text.
    this.descriptor = openSync(path, 'w', 0o600);
    writeFileSync(this.descriptor, Buffer.alloc(HEADER_BYTES));
  }

  append(ids: number[]): void {
    for (const id of ids) {
      this.buffer[this.count++ % BUFFERED_IDS] = id;
      if (this.count % BUFFERED_IDS === 0) writeFileSync(this.descriptor, this.buffer);
    }
  }

  finish({ segments, summary }: TokenLayout): void {
    const summaryJson = Buffer.from(JSON.stringify(summary));
    writeFileSync(this.descriptor, this.buffer.subarray(0, this.count % BUFFERED_IDS));
    writeFileSync(this.descriptor, segments);
    writeFileSync(this.descriptor, summaryJson);
    writeSync(this.descriptor, headerFor(this.count, segments.length, summaryJson.length), 0, HEADER_BYTES, 0);
    fsyncSync(this.descriptor);
    closeSync(this.descriptor);
  }
}

function readLayout(descriptor: number): (TokenLayout & { length: number }) | undefined {
  const header = Buffer.alloc(HEADER_BYTES);
  readSync(descriptor, header, 0, HEADER_BYTES, 0);
  const length = Number(header.readBigUInt64LE(8));
  const segmentValues = header.readUInt32LE(16);
  const summaryBytes = header.readUInt32LE(20);
  const segmentsAt = HEADER_BYTES + ID_BYTES * length;
  const summaryAt = segmentsAt + Uint32Array.BYTES_PER_ELEMENT * segmentValues;
  if (fstatSync(descriptor).size !== summaryAt + summaryBytes) return undefined;
  if (!header.equals(headerFor(length, segmentValues, summaryBytes))) return undefined;
  const segments = new Uint32Array(segmentValues);
  const summaryJson = Buffer.alloc(summaryBytes);
  readSync(descriptor, segments, 0, segments.byteLength, segmentsAt);
  readSync(descriptor, summaryJson, 0, summaryBytes, summaryAt);
  try {
    return { length, segments, summary: summarySchema.parse(JSON.parse(String(summaryJson))) };
  } catch {
    return undefined;
  }
}

/** Undefined if there is no such file, or it is not whole. */
export function openTokenFile(path: string): OpenTokenRun | undefined {
  let descriptor: number | undefined;
  try {
    descriptor = openSync(path, 'r');
  } catch {
    return undefined;
  }
  const close = (): void => {
    if (descriptor !== undefined) closeSync(descriptor);
    descriptor = undefined;
  };
  const layout = readLayout(descriptor);
  if (!layout) {
    close();
    return undefined;
  }
  const subarray = (from: number, to: number): Int32Array => {
    const ids = new Int32Array(Math.max(0, Math.min(to, layout.length) - from));
    const position = HEADER_BYTES + ID_BYTES * from;
    if (descriptor === undefined || readSync(descriptor, ids, 0, ids.byteLength, position) < ids.byteLength)
      throw new EdgesplitError(`The cached tokens in ${path} were closed or cut short. Restart the agent.`);
    return ids;
  };
  return { ...layout, subarray, close };
}
