// The base model beside the trained one: their losses, and their answers to a few prompts.
import { fileOnDisk, type Listing } from '../../agent/node/token-sources.js';
import type { TrainedModel } from '../../agent/tools/trained-model.js';
import type { Dataset } from '../../agent/training/data/dataset.js';
import { examplesIn } from '../../agent/training/data/examples.js';
import type { Example } from '../../agent/training/data/forms.js';
import { evaluate } from '../../agent/training/generation/evaluate.js';
import type { WriteRequest } from '../../agent/training/generation/writer.js';

const MOST_PROMPTS = 3;
const MOST_BATCHES = 16;
const ANSWER_TOKENS = 48;
const OPENING = { words: 8, characters: 200 };

export type Question = Pick<WriteRequest, 'prompt' | 'isChat'>;

export interface Comparison {
  /** On held-out rows, unless the data is too small to have any. */
  loss: { before: number; after: number; isHeldOut: boolean; tokens: number };
  answers: { prompt: string; before: string; after: string }[];
}

async function questionOf(example: Example): Promise<Question | undefined> {
  if (example.kind === 'pair') return { prompt: example.prompt, isChat: false };
  if (example.kind === 'chat') {
    const messages = example.turns.map(({ message }) => message);
    const asked = messages.findIndex(({ role }) => role === 'user');
    return asked < 0 ? undefined : { prompt: messages.slice(0, asked + 1) };
  }
  for await (const piece of typeof example.text === 'string' ? [example.text] : example.text) {
    const words = piece.trim().slice(0, OPENING.characters).split(/\s+/);
    return { prompt: words.slice(0, Math.min(OPENING.words, Math.ceil(words.length / 2))).join(' '), isChat: false };
  }
  return undefined;
}

/** The openings of the data's first records. */
export async function questionsIn({ files }: Listing, textField?: string): Promise<Question[]> {
  const questions: Question[] = [];
  const source = { textField, files: files.map((file) => fileOnDisk(file)) };
  for await (const [example] of examplesIn(source, () => undefined)) {
    const question = await questionOf(example);
    if (question && questions.push(question) === MOST_PROMPTS) break;
  }
  return questions;
}

export async function compare(
  { engine, model, adapter, writer, isChat }: TrainedModel,
  dataset: Dataset,
  questions: Question[],
  { signal, onProgress }: { signal: AbortSignal; onProgress(done: number, total: number): void },
): Promise<Comparison> {
  const isHeldOut = dataset.heldOutSamples > 0;
  const batches = dataset.heldOutBatches(MOST_BATCHES);
  if (!isHeldOut) for (const batch of dataset.trainingBatches()) if (batches.push(batch) === MOST_BATCHES) break;
  let done = 0;
  const advance = (): void => onProgress(++done, 2 * (batches.length + questions.length));
  const before = await evaluate(engine, model.facts, undefined, batches, { signal, onBatch: advance });
  const after = await evaluate(engine, model.facts, adapter, batches, { signal, onBatch: advance });

  const answers: Comparison['answers'] = [];
  for (const question of questions) {
    const answer = async (used: typeof adapter): Promise<string> => {
      const request = { isChat, ...question, adapter: used, maxTokens: ANSWER_TOKENS, signal };
      const { text, ending } = await writer.write(request).finally(advance);
      return ending === 'end' ? text : `${text}…`;
    };
    const { prompt } = question;
    const shown = typeof prompt === 'string' ? prompt : (prompt.at(-1)?.content ?? '');
    answers.push({ prompt: shown, before: await answer(undefined), after: await answer(adapter) });
  }
  return { loss: { before: before.loss, after: after.loss, isHeldOut, tokens: after.tokens }, answers };
}
