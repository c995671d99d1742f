import { type Command, Option } from 'commander';
import type { Sampling } from '../../agent/training/generation/sampling.js';
import { InputError } from '../../shared/base/errors.js';
import { readText } from '../../shared/node/files.js';
import { integerIn, numberIn } from '../arguments.js';
import { converse, printAnswer, promptOf, type Talk } from '../chat.js';
import { addModelOptions, hasAdapter, loadOptionsFrom, type ModelOptions, sourceFrom } from '../model-options.js';
import { clearProgress, note } from '../notes.js';

interface Options extends ModelOptions, Sampling {
  prompt?: string;
  system?: string;
  chat?: boolean;
  raw?: boolean;
  compare?: boolean;
  maxTokens: number;
  json?: boolean;
}

const PROMPT_LIMIT_BYTES = 2 ** 22;

/** Undefined on a terminal, where there is a conversation instead. */
async function readPrompt({ prompt, json }: Options): Promise<string | undefined> {
  if (prompt !== undefined) return prompt;
  if (process.stdin.isTTY && !json) return undefined;
  const piped = process.stdin.isTTY ? '' : (await readText('-', PROMPT_LIMIT_BYTES)).replace(/\r?\n$/, '');
  if (piped === '') throw new InputError('There is no prompt. Pass --prompt TEXT, pipe one in, or chat on a terminal.');
  return piped;
}

async function printJson(talk: Talk, text: string): Promise<void> {
  const { writer, speakers, isChat, maxTokens, sampling } = talk;
  const request = { prompt: promptOf(talk, text), isChat, maxTokens, sampling };
  const base = speakers.length > 1 ? await writer.write(request) : undefined;
  const written = await writer.write({ ...request, adapter: speakers.at(-1)?.adapter });
  console.log(JSON.stringify({ ...written, base }, null, 2));
}

async function generate(options: Options): Promise<void> {
  const { system, chat, raw, compare, maxTokens, temperature, topK, topP, repetitionPenalty, seed } = options;
  if (compare && !hasAdapter(options))
    throw new InputError('--compare needs an adapter to compare. Pass --adapter, --device or --shared.');
  const text = await readPrompt(options);
  const { openTrained } = await import('../../agent/tools/trained-model.js');
  const { otherWeightsWarning } = await import('../../agent/tools/adapter-source.js');
  const trained = await openTrained(await sourceFrom(options), loadOptionsFrom(options)).finally(clearProgress);
  try {
    const mismatch = otherWeightsWarning(trained);
    if (mismatch) note(mismatch);
    const { writer, adapter } = trained;
    const talk: Talk = {
      writer,
      speakers: compare ? [{ title: 'Base model' }, { title: 'With the adapter', adapter }] : [{ adapter }],
      system,
      isChat: !raw && (chat || system !== undefined || trained.isChat),
      maxTokens,
      sampling: { temperature, topK, topP, repetitionPenalty, seed },
    };
    if (text === undefined) return await converse(talk);
    if (options.json) return await printJson(talk, text);
    for (const [index, speaker] of talk.speakers.entries()) {
      if (index > 0) console.log();
      await printAnswer(talk, speaker, promptOf(talk, text));
    }
  } finally {
    await trained.close();
  }
}

export function register(program: Command): void {
  const command = program
    .command('generate')
    .description('talk to a model, with or without a trained adapter')
    .option('--prompt <text>', 'what to answer (default: standard input, or on a terminal a conversation)')
    .option('--system <text>', "a system message, in place of the template's own")
    .option('--chat', 'use the plain chat template if the model has none')
    .addOption(new Option('--raw', 'continue the prompt as text, with no chat template').conflicts(['chat', 'system']))
    .option('--compare', "show the base model's answer too")
    .option('--max-tokens <count>', 'the longest answer', integerIn(1, 1e6), 256)
    .option('--temperature <number>', 'sample at this temperature (default: 0, which is greedy)', numberIn(0, 100))
    .option('--top-k <count>', 'sample among this many of the likeliest tokens', integerIn(1, 1e6))
    .option('--top-p <fraction>', 'sample among the likeliest tokens that have this much probability', numberIn(0, 1))
    .option('--repetition-penalty <number>', 'above 1, makes repeats less likely', numberIn(0.1, 10))
    .option('--seed <number>', 'makes sampling repeatable', integerIn(0, Number.MAX_SAFE_INTEGER))
    .option('--json', 'print the answer and its counts as JSON, when it is complete');
  addModelOptions(command).action(generate);
}
