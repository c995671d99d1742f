// Where the assistant's turns lie in a rendered conversation. Few templates say so, and comparing the renderings of a
// conversation's beginnings fails for those that write the last turn differently. So the conversation is rendered
// once more with a mark at each end of every message, and each answer is widened to what opens and closes a turn.
import type { ChatMessage, ChatTemplate, Conversation } from './chat-template.js';

/** Characters `from` up to `to`. */
export interface Span {
  from: number;
  to: number;
}

/** What a template writes around an answer. */
export interface TurnEdges {
  /** The end of a prompt: the model writes what follows it. */
  opening: string;
  closing: string;
}

export interface RenderedConversation {
  text: string;
  /** Each assistant's turn in order, with its closing. Undefined for one that the template does not write. */
  answers: (Span | undefined)[];
  /** How many messages the template does not write. */
  unwritten: number;
}

// Unicode keeps these code points for a program's own use.
const START = '\ufdd0';
const END = '\ufdd1';
const MARK = /([\ufdd0\ufdd1])(\d*)\ufdd2/g;
const mark = (kind: string, message: number | '' = ''): string => `${kind}${message}\ufdd2`;

function commonStart(a: string, b: string): string {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length++;
  return a.slice(0, length);
}

/** Learnt from a conversation of four turns. */
export function turnEdgesOf({ render }: ChatTemplate, variables?: Conversation['variables']): TurnEdges {
  const messages = ['user', 'assistant', 'user', 'assistant'].map((role, at) => ({ role, content: `${START}${at}` }));
  const after = (at: number, count: number, asksForAnswer = false): string =>
    render({ messages: messages.slice(0, count), variables }, asksForAnswer)
      .split(messages[at].content)[1]
      ?.split(START)[0] ?? '';
  const beforeAnswer = commonStart(after(0, 1, true), after(0, 4));
  // Without the end of the user's turn, since a tool's result may end otherwise.
  const opening = beforeAnswer.slice(commonStart(beforeAnswer, after(0, 1)).length) || beforeAnswer;
  return { opening, closing: commonStart(after(3, 4), after(1, 4)) };
}

/** The marks go inside any white space, which a template may trim. */
function withMarks(message: ChatMessage, index: number): ChatMessage {
  const { content } = message;
  const body = content.trim();
  if (body === '') return message;
  const from = content.length - content.trimStart().length;
  const marked = mark(START, index) + body + mark(END, index);
  return { ...message, content: content.slice(0, from) + marked + content.slice(from + body.length) };
}

/** Where each mark falls in `text`. Undefined if the marks changed what the template writes. */
function placesOf(marked: string, text: string): { isStart: boolean; message: number; at: number }[] | undefined {
  if (marked.replace(MARK, '') !== text) return undefined;
  let removed = 0;
  return Array.from(marked.matchAll(MARK), ({ 0: whole, 1: kind, 2: message, index }) => {
    removed += whole.length;
    return { isStart: kind === START, message: Number(message), at: index + whole.length - removed };
  });
}

function generatedSpans(template: ChatTemplate, conversation: Conversation, text: string): Span[] | undefined {
  const marked = template.renderGenerated(conversation, [mark(START), mark(END)]);
  const places = marked === undefined ? undefined : placesOf(marked, text);
  return places?.flatMap(({ isStart, at }, index) => (isStart ? { from: at, to: places[index + 1]?.at ?? at } : []));
}

function answersIn(
  text: string,
  messages: ChatMessage[],
  contents: Partial<Span>[],
  edges: TurnEdges,
): (Span | undefined)[] {
  // A template may move the system's message to any turn.
  const inOrder = messages.flatMap(({ role }, index) => (role === 'system' ? [] : { role, ...contents[index] }));
  const nextContent: number[] = [];
  for (let index = inOrder.length - 1, next = text.length; index >= 0; next = inOrder[index--].from ?? next)
    nextContent[index] = next;
  const endOf = (edge: string, from: number, to: number): number | undefined => {
    const at = text.slice(from, to).indexOf(edge);
    return at < 0 ? undefined : from + at + edge.length;
  };
  const answers: (Span | undefined)[] = [];
  let reached = 0;
  for (const [index, { role, ...content }] of inOrder.entries()) {
    if (role !== 'assistant') {
      reached = Math.max(reached, content.to ?? 0);
      continue;
    }
    const limit = nextContent[index];
    const from = endOf(edges.opening, reached, content.from ?? limit) ?? content.from;
    const isLast = index === inOrder.length - 1;
    const to = isLast ? text.length : (endOf(edges.closing, content.to ?? from ?? limit, limit) ?? content.to);
    answers.push(from === undefined || to === undefined ? undefined : { from, to });
    reached = to ?? reached;
  }
  return answers;
}

export function renderWithAnswers(
  template: ChatTemplate,
  edges: TurnEdges,
  conversation: Conversation,
): RenderedConversation {
  const { messages } = conversation;
  const text = template.render(conversation);
  const places = placesOf(template.render({ ...conversation, messages: messages.map(withMarks) }), text);
  const contents = messages.map((): Partial<Span> => ({}));
  for (const { isStart, message, at } of places ?? []) contents[message][isStart ? 'from' : 'to'] = at;
  const isUnwritten = ({ content }: ChatMessage, index: number): boolean =>
    content.trim() !== '' && contents[index].from === undefined && contents[index].to === undefined;
  return {
    text,
    answers: generatedSpans(template, conversation, text) ?? answersIn(text, messages, contents, edges),
    unwritten: places ? messages.filter(isUnwritten).length : 0,
  };
}
