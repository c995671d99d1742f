// A model, made from wherever its files are. Nothing here needs Node.
import { z } from 'zod';
import { EdgesplitError, InputError, messageOf } from '../../../shared/base/errors.js';
import { decodeText } from '../../../shared/base/text.js';
import { checkNesting, parseInput } from '../../../shared/base/validation.js';
import type { HashedTensor } from '../../../shared/models/blocks.js';
import type { FetchOptions } from '../../../shared/models/fetching.js';
import { CONFIG_FILE, type ModelFile } from '../../../shared/models/file-names.js';
import { factsFromConfig, type ModelFacts } from './facts.js';
import { fingerprintOf } from './fingerprint.js';
import { checkWeights, contradictsTiedHead, tieHead, type Weights, weightsByName } from './weights.js';

/** A folder, the hub, or the coordinator. */
export interface ModelSource {
  /** Undefined if the model has no such file. */
  readFile(fileName: ModelFile, options: FetchOptions): Promise<Uint8Array | undefined>;
  /** Every tensor, by the name that the model's own files give it. It lies at its `path` once it is fetched. */
  listTensors(options: FetchOptions): Promise<Map<string, HashedTensor>>;
  fetchTensors(tensors: HashedTensor[], options: FetchOptions): Promise<void>;
}

/** What a worker is told of a model. No weights are in memory. */
export interface ModelData {
  name: string;
  /** Where `config.json` is, if the model's own files are on this machine. */
  folder?: string;
  facts: ModelFacts;
  /** Equal on two machines only if their base weights are, whichever engines they run. */
  fingerprint: string;
  /** Every tensor, fetched or not. */
  weights: Weights;
  /** The whole of `config.json`. */
  config: unknown;
}

/** A model whose configuration and tensors fit together. Posting it to a worker leaves its `ModelData`. */
export interface Model extends ModelData {
  /** Must resolve before these tensors are read. It costs nothing for those that are here already. */
  fetchTensors(names: Iterable<string>, options?: FetchOptions): Promise<void>;
  readFile(fileName: ModelFile, options?: FetchOptions): Promise<Uint8Array | undefined>;
}

/** Enough of a model to read its tokenizer, with no weights fetched. */
export type ModelFiles = Pick<Model, 'name' | 'facts' | 'config' | 'readFile'>;

export function parseModelJson<Schema extends z.ZodType>(
  bytes: Uint8Array,
  schema: Schema,
  what: string,
): z.output<Schema> {
  const text = decodeText(bytes, what);
  checkNesting(text, what);
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    const cure = text.startsWith('version https://git-lfs')
      ? 'Run "git lfs pull" in its folder'
      : 'Copy or download it again';
    throw new InputError(`${what} is not valid JSON (${messageOf(error).slice(0, 200)}). ${cure}.`);
  }
  return parseInput(schema, value, what);
}

export async function readConfig(name: string, source: ModelSource, options: FetchOptions): Promise<object> {
  const bytes = await source.readFile(CONFIG_FILE, options);
  if (!bytes) throw new InputError(`The model ${name} has no ${CONFIG_FILE}.`);
  return parseModelJson(bytes, z.looseObject({}), `${CONFIG_FILE} of ${name}`);
}

/** A family that cannot be trained is refused before any weight is downloaded. */
export async function modelFrom(name: string, source: ModelSource, options: FetchOptions): Promise<Model> {
  let config = await readConfig(name, source, options);
  let facts = factsFromConfig(config, name);
  const weights = weightsByName(await source.listTensors(options));
  if (contradictsTiedHead(weights, facts)) {
    config = { ...config, tie_word_embeddings: false };
    facts = factsFromConfig(config, name);
  }
  if (facts.tiesHead) tieHead(weights, facts);
  checkWeights(weights, facts, name);

  const tensorNamed = (tensorName: string): HashedTensor => {
    const tensor = weights.get(tensorName);
    if (!tensor) throw new EdgesplitError(`The model ${name} has no tensor ${tensorName}.`);
    return tensor;
  };
  const methods: Omit<Model, keyof ModelData> = {
    fetchTensors: async (names, fetching = {}) => source.fetchTensors([...new Set(names)].map(tensorNamed), fetching),
    readFile: (fileName, fetching = {}) => source.readFile(fileName, fetching),
  };
  const data: ModelData = { name, facts, fingerprint: await fingerprintOf(facts, weights), weights, config };
  // A structured clone leaves the prototype behind, and would refuse functions of the object's own.
  return Object.assign(Object.create(methods), data);
}
