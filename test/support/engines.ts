import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Adapter, type Engine, NO_LABEL } from '../../agent/training/engine.js';
import { findPython } from '../../agent/training/engines/pytorch/python.js';
import { peftFiles } from '../../agent/training/export/peft-files.js';
import { adapterLayerLength } from '../../agent/training/models/adapter.js';
import { factsFromConfig, type ModelFacts } from '../../agent/training/models/facts.js';
import type { Model } from '../../agent/training/models/model.js';
import { weightShapes } from '../../agent/training/models/shapes.js';
import { seededRandom, uniform } from '../../shared/base/random.js';
import { locateModel } from '../../shared/hub/model-folder.js';
import { encodeSafetensors, type Tensor, valueCount } from '../../shared/models/safetensors.js';

export const hasPytorch = findPython() !== undefined;
export const DISTILGPT2 = 'distilbert/distilgpt2';
export const SMOLLM2 = 'HuggingFaceTB/SmolLM2-135M-Instruct';

/** Tests download it only in CI, or on request. */
export const mayUseDistilgpt2 = Boolean(
  process.env.CI || process.env.EDGESPLIT_TEST_DOWNLOADS || locateModel(DISTILGPT2)?.isHere,
);

export function randomValues(length: number, bound: number, ...seed: (string | number)[]) {
  const random = seededRandom(...seed);
  return Float32Array.from({ length }, () => uniform(random, -bound, bound));
}

/** B is not zero, as it is at the start, so every gradient is put to the test. */
export function randomAdapter(facts: ModelFacts, { rank = 4, bound = 0.1, seed = 1 } = {}): Adapter {
  const length = adapterLayerLength(facts, rank);
  return {
    rank,
    alpha: 6,
    layers: Array.from({ length: facts.layers }, (_, i) => randomValues(length, bound, seed, i)),
  };
}

/** Each row of `sequences` has one token more than the batch's rows. */
export function batchOf(sequences: number[][]) {
  const rows = sequences.length;
  return {
    tokens: { rows, ids: Int32Array.from(sequences.flatMap((row) => row.slice(0, -1))) },
    labels: { rows, ids: Int32Array.from(sequences.flatMap((row) => row.slice(1))) },
  };
}
export type TestBatch = ReturnType<typeof batchOf>;

/** Its last label is padding. */
export function randomBatch({ vocabulary }: ModelFacts, rows: number, tokens: number, seed = 1) {
  const random = seededRandom('batch', seed);
  const batch = batchOf(
    Array.from({ length: rows }, () => Array.from({ length: tokens + 1 }, () => Math.floor(random() * vocabulary))),
  );
  if (rows * tokens > 1) batch.labels.ids[rows * tokens - 1] = NO_LABEL;
  return batch;
}

export const sidesOf = (adapter: Adapter, cut: number) => [
  { ...adapter, layers: adapter.layers.slice(0, cut) },
  { ...adapter, layers: adapter.layers.slice(cut) },
];

export async function splitStep(device: Engine, server: Engine, adapter: Adapter, batch: TestBatch, cut: number) {
  const [front, back] = sidesOf(adapter, cut);
  const result = await server.finish(back, await device.forward(front, batch.tokens), batch.labels);
  const frontGradients = await device.backward(front, batch.tokens, result.cutGradient);
  return { loss: result.loss, gradients: [...frontGradients, ...result.gradients] };
}

/** The largest over the layers of ‖actual − expected‖ / ‖expected‖. */
export function relativeError(actual: ArrayLike<number>[], expected: ArrayLike<number>[]) {
  if (actual.length !== expected.length) return Number.POSITIVE_INFINITY;
  const errors = expected.map((values, layer) => {
    let [difference, size] = [0, 0];
    for (let index = 0; index < values.length; index++) {
      difference += (actual[layer][index] - values[index]) ** 2;
      size += values[index] ** 2;
    }
    return Math.sqrt(difference / size);
  });
  return Math.max(...errors);
}

/** A model with random weights and no tokenizer. `change` may edit the tensors before they are saved. */
export function writeRandomModel(folder: string, config: object, change = (_tensors: Map<string, Tensor>) => {}) {
  const tensors = new Map<string, Tensor>();
  for (const [name, shape] of weightShapes(factsFromConfig(config, 'test')))
    tensors.set(name, { shape, values: randomValues(valueCount(shape), 0.5, name) });
  change(tensors);
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  writeFileSync(join(folder, 'model.safetensors'), encodeSafetensors(tensors));
  return folder;
}

/** The two files that `peft` loads, without the rest of an export. */
export function writePeftAdapter(folder: string, ...contents: Parameters<typeof peftFiles>) {
  mkdirSync(folder, { recursive: true });
  for (const [name, bytes] of peftFiles(...contents)) writeFileSync(join(folder, name), bytes);
}

/** The same model, with some of what it knows replaced. */
export const modelWith = (model: Model, changes: Partial<Model>): Model =>
  Object.assign(Object.create(Object.getPrototypeOf(model)), model, changes);

export const TINY_GPT2 = { model_type: 'gpt2', n_layer: 2, n_embd: 8, n_head: 2, n_positions: 16, vocab_size: 20 };
export const TINY_LLAMA = {
  model_type: 'llama',
  num_hidden_layers: 3,
  hidden_size: 32,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  intermediate_size: 48,
  max_position_embeddings: 64,
  vocab_size: 101,
};

export const ENGLISH = `The ferry left the harbour a little after six, and the town behind it was still asleep. A woman on the
upper deck counted the boats that they passed and wrote each name in a small green book. She had done this every
morning for years, and nobody had ever asked her why. When the island came into sight she closed the book, finished
her tea, and went down the stairs to wait with the others by the gate. The wind had turned, and it smelled of rain.`;
