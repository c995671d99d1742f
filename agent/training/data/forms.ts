// What one record gives to train on.
import { InputError } from '../../../shared/base/errors.js';
import type { Conversation } from '../models/chat-template.js';
import { isRecord, type LocatedRecord, nameOf, type Place } from './data-file.js';
import { FIELDS, fieldNamer, listOfFields, unknownForm } from './fields.js';
import { isMessage, plainJson, type Turn, turn, turnsIn, unpacked } from './messages.js';
import type { Form, Notify } from './summary.js';
import type { Text } from './text-tokens.js';
import type { Reading } from './token-run.js';

export interface ChatExample extends Omit<Conversation, 'messages'> {
  kind: 'chat';
  form: Form;
  turns: Turn[];
}

export type Example =
  | { kind: 'text'; form: Form; text: Text }
  | { kind: 'pair'; form: Form; prompt: string; completion: string }
  | ChatExample;

type Fields = Record<string, unknown>;

const BLANK: Example = { kind: 'text', form: 'text', text: '' };
const usualField = fieldNamer(undefined);

const isPresent = (value: unknown): boolean => value !== undefined && value !== null;
const isFilled = (value: unknown): value is string => typeof value === 'string' && value.trim() !== '';
const isMessageList = (value: unknown): boolean => {
  const list = unpacked(value);
  return Array.isArray(list) && (list.some(isMessage) || (list.length === 0 && list === value));
};

function textAt(record: Fields, field: string | undefined): string {
  const value = field === undefined ? undefined : record[field];
  if (typeof value === 'object' && value !== null)
    throw new InputError(`${JSON.stringify(field)} is not text. Give it as one string.`);
  return String(value ?? '');
}

function chatOf(form: Form, record: Fields, turns: Turn[]): ChatExample {
  const system = FIELDS.system.map((field) => record[field]).find(isFilled);
  const start = system && turns[0]?.message.role !== 'system' ? [turn('system', system)] : [];
  const tools = unpacked(record.tools ?? record.functions);
  if (isFilled(tools)) throw new InputError('"tools" is not a list in JSON. Write it like [{"type": "function", …}].');
  const toolList = isRecord(tools) ? [tools] : tools;
  const variables = unpacked(record.chat_template_kwargs);
  return {
    kind: 'chat',
    form,
    turns: [...start, ...turns],
    tools:
      Array.isArray(toolList) && toolList.length > 0 ? (plainJson(toolList.map(unpacked)) as unknown[]) : undefined,
    variables: isRecord(variables) ? (plainJson(variables) as Fields) : undefined,
  };
}

/** Only the completion is learnt, even where the prompt has earlier answers. */
function promptWithCompletion(record: Fields): ChatExample {
  const turnsAt = (field: string, role: string): Turn[] =>
    isMessageList(record[field]) ? turnsIn(record[field], field) : [turn(role, textAt(record, field))];
  const prompt = turnsAt('prompt', 'user').map((each) => ({ ...each, isLearnt: false }));
  return chatOf('prompt and completion', record, [...prompt, ...turnsAt('completion', 'assistant')]);
}

/** Alpaca's earlier turns: pairs of a question and an answer. */
function historyOf({ history }: Fields): Turn[] {
  const pairs = unpacked(history ?? []);
  if (pairs === '') return [];
  if (isMessageList(pairs)) return turnsIn(pairs, 'history');
  const isPair = (pair: unknown): boolean =>
    Array.isArray(pair) && pair.length === 2 && pair.every((each) => typeof each === 'string');
  if (!Array.isArray(pairs) || !pairs.every(isPair))
    throw new InputError('"history" is not a list of pairs. Write it like [["question", "answer"]].');
  return pairs.flatMap(([question, answer]) => [turn('user', question), turn('assistant', answer)]);
}

function questionWithAnswer(record: Fields): ChatExample | undefined {
  const fieldAmong = (fields: string[]): string | undefined =>
    fields.find((field) => isPresent(record[field])) ?? fields.find((field) => field in record);
  const question = fieldAmong(FIELDS.question);
  const answer = fieldAmong(FIELDS.answer);
  if (!question || !answer) return undefined;
  const asked = [question, ...FIELDS.context.filter((field) => field !== question)].map((field) =>
    textAt(record, field),
  );
  const turns = [turn('user', asked.filter(isFilled).join('\n\n')), turn('assistant', textAt(record, answer))];
  return chatOf('instruction' in record ? 'Alpaca' : 'question and answer', record, [...historyOf(record), ...turns]);
}

/** Any form that has answers. */
function answeredForm(record: Fields, { loss }: Reading): Example | undefined {
  const { prompt, completion } = record;
  const hasLists = isMessageList(prompt) || isMessageList(completion);
  const isPair = !hasLists && typeof prompt === 'string' && typeof completion === 'string';
  if (isPair)
    return loss === 'answers'
      ? { kind: 'pair', form: 'prompt and completion', prompt, completion }
      : { kind: 'text', form: 'prompt and completion', text: prompt + completion };
  const field = FIELDS.turns.find((name) => isPresent(record[name]));
  if (field) {
    const turns = turnsIn(record[field], field);
    const [first] = unpacked(record[field]) as Fields[];
    return chatOf(isPresent(first?.from) ? 'ShareGPT' : 'messages', record, turns);
  }
  if (hasLists && 'prompt' in record && 'completion' in record) return promptWithCompletion(record);
  // One of the two is an empty cell or a number.
  if ('prompt' in record && 'completion' in record && (isPresent(prompt) || isPresent(completion)))
    return answeredForm({ prompt: textAt(record, 'prompt'), completion: textAt(record, 'completion') }, { loss });
  return questionWithAnswer(record);
}

function inNamedField(record: Fields, field: string): Example {
  const value = Object.hasOwn(record, field) ? record[field] : undefined;
  if (isMessageList(value)) return chatOf('messages', record, turnsIn(value, field));
  if (typeof value === 'string' || value === null) return { kind: 'text', form: 'text', text: value ?? '' };
  const others = Object.keys(record).filter((key) => typeof record[key] === 'string' || isMessageList(record[key]));
  const cure = others.length > 0 ? `Set training.textField to one of ${listOfFields(others)}` : 'Add that field';
  throw new InputError(`there is no text in ${JSON.stringify(field)}. ${cure}.`);
}

const hasAnswerField = (record: Fields): boolean =>
  [...FIELDS.turns, ...FIELDS.answer].some((field) => isPresent(record[field]));

function inUsualFields(record: Fields, place: Place, reading: Reading, notify: Notify): Example | undefined {
  const { text } = record;
  const asText: Example | undefined = typeof text === 'string' ? { kind: 'text', form: 'text', text } : undefined;
  if (isFilled(text) && !hasAnswerField(record)) return asText;
  if (isFilled(text) && reading.loss !== 'answers') {
    notify('textPreferred', place);
    return asText;
  }
  const isEmptied = ['text', ...FIELDS.turns].some((field) => record[field] === null);
  return (
    answeredForm(record, reading) ??
    asText ??
    (isEmptied && !Object.keys(record).some((key) => usualField(key) && isPresent(record[key])) ? BLANK : undefined)
  );
}

function exampleOrUndefined(record: unknown, place: Place, reading: Reading, notify: Notify): Example | undefined {
  if (typeof record === 'string') return { kind: 'text', form: 'text', text: record };
  if (Array.isArray(record)) return chatOf('messages', {}, turnsIn(record, 'messages'));
  if (!isRecord(record)) return undefined;
  if (reading.textField !== undefined) return inNamedField(record, reading.textField);
  const respelt = (): Fields =>
    Object.fromEntries(Object.entries(record).map(([key, value]) => [usualField(key) ?? key, value]));
  return inUsualFields(record, place, reading, notify) ?? inUsualFields(respelt(), place, reading, notify);
}

/** Runs `work`, and puts the record's place before any complaint about it. */
export function atPlace<T>(place: Place, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw error instanceof InputError ? new InputError(`${nameOf(place)}: ${error.message}`) : error;
  }
}

export function exampleOf({ record, place }: LocatedRecord, reading: Reading, notify: Notify): Example {
  const example = atPlace(place, () => exampleOrUndefined(record, place, reading, notify));
  if (!example) throw unknownForm(place, isRecord(record) ? Object.keys(record) : [], 'field');
  return example;
}
