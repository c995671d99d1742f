import { z } from 'zod';
import { LIMITS } from '../../../../shared/base/limits.js';

/** A linear map inside each layer. `module` is its path within the layer, as `transformers` has it. */
export interface Linear {
  module: string;
  inputs: number;
  outputs: number;
  hasBias: boolean;
}

/** Rotary position embeddings. Value `i` of a head turns with value `i + headWidth / 2`. */
export interface Rotation {
  /** For each such pair. */
  radiansPerToken: number[];
  /** Multiplies queries and keys alike. */
  gain: number;
}

export interface LayerAttention {
  /** Multiplies the scores before the softmax. */
  scale: number;
  /** How many tokens each one sees, itself included. Absent is all before it. */
  window?: number;
  rotation?: Rotation;
}

/** A field of `config.json` and its value. */
export interface ConfigField {
  field: string;
  value: unknown;
}

/** The parts of a decoder, by the names of their tensors. Names lack the leading `transformer.` or `model.`. */
export interface Architecture {
  tokenEmbeddings: string;
  positionEmbeddings?: string;
  embeddingScale: number;
  finalNorm: string;
  /** `layer` subtracts the mean and has a bias; `rms` does neither. The gain is the stored weight plus `gainOffset`. */
  norm: { kind: 'layer' | 'rms'; epsilon: number; gainOffset: number };
  /** `query` and `key` normalise each head. Those after a block come before its sum with the residual. */
  norms: {
    beforeAttention: string;
    query?: string;
    key?: string;
    afterAttention?: string;
    beforeFeedForward: string;
    afterFeedForward?: string;
  };
  /** One map that gives queries, keys and values side by side, or one for each. */
  projections: [Linear] | [Linear, Linear, Linear];
  attentionOutput: Linear;
  /** With a gate the block is down(activation(gate x) × up x), and without, down(activation(up x)). */
  gate?: Linear;
  up: Linear;
  down: Linear;
  activation: { field: string; value: string };
  keyValueHeads: number;
  headWidth: number;
  /** One for each layer. */
  attention: LayerAttention[];
  /** Settings that this description leaves out, so that only the classes of `transformers` can run them. */
  undescribed: ConfigField[];
}

/** What a family reads from `config.json`. */
export interface Description {
  layers: number;
  hidden: number;
  heads: number;
  vocabulary: number;
  /** The longest row. */
  maxTokens: number;
  /** The head is the token embeddings, not a tensor of its own. */
  tiesHead: boolean;
  architecture: Architecture;
  /** Settings that change the result without changing any tensor's shape. Stored fingerprints cover their JSON. */
  maths: Record<string, unknown>;
}

export interface Family {
  /** What `transformers` puts before the name of each tensor but the head. */
  root: string;
  /** The list of layers within the root. */
  layerList: string;
  /** Matrices are stored as inputs × outputs, not outputs × inputs. */
  storesInputsFirst: boolean;
  /** The modules that get LoRA, which are those that `peft` chooses. */
  targets: string[];
  /** Last names that more than one module of a layer has. */
  repeatedNames?: string[];
  /** `what` names the file in errors. */
  describe(config: unknown, what: string): Description;
}

export const sizeSchema = z.int().min(1).max(1e6);
export const layersSchema = z.int().min(2, 'a model needs at least 2 layers to be cut').max(LIMITS.modelLayers);
export const positionsSchema = z.int().min(1).max(1e8);

export const RESTORE_CONFIG = 'Restore the file that came with the weights.';

/** A field that no engine follows, and that must therefore be absent, null or `harmless`. */
export const unsupported = (harmless?: boolean) =>
  z
    .unknown()
    .refine((value) => value === null || value === harmless, 'this setting is not supported. Use a model without it')
    .optional();
