import { seededRandom, uniform } from '../../../shared/base/random.js';
import { encodeSafetensors, type Tensor, valueCount } from '../../../shared/models/safetensors.js';
import { byteCharacters, bytePairTokenizer, END_OF_TEXT } from './byte-pairs.js';
import { DEMO_MODEL } from './demo-name.js';
import { factsFromConfig } from './facts.js';
import { jsonFile } from './json-file.js';
import { weightShapes } from './shapes.js';

/** Raise it with any change to the files, or caches keep the old ones. */
export const DEMO_MODEL_VERSION = 1;

const CONFIG = {
  model_type: 'gpt2',
  architectures: ['GPT2LMHeadModel'],
  n_layer: 6,
  n_embd: 64,
  n_head: 2,
  n_positions: 256,
  vocab_size: 257,
  bos_token_id: 256,
  eos_token_id: 256,
  tie_word_embeddings: false,
};

/** Uniform, because that needs only exact arithmetic: every machine makes the same bytes. */
function seededValues(name: string, shape: number[]): Float32Array {
  const isNorm = name.includes('ln_');
  const centre = isNorm && name.endsWith('weight') ? 1 : 0;
  let bound = 0.1;
  if (name.startsWith('wte')) bound = 0.5;
  else if (name.endsWith('ln_1.bias')) bound = 1;
  else if (name.endsWith('mlp.c_proj.weight')) bound = 0.02;
  else if (name.startsWith('lm_head')) bound = 0.35;
  const random = seededRandom(DEMO_MODEL, name);
  return Float32Array.from({ length: valueCount(shape) }, () => centre + uniform(random, -bound, bound));
}

/** A small untrained GPT-2, whose tokens are bytes, as the files of a folder that `transformers` loads. */
export function demoModelFiles(): Map<string, Uint8Array> {
  const tensors = new Map<string, Tensor>();
  for (const [name, shape] of weightShapes(factsFromConfig(CONFIG, DEMO_MODEL)))
    tensors.set(name.startsWith('lm_head') ? name : `transformer.${name}`, {
      shape,
      values: seededValues(name, shape),
    });
  const vocab = Object.fromEntries([...byteCharacters(), END_OF_TEXT].map((token, id) => [token, id]));
  return new Map([
    ['model.safetensors', encodeSafetensors(tensors)],
    ['tokenizer.json', jsonFile(bytePairTokenizer(vocab, []))],
    ['tokenizer_config.json', jsonFile({ tokenizer_class: 'GPT2Tokenizer', eos_token: END_OF_TEXT })],
    // Last, because it marks a folder as whole.
    ['config.json', jsonFile(CONFIG)],
  ]);
}
