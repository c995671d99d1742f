// Opens a model on Node: from this machine if it is here, or else from the coordinator, or else from the hub.
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { EdgesplitError } from '../../../shared/base/errors.js';
import { listHashedTensors } from '../../../shared/hub/hashed-tensors.js';
import { findModelFile, locateModel, plainFolder, unknownModel } from '../../../shared/hub/model-folder.js';
import type { ModelFolder } from '../../../shared/hub/weight-files.js';
import type { FetchOptions } from '../../../shared/models/fetching.js';
import { CONFIG_FILE } from '../../../shared/models/file-names.js';
import { cacheFolder } from '../../../shared/node/paths.js';
import type { OpenModelOptions } from '../platform.js';
import { DEMO_MODEL_VERSION, writeDemoModel } from './demo-model.js';
import { DEMO_MODEL } from './demo-name.js';
import { factsFromConfig, type ModelFacts } from './facts.js';
import { type Model, type ModelFiles, type ModelSource, modelFrom, readConfig } from './source.js';
import { pieceCache } from './source-cache.js';
import { CoordinatorSource, NoModelFromCoordinator } from './source-coordinator.js';

export type { Model, ModelData } from './source.js';

function locate(name: string): ModelFolder | undefined {
  if (name !== DEMO_MODEL) return locateModel(name);
  const folder = join(cacheFolder(), `demo-model-${DEMO_MODEL_VERSION}`);
  if (!existsSync(join(folder, CONFIG_FILE))) writeDemoModel(folder);
  return plainFolder(name, folder);
}

function folderSource(folder: ModelFolder): ModelSource {
  return {
    async readFile(fileName, options) {
      const path = await findModelFile(folder, fileName, options);
      return path === undefined ? undefined : readFile(path);
    },
    listTensors: async (options) =>
      new Map((await listHashedTensors(folder, options)).map((tensor) => [tensor.name, tensor])),
    fetchTensors: async () => undefined,
  };
}

/** Fetches nothing but `config.json`. `name` is `demo`, a folder or a hub name. */
export async function openModelFiles(name: string, options: FetchOptions = {}): Promise<ModelFiles> {
  const folder = locate(name);
  if (!folder) throw unknownModel(name);
  const source = folderSource(folder);
  const config = await readConfig(name, source, options);
  const readFile: ModelFiles['readFile'] = (fileName, fetching = {}) => source.readFile(fileName, fetching);
  return { name, config, facts: factsFromConfig(config, name), readFile };
}

export async function readModelFacts(name: string): Promise<ModelFacts> {
  return (await openModelFiles(name)).facts;
}

async function openFolder(name: string, folder: ModelFolder | undefined, options: FetchOptions): Promise<Model> {
  if (!folder) throw unknownModel(name);
  const model = await modelFrom(name, folderSource(folder), options);
  return Object.assign(model, { folder: dirname(folder.findHere(CONFIG_FILE) ?? '') });
}

export async function openModel(name: string, { link, ...options }: OpenModelOptions = {}): Promise<Model> {
  const folder = locate(name);
  if (folder?.isHere || !link) return openFolder(name, folder, options);
  try {
    return await modelFrom(name, new CoordinatorSource(name, link, pieceCache()), options);
  } catch (refusal) {
    if (!(refusal instanceof NoModelFromCoordinator)) throw refusal;
    return openFolder(name, folder, options).catch((error) => {
      if (error instanceof EdgesplitError && !refusal.message.includes(error.message))
        error.message += ` ${refusal.message}`;
      throw error;
    });
  }
}
