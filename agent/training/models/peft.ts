import { join } from 'node:path';
import { EdgesplitError } from '../../../shared/base/errors.js';
import { encodeSafetensors, type Tensor } from '../../../shared/models/safetensors.js';
import { writeFileAtomic } from '../../../shared/node/files.js';
import type { Adapter } from '../engine.js';
import { adapterLayerLength, loraMatrices } from './adapter.js';
import type { ModelFacts } from './facts.js';
import { FAMILIES } from './families/table.js';
import { layerName } from './shapes.js';
import { targetNames } from './targets.js';

/** Writes an adapter of all layers as a folder that `peft` loads. `name` is recorded as its base model. */
export function writePeftAdapter(
  folder: string,
  { name, facts }: { name: string; facts: Pick<ModelFacts, 'family' | 'layers' | 'targets'> },
  { rank, alpha, layers }: Adapter,
): void {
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
  writeFileAtomic(join(folder, 'adapter_model.safetensors'), encodeSafetensors(tensors));
  writeFileAtomic(join(folder, 'adapter_config.json'), `${JSON.stringify(config, null, 2)}\n`);
}
