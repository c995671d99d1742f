import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { encodeFrame, FrameReader } from '../../../agent/training/engines/pytorch/frames.js';
import { peftFiles } from '../../../agent/training/export/peft-files.js';
import { initialAdapterLayer, loraMatrices } from '../../../agent/training/models/adapter.js';
import { factsFromConfig } from '../../../agent/training/models/facts.js';
import { layersThatFit, wholeModelFits } from '../../../agent/training/models/memory.js';
import { weightShapes } from '../../../agent/training/models/shapes.js';
import { sum } from '../../../shared/base/statistics.js';
import { valueCount } from '../../../shared/models/safetensors.js';
import { randomAdapter, TINY_GPT2, TINY_LLAMA } from '../../support/engines.js';

const distilgpt2 = factsFromConfig({ model_type: 'gpt2', n_layer: 6 }, 'distilgpt2');
const sized = (layers: number, hidden: number, heads: number, keyValueHeads: number, inner: number) => ({
  num_hidden_layers: layers,
  hidden_size: hidden,
  num_attention_heads: heads,
  num_key_value_heads: keyValueHeads,
  intermediate_size: inner,
  tie_word_embeddings: true,
});
const LLAMA_1B = { model_type: 'llama', ...sized(16, 2048, 32, 8, 8192), vocab_size: 128_256, torch_dtype: 'bfloat16' };

describe('facts', () => {
  test.each([
    ['distilgpt2', { model_type: 'gpt2', n_layer: 6 }, 81_912_576],
    ['LLaMA 7B', { model_type: 'llama' }, 6_738_415_616],
    ['Llama 3.2 1B', LLAMA_1B, 1_235_814_400],
    ['Qwen2.5 0.5B', { model_type: 'qwen2', ...sized(24, 896, 14, 2, 4864) }, 494_032_768],
    ['Qwen3 0.6B', { model_type: 'qwen3', ...sized(28, 1024, 16, 8, 3072) }, 596_049_920],
    ['Gemma 3 270M', { model_type: 'gemma3_text', ...sized(18, 640, 4, 1, 2048), vocab_size: 262_144 }, 268_098_176],
  ])('the tensors of %s add up to its published size', (name, config, parameters) => {
    expect(sum([...weightShapes(factsFromConfig(config, name)).values()].map(valueCount))).toBe(parameters);
  });

  test('work is counted from the shapes', () => {
    expect(distilgpt2).toMatchObject({ layerWeights: 12 * 768 ** 2, headLayers: expect.closeTo(5.45, 2) });
  });

  test('the settings that fingerprints cover are written as in the release', () => {
    const llama = { model_type: 'llama', rope_theta: 5e5, rope_scaling: { rope_type: 'linear', factor: 2 } };
    expect(JSON.stringify(distilgpt2.maths)).toBe(
      '{"activation":"gelu_new","normEpsilon":0.00001,"scalesAttention":true,"scalesByLayer":false}',
    );
    expect(JSON.stringify(factsFromConfig(llama, 'x').maths)).toBe(
      '{"activation":"silu","normEpsilon":0.000001,"scalesAttention":true,"scalesByLayer":false,"rope":[["factor",2],["rope_theta",500000],["rope_type","linear"]]}',
    );
  });

  test.each([
    [{ model_type: 'bert' }, /"bert", which is not supported.*"gpt2".*"llama"/],
    [{ ...TINY_LLAMA, quantization_config: { bits: 4 } }, /quantised/],
    [{ ...TINY_GPT2, n_layer: 1 }, /n_layer: a model needs at least 2 layers/],
    [{ ...TINY_GPT2, n_head: 3 }, /not a multiple/],
    [{ ...TINY_LLAMA, num_key_value_heads: 3 }, /num_key_value_heads/],
    [{ ...TINY_LLAMA, head_dim: 7 }, /head_dim/],
    [{ ...TINY_LLAMA, is_causal: false }, /is_causal/],
    [{ ...TINY_LLAMA, rope_scaling: { rope_type: 'llama3', factor: 8 } }, /rope_scaling.*low_freq_factor/s],
    [{ model_type: 'qwen2', layer_types: ['full_attention'] }, /layer_types names 1 layers/],
    [{ model_type: 'qwen3', num_hidden_layers: 2, layer_types: Array(2).fill('sliding_attention') }, /sliding_window/],
    [{ model_type: 'qwen3', layer_types: Array(32).fill('linear_attention') }, /layer_types/],
    [{ model_type: 'gemma3_text', final_logit_softcapping: 30 }, /final_logit_softcapping.*not supported/],
    [{ model_type: 'gemma3_text', attn_logit_softcapping: 50 }, /attn_logit_softcapping/],
    [{ model_type: 'gemma3_text', use_bidirectional_attention: true }, /use_bidirectional_attention/],
    [{}, /model_type: is missing/],
  ])('an unsupported model is refused (%#)', (config, message) => {
    expect(() => factsFromConfig(config, 'x')).toThrow(message);
  });

  test('more memory holds more layers, but never the last', () => {
    const fit = (megabytes: number, rows = 1) =>
      layersThatFit(distilgpt2, { kind: 'builtin', memoryBytes: megabytes * 1e6, rows, tokens: 64 });
    expect([fit(200), fit(300), fit(1e6)]).toEqual([0, 2, 5]);
    expect(fit(500, 16)).toBeLessThan(fit(500));
  });

  test('Llama 3.2 1B fits the built-in engine whole, and LLaMA 7B does not', () => {
    const budget = { kind: 'builtin', memoryBytes: 1e11, rows: 1, tokens: 256 } as const;
    expect(wholeModelFits(factsFromConfig(LLAMA_1B, 'x'), budget)).toBe(true);
    expect(wholeModelFits(factsFromConfig({ model_type: 'llama' }, 'x'), { ...budget, weightBits: 8 })).toBe(false);
  });

  test('an adapter starts from its seed and layer, and with B at zero', () => {
    const layer = initialAdapterLayer(distilgpt2, 2, 'phone', 3);
    const [{ a, b }] = loraMatrices(distilgpt2, 2, layer);
    expect(Math.max(...a)).toBeCloseTo(768 ** -0.5, 3);
    expect(b).toEqual(new Float32Array(2 * 2304));
    expect(initialAdapterLayer(distilgpt2, 2, 'phone', 3)).toEqual(layer);
    expect(initialAdapterLayer(distilgpt2, 2, 'phone', 4)).not.toEqual(layer);
  });

  test('half an adapter is not exported', () => {
    const adapter = randomAdapter(distilgpt2);
    const half = { ...adapter, layers: adapter.layers.slice(3) };
    expect(() => peftFiles({ name: 'x', facts: distilgpt2 }, half)).toThrow(/does not fit/);
  });
});

describe("the Python worker's frames", () => {
  test('arrive whole however the pipe divides them', () => {
    const contents = fc.array(fc.tuple(fc.string(), fc.float32Array()), { maxLength: 4 });
    const property = fc.property(contents, fc.integer({ min: 1, max: 99 }), (sent, size) => {
      const stream = Buffer.concat(sent.map(([header, values]) => encodeFrame(header, [values])));
      const reader = new FrameReader();
      const frames = [];
      for (let start = 0; start < stream.length; start += size)
        frames.push(...reader.push(stream.subarray(start, start + size)));
      expect(frames).toEqual(sent.map(([header, values]) => ({ header, data: Buffer.from(values.buffer) })));
    });
    fc.assert(property, { seed: 1 });
  });

  test('are never found in noise', () => {
    const property = fc.property(fc.uint8Array({ maxLength: 64 }), (noise) => {
      try {
        expect(new FrameReader().push(Buffer.from(noise))).toEqual([]);
      } catch (error) {
        expect(String(error)).toMatch(/too long|JSON/);
      }
    });
    fc.assert(property, { seed: 1 });
  });
});
