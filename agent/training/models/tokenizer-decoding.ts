// From tokens back to text. A token stands for bytes, and a character's bytes may lie in several tokens.
import { z } from 'zod';
import { byteCharacters } from './byte-pairs.js';
import type { Definition } from './tokenizer-definition.js';
import { WORD_START } from './tokenizer-words.js';

export interface DecodeOptions {
  /** Special tokens, such as the end of a turn, are left out unless this is set. */
  keepsSpecial?: boolean;
  /** The tokens follow other text, so a space before the first word is kept. */
  continues?: boolean;
}

export interface TokenDecoder {
  /** The whole characters that this token completes, which may be none. */
  push(id: number): string;
  /** At the end: U+FFFD if a character was left unfinished. */
  flush(): string;
}

export interface Decoding {
  decode(ids: Iterable<number>, options?: DecodeOptions): string;
  decoder(options?: DecodeOptions): TokenDecoder;
}

const stepSchema = z.object({
  type: z.string(),
  prepend_scheme: z.string().nullish(),
  add_prefix_space: z.boolean().nullish(),
  start: z.number().nullish(),
  prefix: z.string().nullish(),
  suffix: z.string().nullish(),
  decoders: z.array(z.unknown()).nullish(),
});
type Step = z.infer<typeof stepSchema>;

const BYTE_TOKEN = /^<0x([\dA-F]{2})>$/;
const utf8 = new TextEncoder();

function stepsIn(decoder: unknown): Step[] {
  const step = stepSchema.safeParse(decoder).data;
  return step?.decoders?.flatMap(stepsIn) ?? (step ? [step] : []);
}

function tokensById({ model: { vocab } }: Definition): string[] {
  if (Array.isArray(vocab)) return vocab.map((entry) => String(entry?.[0]));
  const tokens: string[] = [];
  for (const [token, id] of Object.entries(vocab ?? {})) tokens[Number(id)] = token;
  return tokens;
}

function spelling(steps: Step[], { pre_tokenizer }: Definition): (token: string) => Uint8Array {
  const stepOf = (type: string): Step | undefined => steps.find((step) => step.type === type);
  if (JSON.stringify(steps.length > 0 ? steps : pre_tokenizer).includes('"ByteLevel"')) {
    const bytes = new Map(byteCharacters().map((character, byte) => [character, byte]));
    return (token) => Uint8Array.from([...token].flatMap((each) => bytes.get(each) ?? [...utf8.encode(each)]));
  }
  const prefix = stepOf('WordPiece')?.prefix;
  if (prefix) return (token) => utf8.encode(token.startsWith(prefix) ? token.slice(prefix.length) : ` ${token}`);
  const space = stepOf('BPEDecoder')?.suffix ?? WORD_START;
  return (token) => {
    const byte = BYTE_TOKEN.exec(token)?.[1];
    return byte ? Uint8Array.of(Number.parseInt(byte, 16)) : utf8.encode(token.replaceAll(space, ' '));
  };
}

/** Such a tokenizer puts a space before the first word when it encodes. */
const dropsFirstSpace = ({ type, start, prepend_scheme, add_prefix_space }: Step): boolean =>
  type === 'WordPiece' ||
  (type === 'Strip' && Boolean(start)) ||
  (type === 'Metaspace' && prepend_scheme !== 'never' && add_prefix_space !== false);

export function decodingOf(definition: Definition, normalize: (text: string) => string): Decoding {
  const steps = stepsIn(definition.decoder);
  const spell = spelling(steps, definition);
  const added = new Map(definition.added_tokens.map((token) => [token.id, token]));
  let vocabulary: string[] | undefined;
  const bytesOf = (id: number, keepsSpecial: boolean): Uint8Array => {
    const token = added.get(id);
    if (token?.special && !keepsSpecial) return new Uint8Array();
    if (token) {
      // It stands for its normalised text, which may begin with a space.
      const found = (token.normalized ?? !token.special) ? normalize(token.content) : token.content;
      return found === token.content ? utf8.encode(found) : spell(found);
    }
    vocabulary ??= tokensById(definition);
    // A model may have more rows than its tokenizer has tokens.
    return vocabulary[id] === undefined ? new Uint8Array() : spell(vocabulary[id]);
  };
  const decoder = ({ keepsSpecial = false, continues = false }: DecodeOptions = {}): TokenDecoder => {
    const characters = new TextDecoder('utf-8', { ignoreBOM: true });
    let dropsSpace = !continues && steps.some(dropsFirstSpace);
    return {
      push(id) {
        const text = characters.decode(bytesOf(id, keepsSpecial), { stream: true });
        if (!dropsSpace || text === '') return text;
        dropsSpace = false;
        return text.replace(/^ /, '');
      },
      flush: () => characters.decode(),
    };
  };
  const decode: Decoding['decode'] = (ids, options) => {
    const { push, flush } = decoder(options);
    return Array.from(ids, (id) => push(id)).join('') + flush();
  };
  return { decode, decoder };
}
