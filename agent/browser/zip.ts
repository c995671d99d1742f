// A ZIP archive that stores its files as they are, since weights hardly compress. Both kinds of phone can open one.
import { concatBytes } from '../../shared/base/bytes.js';
import { sum } from '../../shared/base/statistics.js';

const SIGNATURES = { file: 0x04034b50, entry: 0x02014b50, end: 0x06054b50 };
const FORMAT_VERSION = 20;
const UTF8_NAMES = 0x0800;
/** 1 January 1980, so that equal files make equal archives. */
const DOS_DATE = 0x21;

const CRC_TABLE = Uint32Array.from({ length: 256 }, (_, byte) => {
  let remainder = byte;
  for (let bit = 0; bit < 8; bit++) remainder = (remainder >>> 1) ^ (remainder & 1 ? 0xedb88320 : 0);
  return remainder;
});

function crc32(bytes: Uint8Array): number {
  let remainder = ~0;
  for (const byte of bytes) remainder = (remainder >>> 8) ^ CRC_TABLE[(remainder ^ byte) & 255];
  return ~remainder;
}

const u16 = (...values: number[]): Uint8Array => new Uint8Array(Uint16Array.from(values).buffer);
const u32 = (...values: number[]): Uint8Array => new Uint8Array(Uint32Array.from(values).buffer);
const lengthOf = (parts: Uint8Array[]): number => sum(parts.map(({ length }) => length));

export function zip(files: ReadonlyMap<string, Uint8Array>): Uint8Array<ArrayBuffer> {
  const body: Uint8Array[] = [];
  const directory: Uint8Array[] = [];
  for (const [path, bytes] of files) {
    const name = new TextEncoder().encode(path);
    const description = concatBytes([
      u16(FORMAT_VERSION, UTF8_NAMES, 0, 0, DOS_DATE),
      u32(crc32(bytes), bytes.length, bytes.length),
      u16(name.length, 0),
    ]);
    directory.push(u32(SIGNATURES.entry), u16(FORMAT_VERSION), description, u16(0, 0, 0), u32(0, lengthOf(body)), name);
    body.push(u32(SIGNATURES.file), description, name, bytes);
  }
  const end = [
    u32(SIGNATURES.end),
    u16(0, 0, files.size, files.size),
    u32(lengthOf(directory), lengthOf(body)),
    u16(0),
  ];
  return concatBytes([...body, ...directory, ...end]);
}
