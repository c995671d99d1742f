// From a prompt to streamed text. Nothing here needs Node.
import { InputError } from '../../../shared/base/errors.js';
import { formatCount } from '../../../shared/base/units.js';
import type { FetchOptions } from '../../../shared/models/fetching.js';
import { type Adapter, type Engine, NO_ADAPTER } from '../engine.js';
import { type Chat, type ChatMessage, loadChat } from '../models/chat.js';
import type { Model } from '../models/source.js';
import { type Sampling, tokenChooser } from './sampling.js';

export const DEFAULT_MAX_TOKENS = 256;

export interface WriteRequest {
  /** Messages go through the chat template. A string is a user's message if `isChat`, and is otherwise continued. */
  prompt: string | ChatMessage[];
  /** Absent is whether the model has a chat template of its own. */
  isChat?: boolean;
  /** With every layer. Absent is the base model. */
  adapter?: Adapter;
  maxTokens?: number;
  sampling?: Sampling;
  /** Is given the text as it comes, in whole characters. */
  onText?(piece: string): void;
  signal?: AbortSignal;
}

export interface Written {
  text: string;
  promptTokens: number;
  /** Of the text, without the token that ended it. */
  tokens: number;
  /** `end` is the model's own, `maxTokens` the request's limit, and `context` the longest row that the model takes. */
  ending: 'end' | 'maxTokens' | 'context';
}

export class Writer {
  constructor(
    private readonly model: Pick<Model, 'name' | 'facts'>,
    private readonly engine: Engine,
    private readonly chat: Chat,
  ) {}

  get hasChatTemplate(): boolean {
    return this.chat.source === 'model';
  }

  /** How many tokens the model can still write after these messages. It may be negative. */
  roomAfter(messages: ChatMessage[]): number {
    return this.model.facts.maxTokens - this.chat.prompt(messages).length;
  }

  async write(request: WriteRequest): Promise<Written> {
    const { prompt, adapter = NO_ADAPTER, maxTokens = DEFAULT_MAX_TOKENS, sampling, onText, signal } = request;
    const { name, facts } = this.model;
    const { tokenizer, endsOfTurn } = this.chat;
    const isChat = typeof prompt !== 'string' || (request.isChat ?? this.hasChatTemplate);
    const ids = this.tokensOf(prompt, isChat);
    if (ids.length >= facts.maxTokens)
      throw new InputError(
        `The prompt has ${formatCount(ids.length, 'token')}, and ${name} takes ${facts.maxTokens} with its answer. Shorten it.`,
      );

    const written: Written = { text: '', promptTokens: ids.length, tokens: 0, ending: 'end' };
    const decoder = tokenizer.decoder({ continues: !isChat });
    // After a template's "Assistant:", as the plain one has it, the space is no part of the answer.
    const trimsStart = isChat && tokenizer.decode(ids.slice(-1)).endsWith(':');
    const add = (decoded: string): void => {
      const piece = trimsStart && written.text === '' ? decoded.trimStart() : decoded;
      written.text += piece;
      if (piece !== '') onText?.(piece);
    };
    const ends = isChat ? endsOfTurn : tokenizer.endTokens;
    const choose = tokenChooser(ids, sampling);
    const next = (logits: Float32Array): number | undefined => {
      signal?.throwIfAborted();
      const token = choose(logits);
      if (ends.includes(token)) return undefined;
      written.tokens++;
      add(decoder.push(token));
      if (written.tokens >= maxTokens) written.ending = 'maxTokens';
      else if (ids.length + written.tokens >= facts.maxTokens) written.ending = 'context';
      return written.ending === 'end' ? token : undefined;
    };
    await this.engine.generate(adapter, Int32Array.from(ids), next, signal);
    add(decoder.flush());
    return written;
  }

  /** Text is framed as training frames it. An empty one follows the end of another. */
  private tokensOf(prompt: WriteRequest['prompt'], isChat: boolean): number[] {
    if (typeof prompt !== 'string') return this.chat.prompt(prompt);
    if (isChat) return this.chat.prompt([{ role: 'user', content: prompt }]);
    const { startOfText, endOfText, encode } = this.chat.tokenizer;
    const ids = (startOfText === undefined ? [] : [startOfText]).concat(encode(prompt));
    return ids.length > 0 ? ids : [endOfText];
  }
}

/** `engine` must be the built-in one, opened on `model`. It loads the whole model at the first `write`. */
export async function openWriter(model: Model, engine: Engine, options?: FetchOptions): Promise<Writer> {
  return new Writer(model, engine, await loadChat(model, options));
}
