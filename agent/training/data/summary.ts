// What was found in the data, and all that was left out of it or changed.
import { z } from 'zod';
import { InputError } from '../../../shared/base/errors.js';
import { formatCount } from '../../../shared/base/units.js';
import { nameOf, type Place } from './data-file.js';

const FORMS = ['text', 'prompt and completion', 'messages', 'ShareGPT', 'Alpaca', 'question and answer'] as const;
export type Form = (typeof FORMS)[number];

/** Each is given a count with its noun, such as `3 records`. */
const NOTICES = {
  otherFile: ['file', (count) => `Left out ${count} of the folder, as not training data`],
  testFile: ['file', (count) => `Left out ${count} of the folder, as a test or validation split`],
  aboveHeader: ['row', (count) => `Left out ${count} above the header`],
  repeatedHeader: ['row', (count) => `Left out ${count} equal to the header`],
  blank: ['blank record', (count) => `Left out ${count}`],
  noAnswer: ['record', (count) => `Left out ${count} with no answer to learn`],
  noQuestion: ['record', (count) => `Kept ${count} in which a question is empty`],
  otherParts: ['content part', (count) => `Left out ${count} other than text`],
  unwritten: ['message', (count) => `Left out ${count} that the chat template does not write`],
  tools: ['record', (count) => `Left out the list of tools in ${count}, since the chat template has no place for it`],
  reasoning: ['message', (count) => `Left out the reasoning in ${count}, since the chat template does not write it`],
  callsAsText: [
    'tool call',
    (count) => `Wrote ${count} into the answer as JSON, since the chat template has no form for calls`,
  ],
  resultsAsUser: [
    'tool result',
    (count) => `Wrote ${count} as the user's turn, since the chat template refuses the role`,
  ],
  textPreferred: [
    'record',
    (count) => `Read only "text" in ${count} with an answer beside it; --loss answers reads the other fields instead`,
  ],
  textCounted: ['text', (count) => `Counted every token of ${count} with no answer marked`],
} satisfies Record<string, [string, (count: string) => string]>;
type Notice = keyof typeof NOTICES;

export type Notify = (notice: Notice, place: Place, count?: number) => void;

const count = z.int().min(0);
export const summarySchema = z.object({
  /** `firstSegment` is how many segments came before the file. */
  files: z.array(z.object({ name: z.string(), firstSegment: count })),
  /** The records that gave tokens, by form. A text file is one. */
  forms: z.partialRecord(z.enum(FORMS), count),
  /** Absent if no record is a conversation. */
  template: z.enum(['model', 'plain']).optional(),
  countedTokens: count,
  notices: z.partialRecord(z.enum(Object.keys(NOTICES) as Notice[]), z.object({ count, first: z.string() })),
});
export type DataSummary = z.infer<typeof summarySchema>;

export const emptySummary = (): DataSummary => ({ files: [], forms: {}, countedTokens: 0, notices: {} });

export function notifier({ notices }: DataSummary): Notify {
  return (notice, place, more = 1) => {
    if (more === 0) return;
    notices[notice] ??= { count: 0, first: nameOf(place) };
    notices[notice].count += more;
  };
}

export const firstAt = (count: number, place: string): string => `(${count > 1 ? 'first: ' : ''}${place})`;

export function warningsOf({ notices }: DataSummary): string[] {
  return Object.entries(NOTICES).flatMap(([notice, [noun, sentence]]) => {
    const noted = notices[notice as Notice];
    return noted ? `${sentence(formatCount(noted.count, noun))} ${firstAt(noted.count, noted.first)}.` : [];
  });
}

export function nothingToTrainOn(what: string, summary: DataSummary): InputError {
  return new InputError(
    [`${what} holds no text to train on.`, ...warningsOf(summary), 'Give data that does.'].join(' '),
  );
}
