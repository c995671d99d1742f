// Talking to a model in its own format. Nothing here needs Node.
import type { FetchOptions } from '../../../shared/models/fetching.js';
import { type RenderedConversation, renderWithAnswers, turnEdgesOf } from './chat-answers.js';
import { buildChatTemplate, type ChatMessage, type ChatTemplate, type Conversation } from './chat-template.js';
import type { ModelFiles } from './source.js';
import { buildTokenizer, type Tokenizer } from './tokenizer.js';
import { readTokenizerFiles, type TokenizerFiles } from './tokenizer-files.js';

export type { ChatMessage, Conversation } from './chat-template.js';

export interface Chat extends Pick<ChatTemplate, 'source' | 'template' | 'reads'> {
  tokenizer: Tokenizer;
  /** The tokens at which an answer ends. */
  endsOfTurn: number[];
  /** The tokens after which the model writes its answer. The template adds any start token itself. */
  prompt(messages: ChatMessage[]): number[];
  /** A whole conversation, as it is trained on. */
  render(conversation: Conversation): RenderedConversation;
}

export async function buildChat(files: TokenizerFiles, tokenizer: Tokenizer): Promise<Chat> {
  const template = await buildChatTemplate(files, tokenizer);
  const edges = turnEdgesOf(template);
  // A base model's files may not name the token that its template ends a turn with.
  const closingToken = tokenizer
    .encode(edges.closing)
    .filter((id) => tokenizer.decode([id], { continues: true }) === '');
  return {
    tokenizer,
    source: template.source,
    template: template.template,
    reads: template.reads,
    endsOfTurn: [...new Set([...tokenizer.endTokens, ...closingToken.slice(0, 1)])],
    prompt: (messages) => tokenizer.encode(template.render({ messages }, true)),
    render: (conversation) =>
      renderWithAnswers(
        template,
        conversation.variables ? turnEdgesOf(template, conversation.variables) : edges,
        conversation,
      ),
  };
}

export async function loadChat(model: ModelFiles, options?: FetchOptions): Promise<Chat> {
  const files = await readTokenizerFiles(model, options);
  return buildChat(files, await buildTokenizer(files));
}
