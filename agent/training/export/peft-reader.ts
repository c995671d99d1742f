// Reads a LoRA adapter that `peft` or an export wrote. What would change its results, and no engine does, is refused.
import { z } from 'zod';
import { InputError } from '../../../shared/base/errors.js';
import { BYTES_PER_VALUE, type ReadBytes, readValues, type StoredTensor } from '../../../shared/models/safetensors.js';
import type { Adapter } from '../engine.js';
import { adapterLayerLength, loraMatrices } from '../models/adapter.js';
import { linearsOf, type ModelFacts } from '../models/facts.js';
import { FAMILIES } from '../models/families/table.js';
import type { ModelData } from '../models/source.js';
import { withTargets } from '../models/targets.js';

const MERGE_IN_PEFT = "Merge the adapter with peft's merge_and_unload, and pass the result as --model";
const isUnset = (value: unknown): boolean => !value || (typeof value === 'object' && Object.keys(value).length === 0);
const unsupported = z.unknown().refine(isUnset, `this setting is not supported. ${MERGE_IN_PEFT}`).optional();
/** Others, such as `pissa`, may change the base weights too, which the adapter's files do not hold. */
const PLAIN_STARTS = [true, false, 'gaussian', 'eva', 'orthogonal', 'mica'];

export const peftConfigSchema = z.object({
  peft_type: z.literal('LORA', `must be "LORA", the only kind that is supported. ${MERGE_IN_PEFT}`),
  base_model_name_or_path: z.string().nullish(),
  lora_alpha: z.number().positive().default(8),
  alpha_pattern: z.record(z.string().max(1000), z.number().positive()).nullish(),
  use_rslora: z.boolean().nullish(),
  bias: z.literal('none', `must be "none". ${MERGE_IN_PEFT}`).nullish(),
  init_lora_weights: z.literal(PLAIN_STARTS, `this start may change the base model. ${MERGE_IN_PEFT}`).nullish(),
  use_dora: unsupported,
  use_qalora: unsupported,
  use_bdlora: unsupported,
  lora_bias: unsupported,
  modules_to_save: unsupported,
  layer_replication: unsupported,
  trainable_token_indices: unsupported,
  target_parameters: unsupported,
  alora_invocation_tokens: unsupported,
  arrow_config: unsupported,
  kasa_config: unsupported,
  monteclora_config: unsupported,
});
export type PeftConfig = z.infer<typeof peftConfigSchema>;

/** One linear map of one layer. */
interface Adapted {
  /** Within the whole model, as `alpha_pattern` names it. */
  path: string;
  layer: number;
  module: string;
  A?: StoredTensor;
  B?: StoredTensor;
}

function adaptedMaps(tensors: StoredTensor[], { name, facts }: Pick<ModelData, 'name' | 'facts'>): Adapted[] {
  const pattern = new RegExp(
    String.raw`^base_model\.model\.((?:\w+\.)?${FAMILIES[facts.family].layerList}\.(\d+)\.(.+))\.lora_([AB])(?:\.default)?\.weight$`,
  );
  const modules = linearsOf(facts.architecture).map(({ module }) => module);
  const maps = new Map<string, Adapted>();
  for (const tensor of tensors) {
    const [, path, layer, module, side] = pattern.exec(tensor.name) ?? [];
    if (!modules.includes(module) || Number(layer) >= facts.layers)
      throw new InputError(
        `${tensor.path} has the tensor ${tensor.name.slice(0, 120)}, which is not LoRA on a linear map in the layers of ${name}. If that is the wrong base model, name the right one with --model. Otherwise: ${MERGE_IN_PEFT}.`,
      );
    maps.set(path, { path, layer: Number(layer), module, ...maps.get(path), [side]: tensor });
  }
  return [...maps.values()];
}

/** A key is a regular expression for the end of a module's path. */
function alphaOf({ lora_alpha: alpha, alpha_pattern: pattern }: PeftConfig, path: string): number {
  const matches = (key: string): boolean => {
    try {
      return new RegExp(String.raw`^(.*\.)?(${key})$`).test(path);
    } catch {
      throw new InputError(`alpha_pattern has the key ${JSON.stringify(key)}, which cannot be read. ${MERGE_IN_PEFT}.`);
    }
  };
  return Object.entries(pattern ?? {}).find(([key]) => matches(key))?.[1] ?? alpha;
}

function checkedPair({ path, module, A, B }: Adapted, facts: ModelFacts, model: string): [StoredTensor, StoredTensor] {
  const target = facts.targets.find((each) => each.module === module);
  const rank = A?.shape[0];
  const fits = (tensor: StoredTensor, shape: unknown[]): boolean =>
    BYTES_PER_VALUE.has(tensor.dtype) && tensor.shape.join() === shape.join();
  if (A && B && rank && fits(A, [rank, target?.inputs]) && fits(B, [target?.outputs, rank])) return [A, B];
  throw new InputError(
    `The adapter's ${path} does not fit ${model}, which needs lora_A of ${target?.inputs} columns and lora_B of ${target?.outputs} rows, in F32, F16 or BF16. Name the model that it was trained on with --model.`,
  );
}

/**
 * Gives the model with the adapter's targets. A map that the adapter leaves out, or gives a lower rank, is filled with
 * zeros, and one with a scale of its own has that taken into B.
 */
export async function readPeftAdapter<Model extends Pick<ModelData, 'name' | 'facts'>>(
  base: Model,
  config: PeftConfig,
  tensors: StoredTensor[],
  read: ReadBytes,
): Promise<{ model: Model; adapter: Adapter }> {
  const maps = adaptedMaps(tensors, base);
  if (maps.length === 0) throw new InputError('The adapter has no tensors. Save or export it again.');
  const model = withTargets(base, [...new Set(maps.map(({ module }) => module))]);
  const { facts } = model;
  const pairs = maps.map((map) => checkedPair(map, facts, model.name));
  const rank = Math.max(...pairs.map(([a]) => a.shape[0]));
  const scaleOf = (alpha: number, ownRank: number): number =>
    alpha / (config.use_rslora ? Math.sqrt(ownRank) : ownRank);
  const alpha = config.use_rslora ? config.lora_alpha * Math.sqrt(rank) : config.lora_alpha;
  const layers = Array.from({ length: facts.layers }, () => new Float32Array(adapterLayerLength(facts, rank)));

  for (const [index, { path, layer, module }] of maps.entries()) {
    const [storedA, storedB] = pairs[index];
    const [ownRank] = storedA.shape;
    const factor = scaleOf(alphaOf(config, path), ownRank) / (alpha / rank);
    for (const { target, a, b } of loraMatrices(facts, rank, layers[layer])) {
      if (target.module !== module) continue;
      a.set(await readValues(storedA, read));
      for (const [at, value] of (await readValues(storedB, read)).entries())
        b[Math.floor(at / ownRank) * rank + (at % ownRank)] = factor * value;
    }
  }
  return { model, adapter: { rank, alpha, layers } };
}
