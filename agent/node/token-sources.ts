// The files that `training.data` names: one file, a pipe, or those in a folder.
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { open, readdir, stat } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { InputError } from '../../shared/base/errors.js';
import { LIMITS } from '../../shared/base/limits.js';
import { cannotRead, tooLarge } from '../../shared/node/files.js';
import { checkDataFormat, DATA_ENDINGS } from '../training/data/containers.js';
import type { DataFile } from '../training/data/data-file.js';
import { type DataSummary, emptySummary, notifier } from '../training/data/summary.js';

/** Only the bytes that it had when it was listed are read, so a log may go on growing. */
export type ListedFile = Omit<DataFile, 'read'>;

export interface Listing {
  files: ListedFile[];
  /** Of the files that were left out. */
  summary: DataSummary;
}

const MOST_FILES = 10_000;
/** What the hub and the `datasets` library keep beside the data. */
const NOT_DATA = /(^|[\\/])((readme|licen[cs]e)(\.\w+)?|(dataset_(infos?|dict)|state)\.json)$/i;
const TRAINING_SPLIT = /(^|[^a-z])train(ing)?([^a-z]|$)/i;
const TEST_SPLIT = /(^|[^a-z])(test(ing)?|val(id(ation)?)?|dev|eval(uation)?)([^a-z]|$)/i;
const HASHED_BYTES = 2 ** 20;
// The same on every machine, and `part-2` comes before `part-10`.
const sortKey = (name: string): string => name.replace(/\d+/g, (digits) => digits.padStart(20, '0'));

/** Links to files are followed, since the hub's cache is made of them. Links to folders are not. */
async function walk(folder: string, found: string[]): Promise<string[]> {
  const entries = (await readdir(folder, { withFileTypes: true })).filter(({ name }) => !name.startsWith('.'));
  for (const entry of entries.sort((a, b) => (sortKey(a.name) < sortKey(b.name) ? -1 : 1))) {
    if (entry.isDirectory()) await walk(join(folder, entry.name), found);
    else if (found.push(join(folder, entry.name)) > MOST_FILES)
      throw new InputError(
        `${folder} brings the data past the limit of ${MOST_FILES.toLocaleString('en')} files. Join them, or check the path.`,
      );
  }
  return found;
}

async function dataInFolder(folder: string, summary: DataSummary): Promise<string[]> {
  const notify = notifier(summary);
  const isData = (path: string): boolean =>
    !NOT_DATA.test(path) && DATA_ENDINGS.some((ending) => path.toLowerCase().replace(/\.gz$/, '').endsWith(ending));
  const isIn = (split: RegExp, path: string): boolean => split.test(relative(folder, path));
  const paths = await walk(folder, []);
  const hasSplits = paths.some((path) => isData(path) && isIn(TRAINING_SPLIT, path));
  const chosen = paths.filter((file) => {
    const isTest = hasSplits && isIn(TEST_SPLIT, file) && !isIn(TRAINING_SPLIT, file);
    if (isData(file) && !isTest) return true;
    notify(isData(file) ? 'testFile' : 'otherFile', { file });
    return false;
  });
  if (chosen.length > 0) return chosen;
  throw new InputError(
    `The folder ${folder} has no data. Put files in it that end in ${DATA_ENDINGS.join(', ')}, gzipped or not.`,
  );
}

async function reading<T>(path: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw cannotRead(path, error);
  }
}

/** Undefined for a pipe, which can be read only once. */
export async function listData(path: string): Promise<Listing | undefined> {
  const status = await reading(path, () => stat(path));
  if (!status.isFile() && !status.isDirectory()) return undefined;
  const summary = emptySummary();
  const files: ListedFile[] = [];
  for (const name of status.isFile() ? [path] : await reading(path, () => dataInFolder(path, summary))) {
    checkDataFormat(name);
    const { size } = await reading(name, () => stat(name));
    if (size > LIMITS.fileBytes) throw tooLarge(name, LIMITS.fileBytes);
    files.push({ name, sizeBytes: size });
  }
  return { files, summary };
}

export function fileOnDisk({ name, sizeBytes }: ListedFile, countRead?: (bytes: number) => void): DataFile {
  const read: DataFile['read'] = async (from, to) => {
    const bytes = new Uint8Array(Math.max(0, Math.min(to, sizeBytes) - from));
    const file = await open(name);
    const { bytesRead } = await file.read(bytes, 0, bytes.length, from).finally(() => file.close());
    if (bytesRead < bytes.length) throw changedMeanwhile(name);
    countRead?.(bytesRead);
    return bytes;
  };
  return { name, sizeBytes, read: (from, to) => reading(name, () => read(from, to)) };
}

export const changedMeanwhile = (name: string): InputError =>
  new InputError(`${name} changed while it was read. Try again once it is written.`);

export async function hashOfData(listing: Listing, signal?: AbortSignal): Promise<string> {
  const hash = createHash('sha256').update(JSON.stringify(listing));
  const buffer = new Uint8Array(HASHED_BYTES);
  for (const { name, sizeBytes } of listing.files) {
    const file = await reading(name, () => open(name));
    try {
      for (let at = 0; at < sizeBytes; at += HASHED_BYTES) {
        signal?.throwIfAborted();
        const { bytesRead } = await reading(name, () =>
          file.read(buffer, 0, Math.min(HASHED_BYTES, sizeBytes - at), at),
        );
        hash.update(buffer.subarray(0, bytesRead));
      }
    } finally {
      await file.close();
    }
  }
  return hash.digest('hex');
}

export function readPipe(path: string): Promise<Uint8Array> {
  return reading(path, async () => {
    const chunks: Buffer[] = [];
    let bytes = 0;
    for await (const chunk of createReadStream(path)) {
      bytes += chunk.length;
      if (bytes > LIMITS.fileBytes) throw tooLarge(path, LIMITS.fileBytes);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  });
}
