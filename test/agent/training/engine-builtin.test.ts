import { join } from 'node:path';
import { build } from 'esbuild';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import {
  EngineCrashError,
  type EngineOptions,
  wholeModelLoss,
  wholeModelStep,
} from '../../../agent/training/engine.js';
import { Decoder, type DecoderOptions } from '../../../agent/training/engines/builtin/decoder.js';
import { type FrozenMatrix, wasmMatrices } from '../../../agent/training/engines/builtin/frozen.js';
import { Machine } from '../../../agent/training/engines/builtin/machine.js';
import { RowFormat, type StoredFormat } from '../../../agent/training/engines/builtin/row-format.js';
import { openEngine } from '../../../agent/training/engines/open.js';
import { initialAdapterLayer } from '../../../agent/training/models/adapter.js';
import { factsFromConfig } from '../../../agent/training/models/facts.js';
import { type Model, openModel } from '../../../agent/training/models/model.js';
import { weightShapes } from '../../../agent/training/models/shapes.js';
import { loadTokenizer } from '../../../agent/training/models/tokenizer.js';
import { InputError } from '../../../shared/base/errors.js';
import { readFileBytes } from '../../../shared/hub/file-bytes.js';
import { readValues } from '../../../shared/models/safetensors.js';
import { readText } from '../../../shared/node/files.js';
import { packageFile } from '../../../shared/node/paths.js';
import {
  batchOf,
  modelWith,
  randomAdapter,
  randomBatch,
  randomValues,
  relativeError,
  sidesOf,
  splitStep,
  TINY_GPT2,
  TINY_LLAMA,
  writeRandomModel,
} from '../../support/engines.js';
import { FAMILY_CASES } from '../../support/family-cases.js';
import { scratchFolder } from '../../support/scratch.js';

vi.setConfig({ testTimeout: 120_000 });

const GEMMA = { ...FAMILY_CASES['Gemma 3 with layer types'].config, vocab_size: 1700, tie_word_embeddings: false };
const ONE_THREAD = { threads: 1, startHelper: () => undefined, progressed: () => undefined };

const randomModel = (config: object) => openModel(writeRandomModel(scratchFolder(), config));

async function open(model: Model, options: Partial<EngineOptions> = {}) {
  const engine = await openEngine(model, { kind: 'builtin', role: 'both', ...options });
  onTestFinished(() => engine.close());
  return engine;
}

type Result = { loss: number; gradients: Float32Array[] };
const difference = (a: Result, b: Result) => relativeError([[a.loss], ...a.gradients], [[b.loss], ...b.gradients]);

describe('results', () => {
  test('depend on neither the threads nor the cut nor the placement', async () => {
    const model = await randomModel(GEMMA);
    const [one, three] = await Promise.all([open(model, { threads: 1 }), open(model, { threads: 3 })]);
    expect(three.hardware).toEqual({ kind: 'cpu', threads: 3 });
    const adapter = randomAdapter(model.facts);
    for (const batch of [randomBatch(model.facts, 1, 1), randomBatch(model.facts, 9, 61)]) {
      const expected = await wholeModelStep(one, adapter, batch.tokens, batch.labels);
      for (const cut of [0, 1, 2, 3]) expect(await splitStep(three, three, adapter, batch, cut)).toEqual(expected);
      expect(await wholeModelLoss(three, adapter, batch.tokens, batch.labels)).toBe(expected.loss);
    }
  });

  /** A step on this thread, with no worker. */
  async function stepWith(model: Model, options: Partial<DecoderOptions>) {
    const decoder = await Decoder.start(model.facts, { ...ONE_THREAD, ...options });
    for (const [name, { path, startByte, shape, bytes: length }] of model.weights) {
      const bytes = new Uint8Array(length);
      await readFileBytes(path, startByte, bytes);
      await decoder.store({ name, format: 'F32', shape, firstRow: 0, bytes });
    }
    const { loss, arrays } = await decoder.run({
      call: 'finish',
      adapter: randomAdapter(model.facts),
      tokens: randomBatch(model.facts, 2, 20).labels,
      values: randomValues(40 * model.facts.hidden, 1, 'activations'),
    });
    return { loss, gradients: arrays };
  }

  test('differ only by rounding without FMA', async () => {
    const model = await randomModel(GEMMA);
    // Opening an engine turns FMA on for the process.
    await open(model);
    const error = difference(await stepWith(model, { mayUseFma: false }), await stepWith(model, {}));
    expect(error).toBeLessThan(1e-4);
    expect(error).toBeGreaterThan(0);
  });

  test('are the same at addresses above 2 GiB', async () => {
    const model = await randomModel(GEMMA);
    const matrices = (machine: Machine) => {
      machine.allocate(3.9 * 2 ** 30);
      return wasmMatrices(machine);
    };
    expect(await stepWith(model, { matrices })).toEqual(await stepWith(model, {}));
  });

  test.each([
    ['families/qwen2', 6.1824],
    ['models/tied-flag-own-head', 0.4392],
  ])('for the model %s start from the loss that transformers gives', async (name, expected) => {
    const folder = packageFile(`test/fixtures/${name}`);
    const model = await openModel(join(folder, 'model'));
    const tokenizer = await loadTokenizer(model);
    const ids = [...tokenizer.encode((await readText(join(folder, 'data.txt'))).trim()), tokenizer.endOfText as number];
    const { tokens, labels } = batchOf([ids]);
    const layers = Array.from({ length: model.facts.layers }, (_, layer) =>
      initialAdapterLayer(model.facts, 4, 1, layer),
    );
    const loss = await wholeModelLoss(await open(model), { rank: 4, alpha: 8, layers }, tokens, labels);
    expect(loss).toBeCloseTo(expected, 3);
  });
});

describe('weights', () => {
  async function firstRowOf(matrix: FrozenMatrix) {
    let row = new Float32Array();
    await matrix.readRows([0], (values) => {
      row = values.slice();
    });
    return row;
  }

  test.each(['F16', 'BF16'] as StoredFormat[])('every %s value is widened exactly', async (dtype) => {
    const stored = new Uint8Array(Uint16Array.from({ length: 2 ** 16 }, (_, bits) => bits).buffer);
    const machine = await Machine.start(factsFromConfig(TINY_GPT2, 'x').architecture, ONE_THREAD);
    const matrix = wasmMatrices(machine)(1, new RowFormat(machine, 2 ** 16, dtype, dtype));
    matrix.store(0, stored);
    const tensor = { path: '', name: '', dtype, shape: [2 ** 16], startByte: 0, bytes: stored.length };
    const expected = await readValues(tensor, async (_path, start, into) =>
      into.set(stored.subarray(start, start + into.length)),
    );
    const actual = await firstRowOf(matrix);
    expect(expected.findIndex((value, index) => !Object.is(value, actual[index]))).toBe(-1);
  });

  test.each([
    ['BF16', (value: number) => Math.abs(value) * 2 ** -8],
    ['I8', () => 1.001 / 254],
  ] as const)('narrowed to %s are within half a step', async (held, halfStep) => {
    const values = randomValues(101, 1, 'row');
    const machine = await Machine.start(factsFromConfig(TINY_GPT2, 'x').architecture, ONE_THREAD);
    const matrix = wasmMatrices(machine)(1, new RowFormat(machine, values.length, 'F32', held));
    matrix.store(0, new Uint8Array(values.buffer));
    const narrowed = await firstRowOf(matrix);
    expect(narrowed).not.toEqual(values);
    expect(values.filter((value, index) => !(Math.abs(narrowed[index] - value) <= halfStep(value)))).toHaveLength(0);
  });

  test('in 16 or 8 bits give nearly the step of 32', async () => {
    const model = await openModel('demo');
    const [exact, ...rough] = await Promise.all(
      ([32, 16, 8] as const).map(async (weightBits) => {
        const engine = await open(model, { weightBits });
        return splitStep(engine, engine, randomAdapter(model.facts), randomBatch(model.facts, 2, 16), 2);
      }),
    );
    for (const result of rough) {
      expect(difference(result, exact)).toBeGreaterThan(1e-4);
      expect(difference(result, exact)).toBeLessThan(0.05);
    }
  });

  test('are fetched when a cut first needs them, and again after they were freed', async () => {
    const whole = await randomModel({ ...TINY_LLAMA, intermediate_size: 24_000 });
    const fetched = new Set<string>();
    const model = modelWith(whole, {
      fetchTensors: async (names) => {
        for (const name of names) fetched.add(name);
      },
    });
    const namesAt = (layers: number) =>
      new Set(weightShapes(model.facts, { embeddings: true, layers, head: false }).keys());
    const [device, server] = await Promise.all([
      open(model, { role: 'device', maxLayers: 1 }),
      open(whole, { role: 'server' }),
    ]);
    expect(fetched).toEqual(namesAt(1));

    const [adapter, batch] = [randomAdapter(model.facts), randomBatch(model.facts, 1, 5)];
    const expected = await wholeModelStep(server, adapter, batch.tokens, batch.labels);
    expect(await splitStep(device, server, adapter, batch, 2)).toEqual(expected);
    expect(fetched).toEqual(namesAt(2));
    expect(await wholeModelStep(device, adapter, batch.tokens, batch.labels)).toEqual(expected);
    await device.hold({ layers: 1, head: false });
    for (const cut of [1, 3]) expect(await splitStep(device, server, adapter, batch, cut)).toEqual(expected);
  });

  test('may be loaded between a forward pass and its backward pass', async () => {
    const model = await randomModel(TINY_LLAMA);
    const [device, whole] = await Promise.all([open(model, { role: 'device', maxLayers: 1 }), open(model)]);
    const [adapter, batch] = [randomAdapter(model.facts), randomBatch(model.facts, 1, 5)];
    expect(await splitStep(device, device, adapter, batch, 1)).toEqual(
      await splitStep(whole, whole, adapter, batch, 1),
    );
  });
});

describe('limits', () => {
  test.each([
    [{ ...TINY_GPT2, activation_function: 'mish' }, {}, /activation_function "mish".*setup-pytorch/],
    [{ ...TINY_LLAMA, rope_scaling: { rope_type: 'longrope' } }, {}, /rope_scaling.rope_type "longrope"/],
    [{ ...TINY_LLAMA, partial_rotary_factor: 0.5 }, {}, /partial_rotary_factor 0.5/],
    [TINY_GPT2, { processor: 'cuda:0' }, /cannot use CUDA/],
  ])('what only PyTorch can do is refused by name (%#)', async (config, options, message) => {
    await expect(open(await randomModel(config), options)).rejects.toThrow(message);
  });

  test.each([
    [8, /holds at most 4 GiB.*needs 7\.\d+ GB. Set training.weightBits to 16, or use the PyTorch/],
    [16, /Set training.weightBits to 8/],
    [32, /needs 27(\.\d+)? GB. Use the PyTorch engine/],
  ])('a LLaMA of %i wide layers is refused with its cure, before any read', async (layers, message) => {
    const facts = factsFromConfig({ model_type: 'llama', num_hidden_layers: layers }, 'large');
    const weights = new Map(
      [...weightShapes(facts)].map(([name, shape]) => [
        name,
        { path: '', name, dtype: 'F32', shape, startByte: 0, bytes: 0 },
      ]),
    );
    const opening = open(modelWith(await openModel('demo'), { facts, weights, fetchTensors: async () => undefined }));
    await expect(opening).rejects.toThrow(message);
    await expect(opening).rejects.toThrow(InputError);
  });

  test('a step too large for the memory says so, and the next is unharmed', async () => {
    const model = await randomModel({ ...TINY_GPT2, n_inner: 20_000 });
    const engine = await open(model, { threads: 2 });
    const step = (rows: number) =>
      splitStep(engine, engine, randomAdapter(model.facts), randomBatch(model.facts, rows, 16), 1);
    const before = await step(1);
    const failure = await step(4096).catch((error) => error);
    expect(failure).toBeInstanceOf(EngineCrashError);
    expect(failure.message).toMatch(/4 GiB.*fewer rows, tokens or layers/);
    expect(await step(1)).toEqual(before);
  });

  test('a cancelled call fails at once, and leaves the engine as it was', async () => {
    const model = await openModel('demo');
    const engine = await open(model);
    const [[front], { tokens }] = [sidesOf(randomAdapter(model.facts), 3), randomBatch(model.facts, 1, 16)];
    const before = await engine.forward(front, tokens);
    const controller = new AbortController();
    const cancelled = engine.forward(front, tokens, controller.signal);
    controller.abort(new Error('the step was dropped'));
    await expect(cancelled).rejects.toThrow('the step was dropped');
    expect(await engine.forward(front, tokens)).toEqual(before);
  });
});

test('all but the two files for Node bundle for a browser', async () => {
  const bundle = (...names: string[]) =>
    build({
      entryPoints: names.map((name) => packageFile(`agent/training/engines/builtin/${name}.ts`)),
      bundle: true,
      platform: 'browser',
      format: 'esm',
      outdir: 'unused',
      write: false,
      logLevel: 'silent',
    });
  const { outputFiles } = await bundle('host', 'serve', 'threads');
  for (const { text } of outputFiles) expect(text.match(/\b(Buffer|process)\.\w+\(/)).toBeNull();
  await expect(bundle('start')).rejects.toThrow(/node:/);
});
