// Writes an export into a folder, without harming what else lies there.
import { randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { explainFileError, InputError } from '../../shared/base/errors.js';
import { CONFIG_FILE, MODEL_FILES } from '../../shared/models/file-names.js';
import { writeFileAtomic } from '../../shared/node/files.js';
import { CARD_FILE, type Files, recordFile } from '../training/export/adapter-files.js';
import { PEFT_CONFIG_FILE, PEFT_WEIGHTS_FILE } from '../training/export/peft-files.js';
import { RECORD_FILE, type TrainingRecord } from '../training/export/trained.js';
import { readRecordFile } from './adapter-source.js';

export const MERGED_WEIGHTS_FILE = 'model.safetensors';
/** An export can do without these, so one that someone else put in the folder stays. */
const COMPANIONS: string[] = [CARD_FILE, ...MODEL_FILES.filter((name) => name !== CONFIG_FILE)];

export class ExportFolder {
  private constructor(
    readonly path: string,
    /** What an earlier export wrote here. */
    private readonly ownFiles: string[],
  ) {}

  /** Refuses a folder that cannot take the export, before any work is done. */
  static async open(path: string, { merge, force }: { merge?: boolean; force?: boolean }): Promise<ExportFolder> {
    if (path === '' || (existsSync(path) && !statSync(path).isDirectory()))
      throw new InputError(`"${path}" is not a folder. Name one with --out.`);
    const has = (name: string): boolean => existsSync(join(path, name));
    const ownFiles = (await readRecordFile(path))?.files ?? [];
    const refuse = (what: string, cure = ''): never => {
      throw new InputError(`${path} holds ${what}. Choose another --out${cure}.`);
    };
    const orForce = ', or pass --force to replace it';
    const isMergedHere = ownFiles.includes(MERGED_WEIGHTS_FILE) && has(MERGED_WEIGHTS_FILE);
    if (!merge) {
      if (isMergedHere) refuse('a merged model, on top of which transformers would load the adapter');
      if (!force && has(PEFT_WEIGHTS_FILE)) refuse('an adapter already', orForce);
    } else if (has(PEFT_CONFIG_FILE)) refuse('an adapter, which transformers would load on top of the merged model');
    else if (!isMergedHere && (has(CONFIG_FILE) || has(MERGED_WEIGHTS_FILE)) && !ownFiles.includes(CONFIG_FILE))
      refuse(`a ${has(CONFIG_FILE) ? CONFIG_FILE : MERGED_WEIGHTS_FILE} that no export wrote`);
    else if (isMergedHere && !force) refuse('a merged model already', orForce);
    return new ExportFolder(path, ownFiles);
  }

  /** The file appears whole or not at all. */
  async writeLarge(name: string, pieces: AsyncIterable<Uint8Array>, signal?: AbortSignal): Promise<void> {
    const draft = join(this.path, `${name}.${randomUUID()}.tmp`);
    try {
      mkdirSync(this.path, { recursive: true });
      await writeFile(draft, pieces, { signal, flush: true });
      renameSync(draft, join(this.path, name));
    } catch (error) {
      rmSync(draft, { force: true });
      throw explainFileError(error, join(this.path, name));
    }
  }

  /** Removes the companions of an earlier export that this one lacks. Gives the names of files that were left alone. */
  write(files: Files, record: TrainingRecord | undefined, writtenAlready: string[] = []): string[] {
    const isOthers = (name: string): boolean =>
      COMPANIONS.includes(name) && !this.ownFiles.includes(name) && existsSync(join(this.path, name));
    const leftAlone = [...files.keys()].filter(isOthers);
    const written = [...files].filter(([name]) => name !== RECORD_FILE && !leftAlone.includes(name));
    for (const name of this.ownFiles)
      if (COMPANIONS.includes(name) && !files.has(name)) rmSync(join(this.path, name), { force: true });
    // First, so that an export that is cut short can be run again over its own files.
    const names = [...writtenAlready, ...written.map(([name]) => name)];
    writeFileAtomic(join(this.path, RECORD_FILE), recordFile(record, names));
    for (const [name, bytes] of written) writeFileAtomic(join(this.path, name), bytes);
    return leftAlone;
  }
}
