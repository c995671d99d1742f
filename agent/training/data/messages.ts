// Messages as data sets spell them, brought to the form that chat templates read.
import { z } from 'zod';
import { InputError } from '../../../shared/base/errors.js';
import type { ChatMessage, ToolCall } from '../models/chat-template.js';
import { isRecord } from './data-file.js';

export interface Turn {
  message: ChatMessage;
  /** False for an answer that the data marks as not to be learnt. */
  isLearnt: boolean;
  /** Images, sounds and the like. */
  otherParts: number;
}

const ROLES: Record<string, string[]> = {
  system: ['system', 'developer'],
  user: ['user', 'human', 'prompter'],
  assistant: ['assistant', 'gpt', 'chatgpt', 'model', 'bot', 'ai', 'bard', 'bing', 'function_call', 'tool_call'],
  tool: ['tool', 'function', 'observation', 'function_response', 'tool_response', 'ipython'],
};
const ROLE_OF = new Map(Object.entries(ROLES).flatMap(([role, names]) => names.map((name) => [name, role])));
/** ShareGPT gives a call as a turn of its own, whose text is JSON. */
const CALL_ROLES = ['function_call', 'tool_call'];

// Parquet gives every message every field, with null where it had none.
const text = z.string().nullish();
const functionSchema = z.object({ name: z.string(), arguments: z.unknown().optional() });
const callSchema = z.union([z.object({ id: text, function: functionSchema }), functionSchema.extend({ id: text })]);
const partSchema = z.union([z.string(), z.looseObject({ type: text, text })]);
const contentSchema = z.union([z.string(), z.array(partSchema), z.number(), z.looseObject({})]).nullish();
const messageSchema = z.object({
  role: text,
  from: text,
  content: contentSchema,
  value: contentSchema,
  name: text,
  tool_calls: z.array(callSchema).nullish(),
  function_call: functionSchema.nullish(),
  tool_call_id: text,
  reasoning_content: text,
  reasoning: z.unknown().optional(),
  thinking: z.unknown().optional(),
  weight: z.union([z.number(), z.bigint()]).nullish(),
});

export const isMessage = (value: unknown): boolean =>
  isRecord(value) &&
  ('role' in value || 'from' in value) &&
  ['content', 'value', 'tool_calls', 'function_call'].some((field) => field in value);

/** Nested data is often kept as JSON in a string. Anything else is returned as it is. */
export function unpacked(value: unknown): unknown {
  if (typeof value !== 'string' || !/^\s*[[{]/.test(value)) return value;
  try {
    return JSON.parse(value);
  } catch {
    return value;
  }
}

/** Parquet's 64-bit integers arrive as BigInt, which no template can write. */
export const plainJson = (value: unknown): unknown =>
  JSON.parse(JSON.stringify(value ?? null, (_, each) => (typeof each === 'bigint' ? Number(each) : each)));

function toolCall(call: z.infer<typeof callSchema>): ToolCall {
  const { name, arguments: given } = 'function' in call ? call.function : call;
  const called = { name, arguments: plainJson(unpacked(given ?? {})) };
  return { ...(call.id && { id: call.id }), type: 'function', function: called };
}

function textIn(content: z.infer<typeof contentSchema>): { content: string; otherParts: number } {
  if (typeof content === 'string') return { content, otherParts: 0 };
  const parts = isRecord(content) && typeof content.type === 'string' && 'text' in content ? [content] : content;
  if (!Array.isArray(parts))
    return { content: parts === null || parts === undefined ? '' : JSON.stringify(plainJson(parts)), otherParts: 0 };
  const texts = parts
    .map((part) => (typeof part === 'string' ? part : part.text))
    .filter((each) => typeof each === 'string');
  return { content: texts.join(''), otherParts: parts.length - texts.length };
}

function turnOf(value: unknown, which: string): Turn {
  const { data, error } = messageSchema.safeParse(value);
  const example = 'Write it like {"role": "user", "content": "…"}.';
  if (!data) {
    const [field] = error.issues[0].path;
    throw new InputError(
      `${which} ${field ? `has a ${JSON.stringify(field)} that cannot be read` : 'is not a message'}. ${example}`,
    );
  }
  const speaker = (data.role ?? data.from)?.trim().toLowerCase();
  if (speaker === undefined) throw new InputError(`${which} has no role. ${example}`);
  const role = ROLE_OF.get(speaker);
  if (!role)
    throw new InputError(
      `${which} has the role ${JSON.stringify(speaker.slice(0, 40))}. Use system, user, assistant or tool.`,
    );
  const given = data.content === undefined ? data.value : (data.content ?? data.value ?? null);
  const { content, otherParts } = textIn(given);
  const inText = CALL_ROLES.includes(speaker)
    ? z.array(callSchema).safeParse([unpacked(content)].flat()).data
    : undefined;
  const calls = (inText ?? data.tool_calls ?? (data.function_call ? [data.function_call] : [])).map(toolCall);
  if (given === undefined && calls.length === 0) throw new InputError(`${which} has no content. ${example}`);
  const { name, tool_call_id } = data;
  const reasoning = [data.reasoning_content, data.reasoning, data.thinking].find((each) => typeof each === 'string');
  const message: ChatMessage = {
    role,
    content: inText ? '' : content,
    ...(name && { name }),
    ...(calls.length > 0 && { tool_calls: calls }),
    ...(tool_call_id && { tool_call_id }),
    ...(reasoning && { reasoning_content: reasoning }),
  };
  return { message, isLearnt: Number(data.weight ?? 1) !== 0, otherParts };
}

/** `field` names the list in errors. */
export function turnsIn(list: unknown, field: string): Turn[] {
  const values = unpacked(list);
  if (!Array.isArray(values))
    throw new InputError(
      `${JSON.stringify(field)} is not a list of messages in JSON. Write it like [{"role": "user", "content": "…"}].`,
    );
  return values.map((value, index) => turnOf(value, `message ${index + 1} of ${JSON.stringify(field)}`));
}

export const turn = (role: string, content: string): Turn => ({
  message: { role, content },
  isLearnt: true,
  otherParts: 0,
});
