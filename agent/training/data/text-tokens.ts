// A long text is encoded in pieces, with the tokens that it would get as a whole.
import type { Tokenizer } from '../models/tokenizer.js';

/** A whole text, or the fragments of one that may be too long to hold, which must be read before the next text. */
export type Text = string | AsyncIterable<string>;

type Encode = Tokenizer['encode'];

const PIECE_CHARACTERS = 16_384;
/** More than any token is long. */
const CONTEXT_CHARACTERS = 128;
const CUTS_TRIED = 24;
/** Past this, a piece in which no cut was found is cut anyway, so that memory stays bounded. */
const LONGEST_PIECES = 16;

/** Where a text is cut, and the text before that place, with which the next piece is encoded and which it then drops. */
interface Cut {
  at: number;
  context: string;
  contextTokens: number;
}

const startsWith = (ids: number[], first: number[]): boolean => first.every((id, index) => id === ids[index]);
const splitsPair = (text: string, at: number): boolean => /[\udc00-\udfff]/.test(text[at] ?? '');

function cutAt(text: string, at: number, contextCharacters: number, encode: Encode): Cut | undefined {
  const from = Math.max(0, at - contextCharacters);
  const context = text.slice(splitsPair(text, from) ? from + 1 : from, at);
  const ids = encode(context);
  const isClean = startsWith(encode(context + text.slice(at, at + CONTEXT_CHARACTERS)), ids);
  return isClean ? { at, context, contextTokens: ids.length } : undefined;
}

function* latestPlaces(text: string, from: number, to: number, isPlace: (at: number) => boolean): Generator<number> {
  for (let at = to, found = 0; at > from && found < CUTS_TRIED; at--)
    if (isPlace(at) && !splitsPair(text, at)) {
      found++;
      yield at;
    }
}

/** A place that no token spans, found by trying, since tokenizers differ in what they join. */
function findCut(text: string, from: number, to: number, encode: Encode): Cut | undefined {
  const isBetweenWords = (at: number): boolean => text[at] === ' ' && /^\S \S$/.test(text.slice(at - 1, at + 2));
  for (const at of latestPlaces(text, from, to, isBetweenWords)) {
    const cut = cutAt(text, at, CONTEXT_CHARACTERS, encode);
    if (cut) return cut;
  }
  // Within a word, tokens can depend on where it began: digits may go in threes. So the whole piece is asked.
  const whole = encode(text.slice(0, to + CONTEXT_CHARACTERS));
  for (const at of latestPlaces(text, from, to, () => true)) {
    const cuts = [0, 1, 2, 3].flatMap((more) => cutAt(text, at, CONTEXT_CHARACTERS + more, encode) ?? []);
    const before = cuts.length > 0 ? encode(text.slice(0, at)) : [];
    const cut = cuts.find(({ context, contextTokens }) => {
      const after = encode(context + text.slice(at, to + CONTEXT_CHARACTERS)).slice(contextTokens);
      return startsWith(whole, before.concat(after));
    });
    if (cut) return cut;
  }
}

export async function* tokenPieces(
  text: Text,
  encode: Encode,
  pieceCharacters = PIECE_CHARACTERS,
): AsyncGenerator<number[]> {
  let last: Cut = { at: 0, context: '', contextTokens: 0 };
  let pending = '';
  let length = pieceCharacters;
  for await (const fragment of typeof text === 'string' ? [text] : text) {
    pending += fragment;
    while (pending.length > last.context.length + length + CONTEXT_CHARACTERS) {
      const to = last.context.length + length;
      let cut = findCut(pending, last.context.length, to, encode);
      if (!cut && length < LONGEST_PIECES * pieceCharacters) {
        length *= 4;
        continue;
      }
      cut ??= { at: splitsPair(pending, to) ? to - 1 : to, context: '', contextTokens: 0 };
      yield encode(pending.slice(0, cut.at)).slice(last.contextTokens);
      pending = pending.slice(cut.at - cut.context.length);
      last = cut;
      length = pieceCharacters;
    }
  }
  yield encode(pending).slice(last.contextTokens);
}
