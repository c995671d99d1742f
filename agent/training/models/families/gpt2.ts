import { z } from 'zod';
import { InputError } from '../../../../shared/base/errors.js';
import { parseInput } from '../../../../shared/base/validation.js';
import { type Family, type Linear, layersSchema, positionsSchema, RESTORE_CONFIG, sizeSchema } from './family.js';

// A field that is left out has the default of `transformers`.
const configSchema = z.object({
  n_layer: layersSchema.default(12),
  n_embd: sizeSchema.default(768),
  n_head: sizeSchema.default(12),
  n_inner: sizeSchema.nullish(),
  n_positions: positionsSchema.default(1024),
  vocab_size: sizeSchema.default(50257),
  activation_function: z.string().default('gelu_new'),
  layer_norm_epsilon: z.number().positive().default(1e-5),
  scale_attn_weights: z.boolean().default(true),
  scale_attn_by_inverse_layer_idx: z.boolean().default(false),
  tie_word_embeddings: z.boolean().default(true),
  // Other names for four of the above, which `transformers` prefers when a file has both.
  num_hidden_layers: layersSchema.optional(),
  hidden_size: sizeSchema.optional(),
  num_attention_heads: sizeSchema.optional(),
  max_position_embeddings: positionsSchema.optional(),
});

const linear = (module: string, inputs: number, outputs: number): Linear => ({
  module,
  inputs,
  outputs,
  hasBias: true,
});

export const gpt2: Family = {
  root: 'transformer',
  layerList: 'h',
  storesInputsFirst: true,
  targets: ['attn.c_attn'],
  repeatedNames: ['c_proj'],
  describe(file, what) {
    const config = parseInput(configSchema, file, what);
    const layers = config.num_hidden_layers ?? config.n_layer;
    const hidden = config.hidden_size ?? config.n_embd;
    const heads = config.num_attention_heads ?? config.n_head;
    if (hidden % heads !== 0) throw new InputError(`${what}: n_embd is not a multiple of n_head. ${RESTORE_CONFIG}`);
    const inner = config.n_inner ?? 4 * hidden;
    const scale = config.scale_attn_weights ? (hidden / heads) ** -0.5 : 1;
    return {
      layers,
      hidden,
      heads,
      vocabulary: config.vocab_size,
      maxTokens: config.max_position_embeddings ?? config.n_positions,
      tiesHead: config.tie_word_embeddings,
      architecture: {
        tokenEmbeddings: 'wte.weight',
        positionEmbeddings: 'wpe.weight',
        embeddingScale: 1,
        finalNorm: 'ln_f',
        norm: { kind: 'layer', epsilon: config.layer_norm_epsilon, gainOffset: 0 },
        norms: { beforeAttention: 'ln_1', beforeFeedForward: 'ln_2' },
        projections: [linear('attn.c_attn', hidden, 3 * hidden)],
        attentionOutput: linear('attn.c_proj', hidden, hidden),
        up: linear('mlp.c_fc', hidden, inner),
        down: linear('mlp.c_proj', inner, hidden),
        activation: { field: 'activation_function', value: config.activation_function },
        keyValueHeads: heads,
        headWidth: hidden / heads,
        attention: Array.from({ length: layers }, (_, layer) => ({
          scale: config.scale_attn_by_inverse_layer_idx ? scale / (layer + 1) : scale,
        })),
        undescribed: [],
      },
      maths: {
        activation: config.activation_function,
        normEpsilon: config.layer_norm_epsilon,
        scalesAttention: config.scale_attn_weights,
        scalesByLayer: config.scale_attn_by_inverse_layer_idx,
      },
    };
  },
};
