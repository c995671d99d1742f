// @module-tag long
import { join } from 'node:path';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { adamwStep, initialLayerState } from '../../../agent/training/adamw.js';
import {
  type Adapter,
  ENGINE_KINDS,
  type Engine,
  type EngineKind,
  type EngineOptions,
} from '../../../agent/training/engine.js';
import { openEngine } from '../../../agent/training/engines/open.js';
import { initialAdapterLayer } from '../../../agent/training/models/adapter.js';
import { type Model, openModel } from '../../../agent/training/models/model.js';
import { withTargets } from '../../../agent/training/models/targets.js';
import { loadTokenizer } from '../../../agent/training/models/tokenizer.js';
import {
  batchOf,
  DISTILGPT2,
  ENGLISH,
  mayUseDistilgpt2,
  randomAdapter,
  randomBatch,
  randomValues,
  relativeError,
  splitStep,
  type TestBatch,
  TINY_LLAMA,
  writePeftAdapter,
} from '../../support/engines.js';
import { FAMILY_CASES } from '../../support/family-cases.js';
import { hasPeft, pythonReference } from '../../support/python-reference.js';
import { scratchFolder } from '../../support/scratch.js';

const AWKWARD_TEXT = "It's  naïve\r\n\t東京 🙂 don't 1234567 <|endoftext|> constructor __proto__ ";

const { ask, stop } = pythonReference('peft_reference.py');
afterAll(stop);

async function open(model: Model, kind: EngineKind, options: Partial<EngineOptions> = {}) {
  const engine = await openEngine(model, { kind, role: 'both', processor: 'cpu', threads: 1, ...options });
  onTestFinished(() => engine.close());
  return engine;
}

const freshAdapter = ({ facts }: Model) => ({
  rank: 4,
  alpha: 8,
  layers: Array.from({ length: facts.layers }, (_, layer) => initialAdapterLayer(facts, 4, 1, layer)),
});

/** Exports the adapter, and holds the engine's first loss, loss, gradients and logits against `peft`'s. */
async function expectLikePeft(
  model: Model,
  engine: Engine,
  adapter: Adapter,
  batch: TestBatch,
  cuts: number[],
  gradientTolerance = 1e-5,
) {
  const folder = scratchFolder();
  writePeftAdapter(folder, model, adapter);
  const { rows, ids } = batch.tokens;
  const length = ids.length / rows;
  const expected = await ask('evaluate', {
    folder: model.folder,
    adapter: folder,
    tokens: Array.from({ length: rows }, (_, row) => [...ids.subarray(row * length, (row + 1) * length)]),
    labels: [...batch.labels.ids],
    hidden: [...(await engine.forward(adapter, batch.tokens))],
  });
  expect(expected.logitError).toBeLessThan(1e-5);
  expect(Math.abs(expected.loss - expected.baseLoss)).toBeGreaterThan(1e-4);

  const fresh = freshAdapter(model);
  const firstLoss = await engine.loss(
    { ...fresh, layers: [] },
    await engine.forward(fresh, batch.tokens),
    batch.labels,
  );
  expect(Math.abs(firstLoss - expected.baseLoss)).toBeLessThan(1e-4);
  for (const cut of cuts) {
    const { loss, gradients } = await splitStep(engine, engine, adapter, batch, cut);
    expect(relativeError([[loss]], [[expected.loss]])).toBeLessThan(1e-5);
    expect(relativeError(gradients, expected.gradients)).toBeLessThan(gradientTolerance);
  }
}

async function train(model: Model, engine: Engine, batch: TestBatch, steps: number, learningRate: number) {
  const adapter = freshAdapter(model);
  let states = adapter.layers.map(initialLayerState);
  const losses = [];
  for (let step = 1; step <= steps; step++) {
    const { loss, gradients } = await splitStep(engine, engine, adapter, batch, 2);
    states = states.map((state, layer) => adamwStep(state, gradients[layer], step, { learningRate }));
    adapter.layers = states.map(({ weights }) => weights);
    losses.push(loss);
  }
  expect(losses.at(-1)).toBeLessThan(losses[0]);
  return adapter;
}

async function savedByTransformers(config: object, dtype: string, asGiven = false) {
  const folder = join(scratchFolder(), 'model');
  await ask('save_random', { folder, config, dtype, shard_size: '20KB', as_given: asGiven });
  const model = await openModel(folder);
  expect(new Set([...model.weights.values()].map(({ path }) => path)).size).toBeGreaterThan(1);
  return model;
}

describe.skipIf(!hasPeft)('against transformers and peft', { timeout: 300_000 }, () => {
  test('AdamW takes the steps of torch.optim.AdamW', async () => {
    const weights = randomValues(50, 1, 'weights');
    const gradients = [1, 1e-8, 10, 0, 1e-3].map((size, step) => randomValues(50, size, step));
    let state = initialLayerState(weights);
    for (const [index, gradient] of gradients.entries())
      state = adamwStep(state, gradient, index + 1, { learningRate: 0.1 });
    const expected = await ask('adamw', { weights: [...weights], gradients: gradients.map((g) => [...g]), rate: 0.1 });
    expect(relativeError([state.weights], [expected])).toBeLessThan(1e-6);
  });

  test('the demo model and its tokenizer', async () => {
    const model = await openModel('demo');
    const ids = (await loadTokenizer(model)).encode(AWKWARD_TEXT);
    expect(ids).toEqual(await ask('tokenize', { folder: model.folder, text: AWKWARD_TEXT }));
    const engine = await open(model, 'builtin');
    const batch = batchOf([ids.slice(0, 33)]);
    await expectLikePeft(model, engine, await train(model, engine, batch, 10, 3e-3), batch, [0, 1, 2, 3, 4, 5, 6]);
  });

  describe.each(Object.entries(FAMILY_CASES))('%s', (_name, { config, dtype, asGiven }) => {
    // Each PyTorch worker takes seconds to start, so only CI tries them all.
    test.each(asGiven || process.env.CI ? ENGINE_KINDS : (['builtin'] as const))('on the %s engine', async (kind) => {
      const model = await savedByTransformers(config, dtype, asGiven);
      const adapter = randomAdapter(model.facts, { rank: 3 });
      const engine = await open(model, kind, { threads: kind === 'builtin' ? 2 : 1 });
      await expectLikePeft(model, engine, adapter, randomBatch(model.facts, 3, 23), [0, 1, 2, model.facts.layers]);
    });
  });

  test.each([
    ['GPT-2, scaled by layer', 'builtin'],
    ['Gemma 3 with layer types', 'builtin'],
    ['Gemma 3 with layer types', 'pytorch'],
  ] as const)('LoRA on every linear map of %s, on the %s engine', async (name, kind) => {
    const saved = await savedByTransformers(FAMILY_CASES[name].config, 'float32');
    const model = withTargets(saved, ['all-linear']);
    const adapter = randomAdapter(model.facts, { rank: 9 });
    await expectLikePeft(model, await open(model, kind), adapter, randomBatch(model.facts, 2, 13), [1]);
  });

  test('a small random LLaMA, at 32 bits and at 16', async () => {
    const model = await savedByTransformers({ ...TINY_LLAMA, rope_theta: 500, attention_bias: true }, 'bfloat16');
    const [engine, halved] = await Promise.all([open(model, 'pytorch'), open(model, 'pytorch', { weightBits: 16 })]);
    const batch = randomBatch(model.facts, 2, 20);
    const adapter = await train(model, engine, batch, 10, 1e-2);
    await expectLikePeft(model, engine, adapter, batch, [0, 1, 2, 3]);

    const exact = await splitStep(engine, engine, adapter, batch, 1);
    const rough = await splitStep(halved, halved, adapter, batch, 1);
    const error = relativeError([[rough.loss], ...rough.gradients], [[exact.loss], ...exact.gradients]);
    expect(error).toBeGreaterThan(1e-4);
    expect(error).toBeLessThan(0.1);
  });

  test.skipIf(!mayUseDistilgpt2)('distilgpt2, trained on one engine and checked on both', async () => {
    const model = await openModel(DISTILGPT2);
    const tokenizer = await loadTokenizer(model);
    const text = ENGLISH + AWKWARD_TEXT;
    expect(tokenizer.encode(text)).toEqual(await ask('tokenize', { folder: model.folder, text }));
    expect(tokenizer).toMatchObject({ endOfText: 50256, startOfText: undefined });
    const batch = batchOf([tokenizer.encode(ENGLISH).slice(0, 17)]);
    const [builtin, pytorch] = await Promise.all([open(model, 'builtin'), open(model, 'pytorch')]);
    const adapter = await train(model, builtin, batch, 2, 2e-3);
    // The reference has 64 bits. With 32, logits near -100 and sums over 50,257 tokens round this much.
    await expectLikePeft(model, builtin, adapter, batch, [3], 1e-4);
    await expectLikePeft(model, pytorch, adapter, batch, [3], 2e-3);
    // The built-in engine's independence of the cut does not vary with size, but PyTorch picks its kernels by it.
    const stepAt = (cut: number) => splitStep(pytorch, pytorch, adapter, batch, cut);
    expect(await stepAt(5)).toEqual(await stepAt(0));
  });
});
