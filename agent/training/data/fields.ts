// The names of the fields that records are read from.
import { InputError } from '../../../shared/base/errors.js';
import { foldHeading } from '../../../shared/csv/header.js';
import { nameOf, type Place } from './data-file.js';

/** Where a record has several of a kind, the first that is listed here counts. */
export const FIELDS = {
  turns: ['messages', 'conversations', 'conversation'],
  question: ['instruction', 'question', 'prompt', 'query', 'input'],
  context: ['input', 'context'],
  answer: ['output', 'response', 'answer', 'completion'],
  system: ['system', 'system_prompt'],
  other: ['text', 'history', 'tools', 'functions', 'chat_template_kwargs'],
};

/** The field that a column's heading stands for, if it is one that is read. */
export type FieldNamer = (heading: string) => string | undefined;

const FIELDS_SHOWN = 8;

export function fieldNamer(textField: string | undefined): FieldNamer {
  const names = textField === undefined ? Object.values(FIELDS).flat() : [textField];
  const known = new Map(names.map((name) => [foldHeading(name), name]));
  return (heading) => known.get(foldHeading(heading));
}

export const listOfFields = (names: string[]): string =>
  names
    .slice(0, FIELDS_SHOWN)
    .map((name) => JSON.stringify(name.slice(0, 80)))
    .join(', ');

export function unknownForm(place: Place, names: string[], kind: 'field' | 'column'): InputError {
  const has = names.length > 0 ? `; it has ${listOfFields(names)}` : '';
  return new InputError(
    `${nameOf(place)} has no ${kind}s to train on${has}. Name them "messages", or "prompt" and "completion", or "instruction" and "output", or "text". If one ${kind} holds the whole text or conversation, set training.textField (--text-field) to it.`,
  );
}
