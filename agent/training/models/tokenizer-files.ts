import { concatBytes, hexOf, sha256 } from '../../../shared/base/bytes.js';
import { InputError } from '../../../shared/base/errors.js';
import type { FetchOptions } from '../../../shared/models/fetching.js';
import type { ModelFile } from '../../../shared/models/file-names.js';
import type { ModelFiles } from './source.js';

/** All that decides a model's tokens, in a form that can be posted to a worker. */
export interface TokenizerFiles {
  model: string;
  vocabulary: number;
  /** The whole of `config.json`. */
  config: unknown;
  files: Partial<Record<ModelFile, Uint8Array>>;
}

export async function readTokenizerFiles(model: ModelFiles, options: FetchOptions = {}): Promise<TokenizerFiles> {
  const files: TokenizerFiles['files'] = {};
  const read = async (...fileNames: ModelFile[]): Promise<void> => {
    for (const fileName of fileNames) files[fileName] = await model.readFile(fileName, options);
  };
  // The vocabulary comes last: a cache that holds it is trusted to hold the rest, when the hub is out of reach.
  await read('generation_config.json', 'chat_template.jinja');
  await read('tokenizer_config.json', 'special_tokens_map.json', 'added_tokens.json', 'tokenizer.json');
  if (!files['tokenizer.json']) await read('merges.txt', 'vocab.json');
  if (!files['tokenizer.json'] && !(files['vocab.json'] && files['merges.txt']))
    throw new InputError(
      `The model ${model.name} has no tokenizer.json or vocab.json with merges.txt. Add its tokenizer. One that is only a tokenizer.model is converted by loading it with transformers' AutoTokenizer and calling save_pretrained.`,
    );
  return { model: model.name, vocabulary: model.facts.vocabulary, config: model.config, files };
}

export async function hashOfTokenizer({ vocabulary, config, files }: TokenizerFiles): Promise<string> {
  const settings = new TextEncoder().encode(JSON.stringify([vocabulary, config, Object.keys(files)]));
  const hashes = await Promise.all(Object.values(files).map((bytes) => sha256(bytes ?? new Uint8Array())));
  return hexOf(await sha256(concatBytes([settings, ...hashes])));
}
