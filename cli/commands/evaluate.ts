import { type Command, Option } from 'commander';
import type { Evaluation } from '../../agent/training/generation/evaluate.js';
import { formatCount } from '../../shared/base/units.js';
import { LOSS_SCOPES, type LoraJob } from '../../shared/protocol/job.js';
import { integerIn } from '../arguments.js';
import { addModelOptions, loadOptionsFrom, type ModelOptions, sourceFrom } from '../model-options.js';
import { clearProgress, note, showProgress } from '../notes.js';
import { startProgress } from '../progress.js';
import { formatTable, printable } from '../table.js';

interface Options extends ModelOptions, Pick<LoraJob, 'loss' | 'tokens'> {
  textField?: string;
  rows?: number;
  json?: boolean;
}

interface Result {
  file: string;
  model: string;
  rows: number;
  /** Those that count. */
  tokens: number;
  before: Omit<Evaluation, 'tokens'>;
  /** Null without an adapter. */
  after: Omit<Evaluation, 'tokens'> | null;
  /** What was dropped or cut. */
  warnings: string[];
}

async function evaluateFile(file: string, options: Options): Promise<Result> {
  const { openDataset } = await import('../../agent/node/tokens.js');
  const { openAdapted, otherWeightsWarning } = await import('../../agent/tools/adapter-source.js');
  const { loadEngine } = await import('../../agent/tools/trained-model.js');
  const { evaluate } = await import('../../agent/training/generation/evaluate.js');
  const adapted = await openAdapted(await sourceFrom(options), { progress: showProgress });
  const { model, adapter, record } = adapted;
  const { textField, tokens = record?.settings?.tokens, loss = record?.settings?.loss } = options;
  const dataset = await openDataset(model, { file, textField, loss }, { tokens, progress: showProgress });
  const rows = Math.min(dataset.samples, options.rows ?? Infinity);
  const warnings = [otherWeightsWarning(adapted) ?? [], dataset.warnings].flat();
  for (const warning of warnings) note(warning);

  function* batches(): ReturnType<typeof dataset.trainingBatches> {
    let left = rows;
    for (const batch of dataset.trainingBatches()) {
      if (left-- === 0) return;
      yield batch;
    }
  }
  const engine = await loadEngine(adapted, loadOptionsFrom(options)).finally(clearProgress);
  const bar = startProgress('Evaluating');
  let done = 0;
  const onBatch = (): void => bar.update(++done, adapter ? 2 * rows : rows);
  try {
    const { tokens: counted, ...before } = await evaluate(engine, model.facts, undefined, batches(), { onBatch });
    const trained = adapter && (await evaluate(engine, model.facts, adapter, batches(), { onBatch }));
    const after = trained ? { loss: trained.loss, perplexity: trained.perplexity } : null;
    return { file, model: model.name, rows, tokens: counted, before, after, warnings };
  } finally {
    bar.clear();
    dataset.close();
    await engine.close();
  }
}

function printResult({ file, model, rows, tokens, before, after }: Result): void {
  console.log(
    printable(`${model} on ${file}: ${formatCount(tokens, 'counted token')} in ${formatCount(rows, 'row')}.`),
  );
  const lines = [{ name: 'Base model', ...before }, ...(after ? [{ name: 'With the adapter', ...after }] : [])];
  const table = formatTable(
    [
      { title: '', align: 'left', cell: ({ name }) => name },
      { title: 'Loss', cell: ({ loss }) => loss.toFixed(4) },
      { title: 'Perplexity', cell: ({ perplexity }) => perplexity.toFixed(2) },
    ],
    lines,
  );
  console.log(`\n${table}`);
}

export function register(program: Command): void {
  const command = program
    .command('evaluate')
    .description("measure a model's loss and perplexity on a file, before and after an adapter")
    .argument('<file>', 'data in any form that training reads, as a file or a folder')
    .addOption(new Option('--loss <tokens>', 'the tokens that count (default: as in training)').choices(LOSS_SCOPES))
    .option('--tokens <count>', 'tokens in a row (default: as in training)', integerIn(1, 1e6))
    .option('--text-field <name>', "the field that holds each record's text")
    .option('--rows <count>', 'evaluate only the first rows', integerIn(1, 1e9))
    .option('--json', 'print JSON');
  addModelOptions(command).action(async (file: string, options: Options) => {
    const result = await evaluateFile(file, options);
    if (options.json) console.log(JSON.stringify(result, null, 2));
    else printResult(result);
  });
}
