import { EdgesplitError } from '../../../shared/base/errors.js';
import { encodeSafetensors, type Tensor } from '../../../shared/models/safetensors.js';
import type { Adapter } from '../engine.js';
import { adapterLayerLength, loraMatrices } from '../models/adapter.js';
import type { ModelFacts } from '../models/facts.js';
import { FAMILIES } from '../models/families/table.js';
import { jsonFile } from '../models/json-file.js';
import { layerName } from '../models/shapes.js';
import { targetNames } from '../models/targets.js';

export const PEFT_CONFIG_FILE = 'adapter_config.json';
export const PEFT_WEIGHTS_FILE = 'adapter_model.safetensors';

/** An adapter of all layers, as the two files that `peft` loads. `name` is recorded as its base model. */
export function peftFiles(
  { name, facts }: { name: string; facts: Pick<ModelFacts, 'family' | 'layers' | 'targets'> },
  { rank, alpha, layers }: Adapter,
): Map<string, Uint8Array> {
  if (layers.length !== facts.layers || layers.some(({ length }) => length !== adapterLayerLength(facts, rank)))
    throw new EdgesplitError(`The adapter does not fit ${name}. Export it with the model that it was trained on.`);
  const { root, storesInputsFirst } = FAMILIES[facts.family];
  const tensors = new Map<string, Tensor>();
  for (const [index, layer] of layers.entries())
    for (const { target, a, b } of loraMatrices(facts, rank, layer)) {
      const module = `base_model.model.${root}.${layerName(facts, index)}.${target.module}`;
      tensors.set(`${module}.lora_A.weight`, { shape: [rank, target.inputs], values: a });
      tensors.set(`${module}.lora_B.weight`, { shape: [target.outputs, rank], values: b });
    }
  const config = {
    peft_type: 'LORA',
    task_type: 'CAUSAL_LM',
    base_model_name_or_path: name,
    r: rank,
    lora_alpha: alpha,
    lora_dropout: 0,
    bias: 'none',
    target_modules: targetNames(facts),
    fan_in_fan_out: storesInputsFirst,
    inference_mode: true,
  };
  return new Map([
    [PEFT_WEIGHTS_FILE, encodeSafetensors(tensors)],
    [PEFT_CONFIG_FILE, jsonFile(config)],
  ]);
}
