// A job's settings as flags, for the commands that start one.
import { basename, resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { LIMITS } from '../shared/base/limits.js';
import { parseInput } from '../shared/base/validation.js';
import {
  ALL_LINEAR,
  DEMO_JOB,
  LOSS_SCOPES,
  type LoraJob,
  loraJobSchema,
  ROUND_DEFAULTS,
  SCHEDULES,
  SHARES,
} from '../shared/protocol/job.js';
import { integerIn, numberIn } from './arguments.js';

export type JobFlags = { model: string; id?: string } & Record<string, unknown>;
type Field = keyof LoraJob;

const count = integerIn(1, 1e9);
const usual = loraJobSchema.parse({ workload: 'lora', id: 'job', model: 'model' });
const flag = (flags: string, help: string, parse: (text: string) => unknown): Option =>
  new Option(flags, help).argParser(parse);
const choice = (flags: string, help: string, names: readonly string[]): Option =>
  new Option(flags, help).choices(names);
const listOf = (text: string): string[] => text.split(/[\s,]+/).filter(Boolean);

const OPTIONS: Partial<Record<Field, Option>> = {
  steps: flag('--steps <count>', 'steps for each device, earlier runs included (default: until stopped)', count),
  rank: flag('--rank <rank>', `the LoRA rank (default: ${usual.rank})`, count),
  alpha: flag('--alpha <alpha>', `scales the adapter by alpha / rank (default: ${usual.alpha})`, numberIn(0, 1e4)),
  targets: flag('--targets <names>', `the modules to adapt, such as q_proj,v_proj, or ${ALL_LINEAR}`, listOf),
  learningRate: flag('--learning-rate <rate>', `AdamW's rate (default: ${usual.learningRate})`, numberIn(0, 1)),
  warmupSteps: flag('--warmup <steps>', 'the rate rises from 0 over this many steps', integerIn(0, 1e9)),
  schedule: choice('--schedule <name>', 'how the rate falls to 0 by --steps (default: constant)', SCHEDULES),
  maxGradientNorm: flag('--clip <norm>', "scale a step's gradient down to this norm", numberIn(0, 1e9)),
  accumulation: flag('--accumulate <batches>', 'batches in one step (default: 1)', count),
  tokens: flag('--tokens <count>', "tokens in a row, within each device's own limit", count),
  batch: flag('--batch <rows>', "rows in a batch, within each device's own limit", count),
  loss: choice('--loss <tokens>', 'the tokens that count (default: answers for chat, else all)', LOSS_SCOPES),
  seed: flag('--seed <seed>', `for the first adapter and the batches (default: ${usual.seed})`, integerIn(0, 2 ** 32)),
  share: choice('--share <layers>', 'the layers that are averaged over the fleet (default: none)', SHARES),
  roundEverySteps: flag('--round-every <steps>', `steps between rounds (default: ${ROUND_DEFAULTS.everySteps})`, count),
  roundDeadlineS: flag(
    '--round-deadline <seconds>',
    `the longest that a round waits for slow devices (default: ${ROUND_DEFAULTS.deadlineS})`,
    numberIn(0, 1e9),
  ),
  wireBits: flag('--wire-bits <bits>', `32, 16 or 8 for each value on the link (default: ${usual.wireBits})`, count),
  checkpointEverySteps: flag(
    '--checkpoint-every <steps>',
    `steps between saves (default: ${usual.checkpointEverySteps})`,
    count,
  ),
  evaluateEverySteps: flag(
    '--evaluate-every <steps>',
    `0 never evaluates (default: ${usual.evaluateEverySteps})`,
    integerIn(0, 1e9),
  ),
};

/** The fields that a job has only when they were given. */
export const OPTIONAL_FIELDS = (Object.keys(OPTIONS) as Field[]).filter((field) => !(field in usual));

/** The small model needs a rate of its own. The demo's sharing is no default: that is always asked for. */
const DEMO_FIELDS: Field[] = ['rank', 'alpha', 'learningRate', 'checkpointEverySteps', 'evaluateEverySteps'];

/** `instead` gives a field other help, or null to leave its flag out. */
export function addJobOptions(command: Command, instead: Partial<Record<Field, string | null>> = {}): Command {
  for (const [field, option] of Object.entries(OPTIONS)) {
    const help = instead[field as Field];
    if (help === undefined) command.addOption(option);
    else if (help !== null) command.addOption(flag(option.flags, help, (text) => option.parseArg?.(text, undefined)));
  }
  return command;
}

export const flagOf = (field: string): string => OPTIONS[field as Field]?.long ?? `--${field}`;

export function jobFrom(flags: JobFlags): LoraJob {
  // Agents do not share this command's working folder.
  const model = /^\.\.?([/\\]|$)/.test(flags.model) ? resolve(flags.model) : flags.model;
  const id = flags.id ?? (basename(model).slice(0, LIMITS.idCharacters) || 'job');
  const defaults = model === DEMO_JOB.model ? DEMO_FIELDS.map((field) => [field, DEMO_JOB[field]]) : [];
  const stated = Object.entries(OPTIONS)
    .map(([field, option]) => [field, flags[option.attributeName()]])
    .filter(([, value]) => value !== undefined);
  const job = { workload: 'lora', id, model, ...Object.fromEntries([...defaults, ...stated]) };
  return parseInput(
    loraJobSchema,
    { ...job, ...(flags.evaluateEvery === 0 && { evaluateEverySteps: null }) },
    'The job',
  );
}
