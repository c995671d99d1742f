// @module-tag long
import { describe, expect, onTestFinished, test } from 'vitest';
import {
  type Adapter,
  type Engine,
  type EngineOptions,
  NO_ADAPTER,
  NO_LABEL,
  wholeModelLoss,
  wholeModelStep,
} from '../../../agent/training/engine.js';
import { openEngine } from '../../../agent/training/engines/open.js';
import { tokenChooser } from '../../../agent/training/generation/sampling.js';
import { openWriter } from '../../../agent/training/generation/writer.js';
import { type Model, openModel } from '../../../agent/training/models/model.js';
import { withTargets } from '../../../agent/training/models/targets.js';
import { randomAdapter, randomBatch, relativeError, TINY_LLAMA, writeRandomModel } from '../../support/engines.js';
import { FAMILY_CASES } from '../../support/family-cases.js';
import { scratchFolder } from '../../support/scratch.js';

async function open(model: Model, options: Partial<EngineOptions> = {}) {
  const engine = await openEngine(model, { kind: 'builtin', role: 'both', threads: 1, ...options });
  onTestFinished(() => engine.close());
  return engine;
}

const randomModel = async (config: object) =>
  withTargets(await openModel(writeRandomModel(scratchFolder(), config)), ['all-linear']);

/** The logits after the first `promptLength` tokens of `ids`, and after each of the others. */
async function logitsAlong(engine: Engine, adapter: Adapter, ids: Int32Array, promptLength: number) {
  const all: Float32Array[] = [];
  await engine.generate(adapter, ids.subarray(0, promptLength), (logits) => ids[promptLength + all.push(logits) - 1]);
  return all;
}

const lossOf = (logits: Float32Array, label: number) =>
  Math.log(logits.reduce((total, logit) => total + Math.exp(logit - logits[label]), 0));

/** Holds generation against training's pass over the whole row, which has no cache and other kernels. */
async function expectLikeTraining(model: Model, engine: Engine, length: number, promptLength: number) {
  const adapter = randomAdapter(model.facts);
  const { tokens, labels } = randomBatch(model.facts, 1, length);
  labels.ids.fill(NO_LABEL, 0, promptLength - 1);
  const losses = (await logitsAlong(engine, adapter, tokens.ids, promptLength))
    .slice(0, -1)
    .map((logits, index) => lossOf(logits, labels.ids[promptLength - 1 + index]));
  const mean = losses.reduce((total, loss) => total + loss / losses.length, 0);
  expect(relativeError([[mean]], [[await wholeModelLoss(engine, adapter, tokens, labels)]])).toBeLessThan(2e-5);
}

describe('generation', () => {
  const bits = [32, 16, 32, 8] as const;
  test.each(Object.keys(FAMILY_CASES).map((name, index) => [name, bits[(index + 3) % 4]] as const))(
    'predicts as training does for %s, in %i bits',
    async (name, weightBits) => {
      const model = await randomModel(FAMILY_CASES[name].config);
      await expectLikeTraining(model, await open(model, { weightBits }), 30, 13);
    },
  );

  test('keeps its cache as that grows, and reads a long prompt in pieces, on two threads', async () => {
    const model = await randomModel({ ...TINY_LLAMA, max_position_embeddings: 600 });
    await expectLikeTraining(model, await open(model, { threads: 2 }), 520, 500);
  });

  test('depends on nothing that came before it, and leaves training as it was', async () => {
    const model = await randomModel(TINY_LLAMA);
    const engine = await open(model, { role: 'device', maxLayers: 1 });
    const [adapter, other] = [1, 2].map((seed) => randomAdapter(model.facts, { seed }));
    const { tokens, labels } = randomBatch(model.facts, 1, 20);
    const expected = await logitsAlong(engine, adapter, tokens.ids, 15);
    const step = await wholeModelStep(engine, adapter, tokens, labels);
    const earlier = [
      () => logitsAlong(engine, adapter, tokens.ids.with(7, (tokens.ids[7] + 1) % 101), 12),
      () => logitsAlong(engine, adapter, tokens.ids, 3),
      () => logitsAlong(engine, other, tokens.ids, 15),
      () => logitsAlong(engine, NO_ADAPTER, tokens.ids, 15),
      () => engine.forward(other, tokens),
    ];
    for (const before of earlier) {
      await before();
      expect(relativeError(await logitsAlong(engine, adapter, tokens.ids, 15), expected)).toBeLessThan(1e-5);
    }
    expect(relativeError(await logitsAlong(engine, NO_ADAPTER, tokens.ids, 15), expected)).toBeGreaterThan(1e-2);
    expect(await wholeModelStep(engine, adapter, tokens, labels)).toEqual(step);
  });

  test('streams whole characters, and stops at a limit, at the end of the context and when told to', async () => {
    const model = await openModel('demo');
    const writer = await openWriter(model, await open(model));
    const pieces: string[] = [];
    const request = { prompt: 'Once', maxTokens: 40, sampling: { temperature: 3, seed: 1 } };
    const written = await writer.write({ ...request, onText: (piece) => pieces.push(piece) });
    expect(written).toEqual({ text: pieces.join(''), promptTokens: 4, tokens: 40, ending: 'maxTokens' });
    expect(await writer.write({ prompt: 'a'.repeat(250) })).toMatchObject({ tokens: 6, ending: 'context' });
    await expect(writer.write({ prompt: 'a'.repeat(256) })).rejects.toThrow(/has 256 tokens.*Shorten it/);
    const stop = new AbortController();
    const stopped = writer.write({ ...request, signal: stop.signal, onText: () => stop.abort(new Error('enough')) });
    await expect(stopped).rejects.toThrow('enough');
    expect(await writer.write(request)).toEqual(written);
  });
});

describe('sampling', () => {
  const PROBABILITIES = [0.1, 0.4, 0.2, 0.3];
  const logits = () => Float32Array.from(PROBABILITIES, Math.log);

  test.each([
    [{}, [0, 1, 0, 0]],
    [{ temperature: 1 }, PROBABILITIES],
    [{ temperature: 0.5 }, [1 / 30, 16 / 30, 4 / 30, 9 / 30]],
    [{ topK: 2 }, [0, 4 / 7, 0, 3 / 7]],
    [{ topP: 0.75 }, [0, 4 / 9, 2 / 9, 3 / 9]],
    [{ topK: 3, topP: 0.75 }, [0, 4 / 7, 0, 3 / 7]],
    [{ topP: 0 }, [0, 1, 0, 0]],
  ])('with %j chooses tokens as often as %j', (sampling, expected) => {
    const choose = tokenChooser([], { ...sampling, seed: 1 });
    const shares = [0, 0, 0, 0];
    for (let draw = 0; draw < 4000; draw++) shares[choose(logits())] += 1 / 4000;
    expect(shares).toEqual(expected.map((share) => (share === 0 ? 0 : expect.closeTo(share, 1.3))));
  });

  test('makes the tokens of the prompt and its own less likely', () => {
    const choose = tokenChooser([1], { repetitionPenalty: 3 });
    expect([choose(logits()), choose(logits()), choose(logits())]).toEqual([3, 2, 0]);
  });
});
