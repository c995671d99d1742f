// From a model's tokenizer files to the pipeline that `AutoTokenizer` of transformers 5 makes of them.
import { z } from 'zod';
import { decodeText } from '../../../shared/base/text.js';
import type { ModelFile } from '../../../shared/models/file-names.js';
import { bytePairTokenizer, END_OF_TEXT } from './byte-pairs.js';
import { parseModelJson } from './source.js';
import type { TokenizerFiles } from './tokenizer-files.js';
import { type PreTokenizerStep, preTokenizerSchema, WORD_START } from './tokenizer-words.js';

const id = z.int().min(0);
const flag = z.boolean().default(false);
const tokenSchema = z.object({
  content: z.string(),
  single_word: flag,
  lstrip: flag,
  rstrip: flag,
  special: flag,
  normalized: z.boolean().optional(),
});
export type AddedToken = z.infer<typeof tokenSchema> & { id: number };

const definitionSchema = z.looseObject({
  added_tokens: z.array(tokenSchema.extend({ id })).default([]),
  normalizer: z.unknown().default(null),
  pre_tokenizer: preTokenizerSchema.nullable().default(null),
  post_processor: z.unknown().default(null),
  decoder: z.unknown().default(null),
  // The rest is checked where it is used. Copying a large vocabulary here would double its memory.
  model: z.looseObject({ type: z.string().optional(), vocab: z.unknown() }),
});
export type Definition = z.infer<typeof definitionSchema>;

const settingsSchema = z.looseObject({
  tokenizer_class: z.string().nullish(),
  added_tokens_decoder: z.record(z.string().regex(/^\d+$/), tokenSchema).optional(),
  add_prefix_space: z.boolean().nullish(),
  add_bos_token: z.boolean().nullish(),
  legacy: z.boolean().nullish(),
});
type Settings = z.infer<typeof settingsSchema>;

const configSchema = z.looseObject({ model_type: z.string(), tokenizer_class: z.string().nullish() });

interface TokenizerClass {
  /** The tokens that it names unless the settings name others. */
  named: Record<string, string>;
  pipeline(settings: Settings): { normalizer: unknown; steps: PreTokenizerStep[]; fallsBackToBytes: boolean };
}

const QWEN_WORDS = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+`;

/** These classes keep only the vocabulary, the merges and the post-processor of `tokenizer.json`. */
const CLASSES: Record<string, TokenizerClass> = {
  GPT2Tokenizer: {
    named: { bos_token: END_OF_TEXT, eos_token: END_OF_TEXT, unk_token: END_OF_TEXT },
    pipeline: ({ add_prefix_space }) => ({
      normalizer: null,
      steps: [{ type: 'ByteLevel', add_prefix_space: add_prefix_space ?? false }],
      fallsBackToBytes: false,
    }),
  },
  Qwen2Tokenizer: {
    named: { eos_token: END_OF_TEXT, unk_token: END_OF_TEXT, pad_token: END_OF_TEXT },
    pipeline: ({ add_prefix_space }) => ({
      normalizer: { type: 'NFC' },
      steps: [
        { type: 'Split', pattern: { Regex: QWEN_WORDS }, behavior: 'Isolated' },
        { type: 'ByteLevel', add_prefix_space: add_prefix_space ?? false, use_regex: false },
      ],
      fallsBackToBytes: false,
    }),
  },
  LlamaTokenizer: {
    named: { bos_token: '<s>', eos_token: '</s>', unk_token: '<unk>' },
    pipeline({ add_prefix_space, legacy }) {
      const scheme = legacy ? 'always' : 'first';
      const step = { type: 'Metaspace', prepend_scheme: add_prefix_space === false ? 'never' : scheme, split: false };
      return { normalizer: null, steps: [step], fallsBackToBytes: true };
    },
  },
  GemmaTokenizer: {
    named: { bos_token: '<bos>', eos_token: '<eos>', unk_token: '<unk>', pad_token: '<pad>', mask_token: '<mask>' },
    pipeline: () => ({
      normalizer: { type: 'Replace', pattern: { String: ' ' }, content: WORD_START },
      steps: [],
      fallsBackToBytes: true,
    }),
  },
};

const USUAL_CLASS: Record<string, string> = {
  gpt2: 'GPT2Tokenizer',
  qwen2: 'Qwen2Tokenizer',
  qwen3: 'Qwen2Tokenizer',
  gemma3_text: 'GemmaTokenizer',
};

/** Undefined takes `tokenizer.json` as it stands. */
function classOf(definition: Definition, settings: Settings, config: unknown): TokenizerClass | undefined {
  const { model_type: type, tokenizer_class: inConfig } = configSchema.parse(config);
  // Many models of type qwen2 name a wrong class, so transformers does not ask them.
  const stated = type === 'qwen2' ? undefined : (settings.tokenizer_class ?? inConfig);
  const name = stated?.replace(/Fast$/, '') ?? USUAL_CLASS[type];
  const stages = JSON.stringify([definition.pre_tokenizer, definition.post_processor, definition.decoder]);
  const isMislabelled = name === 'LlamaTokenizer' && stages.includes('"ByteLevel"');
  const isBytePairs = 'merges' in definition.model;
  return isBytePairs && !isMislabelled && Object.hasOwn(CLASSES, name) ? CLASSES[name] : undefined;
}

function withPipelineOf({ pipeline }: TokenizerClass, definition: Definition, settings: Settings): Definition {
  const { normalizer, steps, fallsBackToBytes } = pipeline(settings);
  const { vocab, merges } = definition.model;
  const unknowns = fallsBackToBytes && { byte_fallback: true, fuse_unk: true, unk_token: '<unk>' };
  const model = { type: 'BPE', vocab, merges, ...unknowns };
  const decoder = steps.at(-1) ?? { type: 'Metaspace', prepend_scheme: 'never' };
  return { ...definition, normalizer, pre_tokenizer: { type: 'Sequence', pretokenizers: steps }, model, decoder };
}

const namedTokenSchema = z.union([z.string().transform((content) => tokenSchema.parse({ content })), tokenSchema]);
type NamedToken = z.infer<typeof tokenSchema>;

/** Every token that the settings name, such as `eos_token`, and those that they list as special. */
function specialTokensIn(settings: Record<string, unknown>): NamedToken[] {
  return Object.entries(settings)
    .flatMap(([key, value]) => {
      if (key.endsWith('_token')) return [value];
      return /^(additional|extra)_special_tokens$/.test(key) ? Object.values(value ?? []) : [];
    })
    .flatMap((value) => namedTokenSchema.safeParse(value).data ?? []);
}

function idInVocabulary({ model: { vocab } }: Definition, content: string): number | undefined {
  if (Array.isArray(vocab)) return id.safeParse(vocab.findIndex((entry) => entry?.[0] === content)).data;
  return id.safeParse(Object.getOwnPropertyDescriptor(vocab ?? {}, content)?.value).data;
}

export interface ResolvedTokenizer {
  definition: Definition;
  /** The tokens that the settings name, such as `eos_token`. */
  namedTokens: Record<string, string | undefined>;
  /** The token that the settings put before a text, where no `tokenizer.json` has a say. */
  startToken: string | undefined;
}

export function resolveTokenizer({ model, config, files }: TokenizerFiles): ResolvedTokenizer {
  const parse = <Schema extends z.ZodType>(name: ModelFile, schema: Schema): z.output<Schema> | undefined =>
    files[name] && parseModelJson(files[name], schema, `Cannot load the tokenizer of ${model}: ${name}`);
  const fromOlderFiles = (): Definition => {
    const lines = decodeText(files['merges.txt'] ?? new Uint8Array(), `merges.txt of ${model}`).split('\n');
    const merges = lines.filter((line) => line !== '' && !line.startsWith('#version'));
    return definitionSchema.parse(bytePairTokenizer(parse('vocab.json', z.record(z.string(), id)) ?? {}, merges));
  };
  const saved = parse('tokenizer.json', definitionSchema) ?? fromOlderFiles();
  const stated = parse('tokenizer_config.json', settingsSchema) ?? {};
  const kind = classOf(saved, stated, config);
  // The two older files count only where the settings do not list the added tokens.
  const isOlder = stated.added_tokens_decoder === undefined;
  const olderNames = isOlder ? parse('special_tokens_map.json', z.looseObject({})) : undefined;
  const olderTokens = isOlder ? parse('added_tokens.json', z.record(z.string(), id)) : undefined;
  const settings: Settings = { ...kind?.named, ...stated, ...olderNames };

  const special = specialTokensIn(settings);
  const added = new Map<string, AddedToken>();
  for (const [content, index] of Object.entries(olderTokens ?? {})) {
    const isSpecial = special.some((token) => token.content === content);
    added.set(content, { ...tokenSchema.parse({ content, special: isSpecial }), id: index });
  }
  if (isOlder || !kind) for (const token of saved.added_tokens) added.set(token.content, token);
  for (const [index, token] of Object.entries(stated.added_tokens_decoder ?? {}))
    added.set(token.content, { ...token, id: Number(index) });
  for (const token of special) {
    // transformers would give an unknown one a new id, which the model has no row for.
    const index = added.has(token.content) ? undefined : idInVocabulary(saved, token.content);
    if (index !== undefined) added.set(token.content, { ...token, special: true, id: index });
  }

  const contentOf = (key: string): string | undefined => namedTokenSchema.safeParse(settings[key]).data?.content;
  const names = Object.keys(settings).filter((key) => key.endsWith('_token') && contentOf(key) !== undefined);
  return {
    definition: { ...(kind ? withPipelineOf(kind, saved, settings) : saved), added_tokens: [...added.values()] },
    namedTokens: Object.fromEntries(names.map((key) => [key, contentOf(key)])),
    startToken: settings.add_bos_token && !files['tokenizer.json'] ? contentOf('bos_token') : undefined,
  };
}
