// Gives the tokens that `AutoTokenizer` does. Nothing here needs Node.
import { z } from 'zod';
import { InputError, messageOf } from '../../../shared/base/errors.js';
import type { FetchOptions } from '../../../shared/models/fetching.js';
import { byteCharacters, END_OF_TEXT } from './byte-pairs.js';
import { type ModelFiles, parseModelJson } from './source.js';
import { addedTokenSplitter } from './tokenizer-added.js';
import { type Decoding, decodingOf } from './tokenizer-decoding.js';
import { type Definition, type ResolvedTokenizer, resolveTokenizer } from './tokenizer-definition.js';
import { readTokenizerFiles, type TokenizerFiles } from './tokenizer-files.js';
import { type BytePairModel, bytePairModel, bytePairModelSchema, type WordModel } from './tokenizer-merges.js';
import { type CompilePattern, WORD_START, wordSplitter } from './tokenizer-words.js';

export interface Tokenizer extends Decoding {
  /** Adds no special tokens. Its memory grows with the text, so `data/tokenize.ts` feeds a long one in pieces. */
  encode(text: string): number[];
  endOfText: number;
  /** What the model expects before a text, if anything. */
  startOfText: number | undefined;
  /** Every token that the model's files say ends a generated text. */
  endTokens: number[];
  /** The text of `bos_token`, `eos_token` and the like. */
  namedTokens: Record<string, string | undefined>;
}

/** What is used of the library's tokenizer. Its own declarations do not resolve under Node's module rules. */
interface LibraryTokenizer {
  normalizer: { normalize(text: string): string } | null;
  pre_tokenizer: { pattern: RegExp };
  model: ((words: string[]) => string[]) & { tokens_to_ids: Map<string, number>; unk_token_id?: number };
  post_processor: ((tokens: string[], pair: null, addsSpecial: boolean) => { tokens: string[] }) | null;
}

interface Parts extends Pick<LibraryTokenizer, 'normalizer' | 'post_processor'> {
  model: WordModel;
  compile: CompilePattern;
}

const REMEMBERED = { words: 30_000, wordCharacters: 48 };
const id = z.int().min(0);
const bytePairsOf = ({ model }: Definition): BytePairModel | undefined =>
  'merges' in model ? bytePairModelSchema.parse(model) : undefined;
const endSchema = z.object({ eos_token_id: z.union([id, z.array(id)]).nullish() });

/**
 * A SentencePiece-style vocabulary merges a whole text as one word, which is slow. No merge joins a character to a
 * following `▁` unless some token has the two side by side, so the text may be cut there with the same result.
 */
function harmlessCuts(model: BytePairModel | undefined): RegExp | undefined {
  if (!model || model.ignore_merges || model.end_of_word_suffix || model.continuing_subword_prefix) return;
  const joined = new Set<string>();
  for (const token of Object.keys(model.vocab)) {
    for (let at = token.indexOf(WORD_START, 1); at > 0; at = token.indexOf(WORD_START, at + 1))
      joined.add(
        `\\u${token
          .charCodeAt(at - 1)
          .toString(16)
          .padStart(4, '0')}`,
      );
  }
  return WORD_START in model.vocab ? new RegExp(`(?<![${[...joined].join('')}])(?=${WORD_START})`) : undefined;
}

/** Most words recur, so their tokens are remembered. */
function wordEncoder(model: WordModel, spell: (word: string) => string): (word: string) => number[] {
  const remembered = new Map<string, number[]>();
  return (word) => {
    const known = remembered.get(word);
    if (known) return known;
    // A copy, since a slice would keep the whole text that it is part of in memory.
    const copy = Array.from(word).join('');
    const ids = model.encode(spell(copy));
    if (remembered.size >= REMEMBERED.words) remembered.clear();
    if (word.length <= REMEMBERED.wordCharacters) remembered.set(copy, ids);
    return ids;
  };
}

function encoder(definition: Definition, parts: Parts): (text: string) => number[] {
  const normalize = (text: string): string => parts.normalizer?.normalize(text) ?? text;
  const addedTokens = (isNormalized: boolean): ReturnType<typeof addedTokenSplitter> => {
    const tokens = definition.added_tokens.filter(
      ({ normalized, special }) => (normalized ?? !special) === isNormalized,
    );
    return addedTokenSplitter(
      new Map(tokens.map((token) => [isNormalized ? normalize(token.content) : token.content, token])),
    );
  };
  const splitRaw = addedTokens(false);
  const splitNormalized = addedTokens(true);
  const alphabet = byteCharacters();
  const utf8 = new TextEncoder();
  const spellInBytes = (word: string): string => Array.from(utf8.encode(word), (byte) => alphabet[byte]).join('');
  const { split, isByteLevel } = wordSplitter(definition.pre_tokenizer, parts.compile, spellInBytes);
  const cuts = isByteLevel ? undefined : harmlessCuts(bytePairsOf(definition));
  const encodeWord = wordEncoder(parts.model, isByteLevel ? spellInBytes : (word) => word);

  return (text) => {
    const ids: number[] = [];
    const sections = splitRaw(text).flatMap((raw) => (typeof raw === 'number' ? raw : splitNormalized(normalize(raw))));
    for (const [index, section] of sections.entries()) {
      if (typeof section === 'number') {
        ids.push(section);
        continue;
      }
      const words = split(section, index === 0);
      for (const word of cuts ? words.flatMap((whole) => whole.split(cuts)) : words)
        for (const token of encodeWord(word)) ids.push(token);
    }
    return ids;
  };
}

function startAndEnd(
  { definition, startToken, namedTokens }: ResolvedTokenizer,
  parts: Parts,
  files: TokenizerFiles,
): Omit<Tokenizer, 'encode' | keyof Decoding> {
  const idOf = (token: string | undefined): number | undefined =>
    definition.added_tokens.find(({ content }) => content === token)?.id ??
    (token ? parts.model.idOf(token) : undefined);
  const endsIn = (config: unknown): number[] => [endSchema.safeParse(config).data?.eos_token_id ?? []].flat();
  const stated = endsIn(files.config);
  // Beside a tokenizer that was trained anew, `config.json` often keeps a default, which is then an ordinary word.
  const isAdded = (token: number): boolean => definition.added_tokens.some((added) => added.id === token);
  const special = stated.filter(isAdded);
  const endOfText = [...special, idOf(namedTokens.eos_token), ...stated, idOf(END_OF_TEXT), idOf('</s>')].find(
    (token) => token !== undefined && token < files.vocabulary,
  );
  if (endOfText === undefined)
    throw new InputError(
      `The model ${files.model} has no token that ends a text. Set eos_token_id in its config.json.`,
    );
  const placeholder = '\u0000';
  const [first] = parts.post_processor?.([placeholder], null, true).tokens ?? [placeholder];
  const generation = files.files['generation_config.json'];
  const whenGenerating =
    generation && parseModelJson(generation, z.unknown(), `generation_config.json of ${files.model}`);
  const endTokens = [...new Set([endOfText, ...special, ...endsIn(whenGenerating).filter(isAdded)])];
  return { endOfText, startOfText: idOf(first === placeholder ? startToken : first), endTokens, namedTokens };
}

/** The library normalises, translates the reference's regular expressions, and runs the models other than byte pairs. */
async function partsOf(definition: Definition): Promise<Parts> {
  const library = await import('@huggingface/tokenizers');
  const empty = { model: { type: 'BPE', vocab: {}, merges: [] }, added_tokens: [], pre_tokenizer: null, decoder: null };
  const build = (stages: object): LibraryTokenizer =>
    new library.Tokenizer({ ...empty, normalizer: null, post_processor: null, ...stages }, {});
  const compile: CompilePattern = (pattern) =>
    build({ pre_tokenizer: { type: 'Split', pattern, invert: true } }).pre_tokenizer.pattern;
  const { normalizer, post_processor } = build({
    normalizer: definition.normalizer,
    post_processor: definition.post_processor,
  });
  const bytePairs = bytePairsOf(definition);
  if (bytePairs) return { normalizer, post_processor, compile, model: bytePairModel(bytePairs) };
  const other = build({ model: definition.model }).model;
  const idOf: WordModel['idOf'] = (token) => other.tokens_to_ids.get(token);
  const encode: WordModel['encode'] = (word) =>
    other([word]).flatMap((token) => idOf(token) ?? other.unk_token_id ?? []);
  return { normalizer, post_processor, compile, model: { idOf, encode } };
}

export async function buildTokenizer(files: TokenizerFiles): Promise<Tokenizer> {
  const resolved = resolveTokenizer(files);
  let parts: Parts;
  let encodeAny: Tokenizer['encode'];
  try {
    parts = await partsOf(resolved.definition);
    encodeAny = encoder(resolved.definition, parts);
  } catch (error) {
    throw new InputError(
      `Cannot load the tokenizer of ${files.model}: ${messageOf(error)}. Save it again with transformers.`,
    );
  }
  const { model, vocabulary } = files;
  const encode = (text: string): number[] => {
    const ids = encodeAny(text);
    if (ids.some((token) => token >= vocabulary))
      throw new InputError(
        `The tokenizer of ${model} gives tokens outside the model's vocabulary of ${vocabulary}. Use the tokenizer that came with the weights.`,
      );
    return ids;
  };
  const decoding = decodingOf(resolved.definition, (text) => parts.normalizer?.normalize(text) ?? text);
  return { encode, ...decoding, ...startAndEnd(resolved, parts, files) };
}

export async function loadTokenizer(model: ModelFiles, options?: FetchOptions): Promise<Tokenizer> {
  return buildTokenizer(await readTokenizerFiles(model, options));
}
