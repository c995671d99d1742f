// The tokens of a record that has a row to itself. Those that do not count towards the loss are given as `~id`.
import { InputError } from '../../../shared/base/errors.js';
import type { Chat } from '../models/chat.js';
import type { RenderedConversation, Span } from '../models/chat-answers.js';
import type { ChatMessage } from '../models/chat-template.js';
import type { Tokenizer } from '../models/tokenizer.js';
import type { ChatExample } from './forms.js';
import type { Notify } from './summary.js';
import type { Reading } from './token-run.js';

type Note = (notice: Parameters<Notify>[0], count?: number) => void;

const AS_WRITTEN = { keepsSpecial: true, continues: true };

/** How many of `ids`, from `first` on, lie wholly within the text that `others` spell. */
function tokensWithin(others: number[], ids: number[], first: number, { decode, decoder }: Tokenizer): number {
  const { push } = decoder(AS_WRITTEN);
  let characters = decode(others, AS_WRITTEN).length;
  let count = 0;
  while (characters > 0 && first + count < ids.length) {
    characters -= push(ids[first + count]).length;
    if (characters >= 0) count++;
  }
  return count;
}

/**
 * For places in the text, in rising order: how many of `ids` lie wholly before each. Each stretch is encoded again
 * after the one before it, since a tokenizer may treat the start of a text specially.
 */
function tokenCounter(text: string, ids: number[], tokenizer: Tokenizer): (place: number) => number {
  const { encode } = tokenizer;
  let contextFrom = 0;
  let from = 0;
  let tokens = 0;
  return (place) => {
    if (place >= text.length) return ids.length;
    if (place <= from) return tokens;
    const stretch = encode(text.slice(contextFrom, place)).slice(encode(text.slice(contextFrom, from)).length);
    const differsAt = stretch.findIndex((id, index) => id !== ids[tokens + index]);
    // What follows the place changed the last tokens before it.
    if (differsAt >= 0)
      return tokens + differsAt + tokensWithin(stretch.slice(differsAt), ids, tokens + differsAt, tokenizer);
    contextFrom = from;
    from = place;
    tokens += stretch.length;
    return tokens;
  };
}

/** The text is encoded whole, as it will be in use. A token that lies across the start of an answer counts. */
function countingOnly(answers: Span[], text: string, tokenizer: Tokenizer): number[] {
  const ids = tokenizer.encode(text);
  const tokensBefore = tokenCounter(text, ids, tokenizer);
  const marked = ids.map((id) => ~id);
  for (const { from, to } of answers)
    for (let at = tokensBefore(from), end = tokensBefore(to); at < end; at++) marked[at] = ids[at];
  return marked;
}

export function pairTokens(prompt: string, completion: string, tokenizer: Tokenizer): number[] {
  if (completion.trim() === '') return [];
  const { startOfText, endOfText } = tokenizer;
  const text = prompt + completion;
  const ids = countingOnly([{ from: prompt.length, to: text.length }], text, tokenizer);
  return [...(startOfText === undefined ? [] : [~startOfText]), ...ids, endOfText];
}

function withCallsAsText({ tool_calls: calls = [], ...message }: ChatMessage): ChatMessage {
  const written = calls.map((call) => `<tool_call>\n${JSON.stringify(call.function)}\n</tool_call>`);
  return { ...message, content: [message.content, ...written].filter(Boolean).join('\n') };
}

/** Results that follow each other become one turn, since such templates want the roles to alternate. */
function withResultsAsUser(messages: ChatMessage[]): ChatMessage[] {
  const changed: ChatMessage[] = [];
  for (const [index, message] of messages.entries()) {
    const content = `<tool_response>\n${message.content}\n</tool_response>`;
    if (message.role !== 'tool') changed.push(message);
    else if (messages[index - 1]?.role === 'tool') changed[changed.length - 1].content += `\n${content}`;
    else changed.push({ role: 'user', content });
  }
  return changed;
}

function render(chat: Chat, { turns, tools, variables }: ChatExample, note: Note): RenderedConversation {
  let messages = turns.map(({ message }) => message);
  const reads = (name: string): boolean => chat.reads(name, { messages, tools });
  if (tools && !reads('tools')) note('tools');
  const calls = messages.flatMap((message) => message.tool_calls ?? []).length;
  if (calls > 0 && !reads('tool_calls')) {
    note('callsAsText', calls);
    messages = messages.map(withCallsAsText);
  }
  const results = messages.filter(({ role }) => role === 'tool').length;
  try {
    return chat.render({ messages, tools, variables });
  } catch (error) {
    if (!(error instanceof InputError) || results === 0 || reads('tool_calls')) throw error;
    note('resultsAsUser', results);
    return chat.render({ messages: withResultsAsUser(messages), tools, variables });
  }
}

/** Some templates write it for the last answer only. */
const reasoningOf = ({ reasoning_content, content }: ChatMessage): string =>
  (reasoning_content ?? /^\s*<think>(.*?)<\/think>/s.exec(content)?.[1] ?? '').trim();

/** None if there is nothing to learn. */
export function chatTokens(example: ChatExample, chat: Chat, loss: Reading['loss'], note: Note): number[] {
  const answers = example.turns.filter(({ message }) => message.role === 'assistant');
  const hasAnswer = answers.some(
    ({ message, isLearnt }) => isLearnt && (message.content.trim() !== '' || message.tool_calls),
  );
  if (loss !== 'all' && !hasAnswer) return [];
  const { text, answers: spans, unwritten } = render(chat, example, note);
  note('unwritten', unwritten);
  if (example.turns.some(({ message }) => message.role === 'user' && message.content.trim() === '')) note('noQuestion');
  note(
    'otherParts',
    example.turns.reduce((count, { otherParts }) => count + otherParts, 0),
  );
  note('reasoning', answers.filter(({ message }) => !text.includes(reasoningOf(message))).length);
  if (loss === 'all') return chat.tokenizer.encode(text);
  const learnt = spans.flatMap((span, index) => (span && answers[index]?.isLearnt !== false ? span : []));
  return countingOnly(learnt, text, chat.tokenizer);
}
