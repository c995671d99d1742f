// Prints a model's answers, once or as a conversation on a terminal.
import { createInterface } from 'node:readline';
import type { Adapter } from '../agent/training/engine.js';
import type { WriteRequest, Writer, Written } from '../agent/training/generation/writer.js';
import type { ChatMessage } from '../agent/training/models/chat.js';
import { InputError } from '../shared/base/errors.js';
import { formatCount } from '../shared/base/units.js';
import { note } from './notes.js';

/** One of the models that answer. */
export interface Speaker {
  /** Printed above its answer, when there is more than one. */
  title?: string;
  adapter?: Adapter;
}

export interface Talk extends Required<Pick<WriteRequest, 'isChat' | 'maxTokens' | 'sampling'>> {
  writer: Writer;
  speakers: Speaker[];
  system?: string;
}

/** A model's text must not be able to drive the terminal. A pipe gets it exactly. */
const show = (text: string): void =>
  void process.stdout.write(process.stdout.isTTY ? text.replace(/[^\P{Cc}\n\t]/gu, ' ') : text);

export function promptOf({ isChat, system }: Talk, text: string, earlier: ChatMessage[] = []): WriteRequest['prompt'] {
  if (!isChat) return text;
  const rules = system === undefined ? [] : [{ role: 'system', content: system }];
  return [...rules, ...earlier, { role: 'user', content: text }];
}

export async function printAnswer(
  { writer, isChat, maxTokens, sampling }: Talk,
  { title, adapter }: Speaker,
  prompt: WriteRequest['prompt'],
  signal?: AbortSignal,
): Promise<Written> {
  if (title) console.log(`${title}:`);
  const written = await writer.write({ prompt, isChat, adapter, maxTokens, sampling, onText: show, signal });
  show('\n');
  const tokens = formatCount(written.tokens, 'token');
  if (written.ending === 'maxTokens') note(`(Stopped after ${tokens}. --max-tokens allows more.)`);
  if (written.ending === 'context') note(`(Stopped after ${tokens}, at the longest text that the model takes.)`);
  return written;
}

/** Drops the oldest turns, until there is room for an answer. */
function fittedPrompt(talk: Talk, text: string, earlier: ChatMessage[]): WriteRequest['prompt'] {
  for (let dropped = 0; ; dropped++) {
    const prompt = promptOf(talk, text, earlier);
    if (typeof prompt === 'string' || earlier.length === 0 || talk.writer.roomAfter(prompt) >= talk.maxTokens) {
      if (dropped > 0) note(`(Forgot the oldest ${formatCount(dropped, 'turn')}, to make room.)`);
      return prompt;
    }
    earlier.splice(0, 2);
  }
}

/** Each speaker remembers its own answers. Resolves when the input ends. */
export async function converse(talk: Talk): Promise<void> {
  const terminal = createInterface({ input: process.stdin, output: process.stdout, prompt: '> ' });
  let histories = talk.speakers.map((): ChatMessage[] => []);
  let answering: AbortController | undefined;
  let isOpen = true;
  terminal.on('close', () => {
    isOpen = false;
  });
  terminal.on('SIGINT', () => (answering ? answering.abort() : terminal.close()));

  const answer = async (text: string, signal: AbortSignal): Promise<void> => {
    for (const [index, speaker] of talk.speakers.entries()) {
      const earlier = histories[index];
      const written = await printAnswer(talk, speaker, fittedPrompt(talk, text, earlier), signal);
      earlier.push({ role: 'user', content: text }, { role: 'assistant', content: written.text });
      show('\n');
    }
  };
  const start = talk.isChat
    ? 'Type a message. /clear forgets the conversation,'
    : 'Type a text, and the model continues it.';
  note(`${start} Ctrl-C stops an answer, and Ctrl-D ends.`);
  terminal.prompt();
  for await (const line of terminal) {
    if (['/exit', '/quit'].includes(line.trim())) break;
    answering = new AbortController();
    try {
      if (line.trim() === '/clear') histories = histories.map(() => []);
      else if (line.trim() !== '') await answer(line, answering.signal);
    } catch (error) {
      if (answering.signal.aborted) show('\n');
      else if (error instanceof InputError) note(error.message);
      else throw error;
    }
    answering = undefined;
    if (isOpen) terminal.prompt();
  }
  terminal.close();
  show('\n');
}
