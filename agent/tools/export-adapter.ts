import { resolve } from 'node:path';
import { EdgesplitError, InputError, messageOf } from '../../shared/base/errors.js';
import type { ApiClient } from '../../shared/client/api-client.js';
import { readFileBytes } from '../../shared/hub/file-bytes.js';
import type { FetchOptions } from '../../shared/models/fetching.js';
import { CONFIG_FILE } from '../../shared/models/file-names.js';
import { NO_ADAPTER } from '../training/engine.js';
import { adapterFiles, CARD_FILE, type Files, tokenizerFiles } from '../training/export/adapter-files.js';
import { modelCard } from '../training/export/card.js';
import { mergedConfig, mergedWeights } from '../training/export/merge.js';
import type { TrainingRecord } from '../training/export/trained.js';
import { openModelFiles } from '../training/models/model.js';
import { weightShapes } from '../training/models/shapes.js';
import {
  type AdapterSource,
  downloadTrained,
  openAdapted,
  otherWeightsWarning,
  type StoredAdapter,
} from './adapter-source.js';
import { ExportFolder, MERGED_WEIGHTS_FILE } from './export-folder.js';

export interface ExportOptions extends FetchOptions {
  folder: string;
  /** Replace an earlier export in the folder. */
  force?: boolean;
  /** The base model, in place of the one that the adapter names. */
  model?: string;
  /** Is told what was left out of the export, and why. */
  warn?(message: string): void;
}

function warnOf(leftAlone: string[], { folder, warn }: ExportOptions): void {
  if (leftAlone.length > 0) warn?.(`${folder} had its own ${leftAlone.join(', ')}, which the export did not replace.`);
}

/** Writes a stored adapter as a PEFT folder. Without a copy of the base model, only the tokenizer is left out. */
export async function exportAdapter(api: ApiClient, options: ExportOptions & StoredAdapter): Promise<TrainingRecord> {
  const { signal, progress } = options;
  const folder = await ExportFolder.open(options.folder, { force: options.force });
  const trained = await downloadTrained(api, options);
  const alone = { trained, folder: resolve(folder.path) };
  let files: Files;
  try {
    const model = await openModelFiles(options.model ?? trained.record.model, { signal, progress });
    files = await adapterFiles({ ...alone, model }, { signal, progress });
  } catch (error) {
    if (!(error instanceof EdgesplitError) || options.model !== undefined) throw error;
    files = await adapterFiles(alone);
    options.warn?.(
      `The export has no tokenizer. ${messageOf(error)} To add it, export again with --model and --force.`,
    );
  }
  warnOf(folder.write(files, trained.record), options);
  return trained.record;
}

/** Writes a whole model that `transformers` loads. Gives its base model's name, and the adapter's record if it has one. */
export async function exportMerged(
  adapterSource: NonNullable<AdapterSource['adapter']>,
  options: ExportOptions & { onWritten?(doneBytes: number, totalBytes: number): void },
): Promise<{ baseModel: string; record?: TrainingRecord }> {
  const { signal, progress } = options;
  const folder = await ExportFolder.open(options.folder, { merge: true, force: options.force });
  const adapted = await openAdapted({ adapter: adapterSource, model: options.model }, { signal, progress });
  const { model, adapter = NO_ADAPTER, record } = adapted;
  if (model.folder !== undefined && resolve(model.folder) === resolve(folder.path))
    throw new InputError(`${folder.path} is the base model itself. Choose another --out.`);
  const mismatch = otherWeightsWarning(adapted);
  if (mismatch && options.model === undefined) throw new InputError(mismatch);
  if (mismatch) options.warn?.(mismatch);

  const baseModel = mismatch ? model.name : (record?.model ?? model.name);
  const card = modelCard({ baseModel, layout: model.facts, adapter, record, isMerged: true });
  const files: Files = new Map([
    ...(await tokenizerFiles(model, record?.isChat, { signal, progress })),
    [CARD_FILE, new TextEncoder().encode(card)],
    [CONFIG_FILE, mergedConfig(model)],
  ]);
  await model.fetchTensors(weightShapes(model.facts).keys(), { signal, progress });
  await folder.writeLarge(MERGED_WEIGHTS_FILE, mergedWeights(model, adapter, readFileBytes, options.onWritten), signal);
  warnOf(folder.write(files, record, [MERGED_WEIGHTS_FILE]), options);
  return { baseModel, record };
}
