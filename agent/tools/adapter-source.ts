// Where a trained adapter and its base model come from: a folder, or the coordinator.
import { existsSync, readFileSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { InputError } from '../../shared/base/errors.js';
import type { ApiClient } from '../../shared/client/api-client.js';
import { checkpointsOf, downloadCheckpoint, readCheckpointList } from '../../shared/client/checkpoints.js';
import { downloadDeviceAdapter, downloadShared, listRounds } from '../../shared/client/rounds.js';
import { readFileBytes } from '../../shared/hub/file-bytes.js';
import type { FetchOptions } from '../../shared/models/fetching.js';
import { CONFIG_FILE, type ModelFile } from '../../shared/models/file-names.js';
import { tensorsInFile } from '../../shared/models/safetensors.js';
import { readDocument } from '../../shared/node/files.js';
import type { Adapter } from '../training/engine.js';
import { DEMO_BASE_FOLDER } from '../training/export/adapter-files.js';
import { PEFT_CONFIG_FILE, PEFT_WEIGHTS_FILE } from '../training/export/peft-files.js';
import { peftConfigSchema, readPeftAdapter } from '../training/export/peft-reader.js';
import {
  RECORD_FILE,
  type RecordFile,
  recordFileSchema,
  type Trained,
  type TrainingRecord,
  trainedFrom,
} from '../training/export/trained.js';
import { DEMO_MODEL } from '../training/models/demo-name.js';
import { type Model, openModel } from '../training/models/model.js';
import { withTargets } from '../training/models/targets.js';

/** A device's adapter, or without one the fleet's. */
export interface StoredAdapter {
  device?: string;
  /** Default: the job in which the device saved last, or that had a round last. */
  job?: string;
}

export interface AdapterSource {
  /** A folder, or what the coordinator has. Absent is the base model alone. */
  adapter?: string | (StoredAdapter & { api: ApiClient });
  /** The base model, in place of the one that the adapter names. */
  model?: string;
}

export interface AdaptedModel {
  /** With the adapter's targets. */
  model: Model;
  adapter?: Adapter;
  /** Absent for an adapter that was trained elsewhere. */
  record?: TrainingRecord;
}

export async function downloadTrained(api: ApiClient, { device, job }: StoredAdapter): Promise<Trained> {
  if (device === undefined) {
    const checkpoint = await downloadShared(api, job);
    const isOfJob = (each: { job: string }): boolean => each.job === checkpoint.header.job;
    const contributors = (await listRounds(api)).find(isOfJob)?.contributors;
    // A round records nothing of the data, but its devices' checkpoints do.
    const isChat = (await readCheckpointList(api)).checkpoints.filter(isOfJob).find((each) => each.isChat)?.isChat;
    return trainedFrom({ ...checkpoint, header: { ...checkpoint.header, isChat } }, { contributors });
  }
  const { checkpoints: all, unreadable } = await readCheckpointList(api);
  // One whose description is damaged is not listed, and only asking for it tells whether it is this one.
  const isListed = all.some((stored) => stored.job === job && stored.device === device);
  if (unreadable && job !== undefined && !isListed) await downloadCheckpoint(api, job, device);
  const [newest] = checkpointsOf(job === undefined ? all : checkpointsOf(all, 'job', job), 'device', device);
  return trainedFrom(await downloadDeviceAdapter(api, newest.job, device), { device });
}

export async function readRecordFile(folder: string): Promise<RecordFile | undefined> {
  const path = join(folder, RECORD_FILE);
  return existsSync(path) ? readDocument(path, recordFileSchema) : undefined;
}

function checkHoldsAdapter(folder: string): void {
  const has = (name: string): boolean => existsSync(join(folder, name));
  if (has(PEFT_CONFIG_FILE) && has(PEFT_WEIGHTS_FILE)) return;
  let cause = `has no ${has(PEFT_CONFIG_FILE) ? PEFT_WEIGHTS_FILE : PEFT_CONFIG_FILE}. Name a folder that \`edgesplit export\` or peft wrote`;
  if (!existsSync(folder) || !statSync(folder).isDirectory())
    cause = `is not a folder. Name the one that holds ${PEFT_CONFIG_FILE}`;
  else if (has('adapter_model.bin') && !has(PEFT_WEIGHTS_FILE))
    cause = 'holds adapter_model.bin, a pickle, which is not read. Load it with peft, and call save_pretrained';
  else if (has(CONFIG_FILE)) cause = 'holds a whole model, not an adapter. Pass it as --model';
  throw new InputError(`"${folder}" ${cause}.`);
}

/** A tokenizer that lies beside an adapter is the one that it was trained with. So is a chat template. */
function withTokenizerOf(folder: string, model: Model): Model {
  const has = (name: string): boolean => existsSync(join(folder, name));
  const hasVocabulary = has('tokenizer.json') || has('vocab.json');
  const readFile = async (name: ModelFile, options?: FetchOptions): Promise<Uint8Array | undefined> => {
    const isOfModel = name === CONFIG_FILE || name === 'generation_config.json';
    if (!isOfModel && has(name)) return readFileSync(join(folder, name));
    return isOfModel || !hasVocabulary ? model.readFile(name, options) : undefined;
  };
  // Functions stay on the prototype, since a model is posted to workers.
  return Object.assign(Object.create({ ...Object.getPrototypeOf(model), readFile }), model);
}

/** `named` is by the adapter, which may have been trained on another machine. */
async function openBase(given: string | undefined, named: string, options: FetchOptions): Promise<Model> {
  try {
    return await openModel(given ?? named, options);
  } catch (error) {
    if (error instanceof InputError && given === undefined)
      error.message += " That is the adapter's base model: if it is elsewhere on this machine, pass --model.";
    throw error;
  }
}

async function readFolder(folder: string, given: string | undefined, options: FetchOptions): Promise<AdaptedModel> {
  checkHoldsAdapter(folder);
  const config = await readDocument(join(folder, PEFT_CONFIG_FILE), peftConfigSchema);
  const record = (await readRecordFile(folder))?.training;
  let named = record?.model === DEMO_MODEL ? DEMO_MODEL : config.base_model_name_or_path;
  // The first release left no record, and its export of the demo may have been moved since.
  const beside = resolve(folder, DEMO_BASE_FOLDER);
  if (named?.endsWith(`/${DEMO_BASE_FOLDER}`) && !existsSync(named) && existsSync(beside)) named = beside;
  if (!named && given === undefined)
    throw new InputError(`${join(folder, PEFT_CONFIG_FILE)} has no base_model_name_or_path. Name it with --model.`);
  const base = withTokenizerOf(folder, await openBase(given, named ?? '', options));
  const path = join(folder, PEFT_WEIGHTS_FILE);
  const tensors = await tensorsInFile(path, statSync(path).size, readFileBytes);
  return { ...(await readPeftAdapter(base, config, tensors, readFileBytes)), record };
}

export async function openAdapted(source: AdapterSource, options: FetchOptions = {}): Promise<AdaptedModel> {
  const { adapter, model: given } = source;
  if (typeof adapter === 'string') return readFolder(adapter, given, options);
  if (adapter) {
    const trained = await downloadTrained(adapter.api, adapter);
    const { model: named, layout } = trained.record;
    const modules = layout.targets.map(({ module }) => module);
    return { ...trained, model: withTargets(await openBase(given, named, options), modules) };
  }
  if (given === undefined)
    throw new InputError('Name what to run: --adapter DIR, --device ID, --shared or --model NAME.');
  return { model: await openModel(given, options) };
}

/** Undefined unless the adapter is known to have been trained on other weights than the model's. */
export function otherWeightsWarning({ model, record }: AdaptedModel): string | undefined {
  if (!record || record.fingerprint === model.fingerprint) return undefined;
  return `The adapter was trained on other weights than ${model.name} has here. Name the folder that holds the right ones with --model.`;
}
