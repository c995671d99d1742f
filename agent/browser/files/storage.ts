// An agent's storage in a tab. Not every browser can rename a file, so each is a pair whose halves take turns. A half
// holds "ESTB", the version in 32 bits, its turn in 64, and then the contents. Its header is written last.
import { SerialQueue } from '../../../shared/async/serial-queue.js';
import { EdgesplitError } from '../../../shared/base/errors.js';
import type { OpenFile, Storage } from '../../storage.js';
import type { Folder, Handle } from './folder.js';

const MARK = 0x42545345;
const VERSION = 1;
const HEADER_BYTES = 16;
const HALVES = ['.0', '.1'];

/** 0 for a half that was never completed. */
function turnOf(half: Handle): number {
  const header = new DataView(new ArrayBuffer(HEADER_BYTES));
  if (half.read(new Uint8Array(header.buffer), { at: 0 }) < HEADER_BYTES || header.getUint32(0, true) !== MARK)
    return 0;
  if (header.getUint32(4, true) > VERSION)
    throw new EdgesplitError(
      "This browser holds a later release's files. Upgrade the coordinator, or clear this site's data.",
    );
  return header.getFloat64(8, true);
}

function headerFor(turn: number): Uint8Array {
  const header = new DataView(new ArrayBuffer(HEADER_BYTES));
  header.setUint32(0, MARK, true);
  header.setUint32(4, VERSION, true);
  header.setFloat64(8, turn, true);
  return new Uint8Array(header.buffer);
}

function writeWhole(half: Handle, bytes: Uint8Array, at: number): void {
  if (half.write(bytes, { at }) < bytes.length) throw new EdgesplitError("The browser's storage is full.");
  half.flush();
}

class PairedFile implements OpenFile {
  /** 0 while the file has never been written. */
  turn: number;
  private current: Handle;
  private spare: Handle;

  constructor(halves: Handle[]) {
    const turns = halves.map(turnOf);
    const newer = turns[1] > turns[0] ? 1 : 0;
    this.turn = turns[newer];
    this.current = halves[newer];
    this.spare = halves[1 - newer];
  }

  readAll(): Uint8Array {
    return this.read(0, this.turn === 0 ? 0 : this.current.getSize() - HEADER_BYTES);
  }

  read(at: number, length: number): Uint8Array {
    const bytes = new Uint8Array(length);
    this.current.read(bytes, { at: HEADER_BYTES + at });
    return bytes;
  }

  write(at: number, bytes: Uint8Array): boolean {
    if (this.turn === 0) this.replace(new Uint8Array());
    return this.current.write(bytes, { at: HEADER_BYTES + at }) === bytes.length;
  }

  truncate(length: number): void {
    if (this.turn > 0) this.current.truncate(HEADER_BYTES + length);
  }

  replace(contents: Uint8Array): void {
    const { current, spare } = this;
    spare.truncate(0);
    try {
      writeWhole(spare, contents, HEADER_BYTES);
      writeWhole(spare, headerFor(this.turn + 1), 0);
    } catch (error) {
      spare.truncate(0);
      throw error;
    }
    this.turn++;
    this.current = spare;
    this.spare = current;
    current.truncate(0);
  }

  close(): void {
    this.current.close();
    this.spare.close();
  }
}

async function openPair(folder: Folder, name: string): Promise<PairedFile> {
  const halves: Handle[] = [];
  try {
    for (const half of HALVES) halves.push(await folder.open(name + half));
    return new PairedFile(halves);
  } catch (error) {
    for (const half of halves) half.close();
    throw error;
  }
}

/** The caller holds the device's lock, so no other agent has these files. */
export function tabStorage(folder: Folder): Storage {
  const queue = new SerialQueue();
  const using = async <T>(name: string, use: (file: PairedFile) => T): Promise<T> => {
    const file = await openPair(folder, name);
    try {
      return use(file);
    } finally {
      file.close();
    }
  };
  return {
    locate: (name) => `${name} in this browser's storage`,
    read: (name) =>
      queue.run(async () =>
        (await folder.has(name + HALVES[0]))
          ? using(name, (file) => (file.turn === 0 ? undefined : file.readAll()))
          : undefined,
      ),
    list: async (inner) =>
      (await folder.names())
        .filter((name) => name.startsWith(`${inner}/`) && name.endsWith(HALVES[0]))
        .map((name) => name.slice(0, -HALVES[0].length)),
    write: (name, contents) => queue.run(() => using(name, (file) => file.replace(contents))),
    remove: (name) =>
      queue.run(async () => {
        for (const half of HALVES) await folder.remove(name + half);
      }),
    open: (name) => openPair(folder, name),
    close: async () => undefined,
  };
}
