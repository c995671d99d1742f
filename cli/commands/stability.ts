import { accessSync, constants } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { ENGINE_KINDS } from '../../agent/training/engine.js';
import { type CutStability, measureStability, type StabilityOptions } from '../../lab/stability/index.js';
import { boundAt, describeMethod, stabilityPlot } from '../../lab/stability/plot.js';
import { InputError } from '../../shared/base/errors.js';
import { LIMITS } from '../../shared/base/limits.js';
import { writeFileAtomic } from '../../shared/node/files.js';
import { DEMO_JOB, SHARES } from '../../shared/protocol/job.js';
import { integerIn, numberIn } from '../arguments.js';
import { startProgress } from '../progress.js';
import { type Column, formatTable, printable } from '../table.js';

type Stated = 'model' | 'share' | 'engine' | 'cuts' | 'devices' | 'tokens' | 'seed';
type Sized = 'samples' | 'steps' | 'replacements' | 'rank' | 'learningRate';

interface Flags extends Pick<StabilityOptions, Stated>, Partial<Pick<StabilityOptions, Sized>> {
  trainData?: string[];
  roundEvery: number;
  plot: string;
  json?: boolean;
}

/** A real model's step costs a hundred times the demo's, so it gets fewer. */
const DEFAULTS = {
  demo: { samples: 8, steps: 32, replacements: 8, rank: DEMO_JOB.rank, learningRate: DEMO_JOB.learningRate },
  other: { samples: 6, steps: 24, replacements: 4, rank: 8, learningRate: 0.003 },
} satisfies Record<string, Record<Sized, number>>;

const usually = (key: Sized): string => `(default: ${DEFAULTS.other[key]}, or ${DEFAULTS.demo[key]} for demo)`;

const figure = (value: number | null): string => value?.toPrecision(3) ?? '–';

function requireWritable(path: string): void {
  try {
    accessSync(dirname(resolve(path)), constants.W_OK);
  } catch {
    throw new InputError(
      `The plot cannot be written to ${path}. Give --plot a file in a folder that you can write to.`,
    );
  }
}

async function run({ trainData: files = [], roundEvery, plot, json, ...flags }: Flags): Promise<void> {
  requireWritable(plot);
  const sized = { ...DEFAULTS[flags.model === DEMO_JOB.model ? 'demo' : 'other'], ...flags };
  const progress = startProgress('stability');
  const warn = (sentence: string): void => console.error(printable(sentence));
  const options = { ...sized, files, warn, roundEverySteps: roundEvery, alpha: 2 * sized.rank };
  const result = await measureStability(options, progress.update).finally(progress.clear);
  const columns: Column<CutStability>[] = [
    { title: 'Cut', cell: ({ layers }) => String(layers) },
    { title: 'Instability', cell: ({ value }) => figure(value) },
    { title: '95% interval', cell: ({ low, high }) => `${figure(low)} to ${figure(high)}` },
    { title: 'Bound', cell: ({ layers }) => figure(boundAt(result, layers)) },
    { title: 'Training loss', cell: ({ trainingLoss }) => trainingLoss.toFixed(3) },
    { title: 'Held-out loss', cell: ({ heldOutLoss }) => heldOutLoss.toFixed(3) },
  ];
  if (json) console.log(JSON.stringify(result, null, 2));
  else
    console.log(
      `${formatTable(columns, result.byCut)}\n\nInstability is the mean change of a sample's loss when it is replaced in training.\n${describeMethod(result)}`,
    );
  writeFileAtomic(plot, stabilityPlot(result));
  (json ? console.error : console.log)(`The plot is in ${plot}`);
}

export function register(program: Command): void {
  const cut = integerIn(0, LIMITS.modelLayers);
  program
    .command('stability')
    .description('measure how much one training sample changes the result, at several cuts')
    .requiredOption('--model <name>', 'demo, a folder, or a name on the Hugging Face hub')
    .addOption(new Option('--share <layers>', 'what the devices average').choices(SHARES).default('server'))
    .option('--train-data <files...>', 'one file for each device, or one to deal among them; demo needs none')
    .option('--json', 'print the result as JSON, which a scenario or a site can take')
    .option('--plot <file>', 'where to write the plot, as SVG', 'stability.svg')
    .option('--cuts <list>', 'such as 1,3,5 (default: up to five, spread evenly)', (text) => text.split(',').map(cut))
    .option('--devices <count>', 'unless there is a file for each', integerIn(1, 100), 4)
    .option('--samples <count>', `training rows on each device ${usually('samples')}`, integerIn(2, 100_000))
    .option('--tokens <count>', 'in a row (default: what fits the records, or 64 for text)', integerIn(2, 100_000))
    .option('--steps <count>', `of each device ${usually('steps')}`, integerIn(1, 1e6))
    .option('--round-every <steps>', 'steps between rounds', integerIn(1, 1e6), 4)
    .option('--replacements <count>', `times to train again at each cut ${usually('replacements')}`, integerIn(2, 1e4))
    .option('--rank <rank>', `of the adapter; alpha is twice that ${usually('rank')}`, integerIn(1, 256))
    .option('--learning-rate <rate>', `(default: ${DEFAULTS.other.learningRate})`, numberIn(1e-9, 1))
    .option('--seed <number>', 'decides the samples, their order and the first adapter', integerIn(0, 1e9), 1)
    .addOption(new Option('--engine <engine>', 'what computes').choices(ENGINE_KINDS).default('builtin'))
    .action(run);
}
