// A whole model with an adapter added into its weights. Nothing here needs Node.
import { z } from 'zod';
import {
  encodeHeader,
  type ReadBytes,
  readValues,
  type StoredTensor,
  valueCount,
} from '../../../shared/models/safetensors.js';
import type { Adapter } from '../engine.js';
import { type LoraMatrices, loraMatrices } from '../models/adapter.js';
import { FAMILIES } from '../models/families/table.js';
import { jsonFile } from '../models/json-file.js';
import { layerName, weightShapes } from '../models/shapes.js';
import type { ModelData } from '../models/source.js';

const COPY_BYTES = 16 * 2 ** 20;

/** Adds `scale × B A`, which is outputs × inputs, to a matrix that may be stored the other way round. */
function addLowRank(weights: Float32Array, { target, a, b }: LoraMatrices, scale: number, inputsFirst: boolean): void {
  const { inputs, outputs } = target;
  const rank = a.length / inputs;
  const [outputStep, inputStep] = inputsFirst ? [1, outputs] : [inputs, 1];
  const change = new Float64Array(inputs);
  for (let output = 0; output < outputs; output++) {
    change.fill(0);
    for (let inner = 0; inner < rank; inner++) {
      const factor = scale * b[output * rank + inner];
      for (let input = 0; input < inputs; input++) change[input] += factor * a[inner * inputs + input];
    }
    for (let input = 0; input < inputs; input++) weights[output * outputStep + input * inputStep] += change[input];
  }
}

/** `transformers` loads every weight in the type that this names, and 16 bits would round most of a small change away. */
export function mergedConfig({ config }: ModelData): Uint8Array {
  return jsonFile({ ...z.looseObject({}).parse(config), dtype: 'float32', torch_dtype: 'float32' });
}

/**
 * The bytes of `model.safetensors`, a piece at a time. A matrix that the adapter changes has 32 bits, and every other
 * tensor is as it was. The model has the adapter's targets, and its tensors have been fetched.
 */
export async function* mergedWeights(
  { facts, weights }: ModelData,
  adapter: Adapter,
  read: ReadBytes,
  progress?: (doneBytes: number, totalBytes: number) => void,
): AsyncGenerator<Uint8Array> {
  const { root, storesInputsFirst } = FAMILIES[facts.family];
  const changes = new Map(
    adapter.layers.flatMap((layer, index) =>
      loraMatrices(facts, adapter.rank, layer).map((lora) => [
        `${layerName(facts, index)}.${lora.target.module}.weight`,
        lora,
      ]),
    ),
  );
  const wanted = weightShapes(facts);
  const tensors = [...weights]
    .filter(([name]) => wanted.has(name))
    .map(([name, stored]) => {
      const change = changes.get(name);
      const written: StoredTensor = { ...stored, name: name.startsWith('lm_head.') ? name : `${root}.${name}` };
      if (change) Object.assign(written, { dtype: 'F32', bytes: 4 * valueCount(stored.shape) });
      return { stored, change, written };
    })
    // Readers map a tensor in place, so each must start on a multiple of its values' size.
    .sort((a, b) => Number(b.written.dtype === 'F32') - Number(a.written.dtype === 'F32'));

  yield encodeHeader(tensors.map(({ written }) => written));
  const totalBytes = tensors.reduce((total, { written }) => total + written.bytes, 0);
  let doneBytes = 0;
  for (const { stored, change, written } of tensors) {
    if (change) {
      const values = await readValues(stored, read);
      addLowRank(values, change, adapter.alpha / adapter.rank, storesInputsFirst);
      yield new Uint8Array(values.buffer);
    } else
      for (let start = 0; start < stored.bytes; start += COPY_BYTES) {
        const piece = new Uint8Array(Math.min(COPY_BYTES, stored.bytes - start));
        await read(stored.path, stored.startByte + start, piece);
        yield piece;
      }
    doneBytes += written.bytes;
    progress?.(doneBytes, totalBytes);
  }
}
