// Everything that some data gives to train on, in order.
import { contentsOf } from './containers.js';
import { type DataFile, fileOfBytes, type Place } from './data-file.js';
import { type Example, exampleOf } from './forms.js';
import { emptySummary, type Notify, nothingToTrainOn, notifier } from './summary.js';
import type { DataInMemory, Reading } from './token-run.js';

export type DataSource = Reading & ({ files: DataFile[] } | { texts: Iterable<string> });

export const sourceOf = (data: DataInMemory): DataSource =>
  'files' in data ? { ...data, files: data.files.map(fileOfBytes) } : data;

function isBlank(example: Example): boolean {
  if (example.kind === 'text') return typeof example.text === 'string' && example.text.trim() === '';
  if (example.kind === 'pair') return (example.prompt + example.completion).trim() === '';
  return example.turns.every(({ message }) => message.content.trim() === '' && !message.tool_calls);
}

async function* withBlanks(source: DataSource, notify: Notify): AsyncGenerator<[Example, Place]> {
  if ('texts' in source) {
    for (const text of source.texts) yield [{ kind: 'text', form: 'text', text }, { file: 'The text' }];
    return;
  }
  for (const file of source.files)
    for await (const content of contentsOf(file, source.textField, notify)) {
      const example: Example =
        'text' in content ? { kind: 'text', form: 'text', text: content.text } : exampleOf(content, source, notify);
      yield [example, content.place];
    }
}

export async function* examplesIn(source: DataSource, notify: Notify): AsyncGenerator<[Example, Place]> {
  for await (const [example, place] of withBlanks(source, notify))
    if (isBlank(example)) notify('blank', place);
    else yield [example, place];
}

/** Throws what reading the data would, as far as that is known without a model. Resolves to the count of records. */
export async function checkData(data: DataInMemory): Promise<number> {
  const summary = emptySummary();
  let records = 0;
  for await (const [example] of examplesIn(sourceOf(data), notifier(summary))) {
    records++;
    if (example.kind === 'text' && typeof example.text !== 'string') for await (const _ of example.text);
  }
  if (records === 0)
    throw nothingToTrainOn('files' in data ? data.files.map(({ name }) => name).join(', ') : 'The text', summary);
  return records;
}
