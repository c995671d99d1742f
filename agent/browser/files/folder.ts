// The little of a file system that a tab needs: a flat folder in the origin's private file system, or else in memory.
import { nowS, sleep } from '../../../shared/async/time.js';

/** The part of `FileSystemSyncAccessHandle` that is used. */
export interface Handle {
  getSize(): number;
  read(into: Uint8Array, options: { at: number }): number;
  write(bytes: Uint8Array, options: { at: number }): number;
  truncate(length: number): void;
  flush(): void;
  close(): void;
}

export interface Folder {
  /** False when its files end with the tab. */
  readonly isLasting: boolean;
  names(): Promise<string[]>;
  has(name: string): Promise<boolean>;
  /** Creates a missing file. A file can be open only once. */
  open(name: string): Promise<Handle>;
  /** A missing file is no error. */
  remove(name: string): Promise<void>;
}

/** The worker of a page that was just reloaded may hold its files a moment longer than its lock. */
const RELEASE = { patienceS: 10, retryS: 0.05 };

type SyncFile = FileSystemFileHandle & { createSyncAccessHandle(): Promise<Handle> };
type ListedDirectory = FileSystemDirectoryHandle & { keys(): AsyncIterable<string> };

const isNamed = (error: unknown, ...names: string[]): boolean => error instanceof Error && names.includes(error.name);

async function onceReleased<T>(attempt: () => Promise<T>): Promise<T> {
  for (const startedAtS = nowS(); ; await sleep(RELEASE.retryS)) {
    try {
      return await attempt();
    } catch (error) {
      const isHeld = isNamed(error, 'NoModificationAllowedError', 'InvalidStateError');
      if (!isHeld || nowS() - startedAtS > RELEASE.patienceS) throw error;
    }
  }
}

function unlessMissing(error: unknown): false {
  if (!isNamed(error, 'NotFoundError')) throw error;
  return false;
}

function privateFolder(directory: FileSystemDirectoryHandle): Folder {
  return {
    isLasting: true,
    async names() {
      const names: string[] = [];
      for await (const name of (directory as ListedDirectory).keys()) names.push(decodeURIComponent(name));
      return names;
    },
    has: (name) => directory.getFileHandle(encodeURIComponent(name)).then(() => true, unlessMissing),
    async open(name) {
      const file = await directory.getFileHandle(encodeURIComponent(name), { create: true });
      return onceReleased(() => (file as SyncFile).createSyncAccessHandle());
    },
    async remove(name) {
      await onceReleased(() => directory.removeEntry(encodeURIComponent(name)).catch(unlessMissing));
    },
  };
}

class MemoryFile implements Handle {
  /** Past `length` it holds only zeros. */
  private bytes = new Uint8Array();
  private length = 0;

  getSize(): number {
    return this.length;
  }

  read(into: Uint8Array, { at }: { at: number }): number {
    const part = this.bytes.subarray(at, Math.min(this.length, at + into.length));
    into.set(part);
    return part.length;
  }

  write(bytes: Uint8Array, { at }: { at: number }): number {
    this.truncate(Math.max(this.length, at + bytes.length));
    this.bytes.set(bytes, at);
    return bytes.length;
  }

  truncate(length: number): void {
    this.bytes.fill(0, length, this.length);
    if (length > this.bytes.length || length === 0) {
      // By a quarter only, since a tensor may take much of a phone's memory.
      const resized = new Uint8Array(length && Math.max(length, Math.ceil(1.25 * this.bytes.length)));
      resized.set(this.bytes.subarray(0, length));
      this.bytes = resized;
    }
    this.length = length;
  }

  flush(): void {}

  close(): void {}
}

export function memoryFolder(): Folder {
  const files = new Map<string, MemoryFile>();
  return {
    isLasting: false,
    names: async () => [...files.keys()],
    has: async (name) => files.has(name),
    async open(name) {
      const file = files.get(name) ?? new MemoryFile();
      files.set(name, file);
      return file;
    },
    remove: async (name) => void files.delete(name),
  };
}

/** A private window has no private file system, or refuses its use. */
export async function openFolder(name: string): Promise<Folder> {
  try {
    if (!('createSyncAccessHandle' in FileSystemFileHandle.prototype)) return memoryFolder();
    const root = await navigator.storage.getDirectory();
    return privateFolder(await root.getDirectoryHandle(name, { create: true }));
  } catch {
    return memoryFolder();
  }
}

export async function empty(folder: Folder): Promise<void> {
  for (const name of await folder.names()) await folder.remove(name);
}
