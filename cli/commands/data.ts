import { type Command, Option } from 'commander';
import type { Reading } from '../../agent/training/data/token-run.js';
import { LOSS_SCOPES } from '../../shared/protocol/job.js';
import { integerIn, numberIn } from '../arguments.js';
import { formatDataReport } from '../data-report.js';
import { printable } from '../table.js';

interface Options extends Reading {
  model: string;
  tokens?: number;
  heldOut: number;
  rows: number;
  json?: boolean;
}

async function showData(
  file: string,
  { model: name, tokens, heldOut, rows, json, ...reading }: Options,
): Promise<void> {
  const [{ openDataset }, { reportOn }, { openModelFiles }, { loadTokenizer }] = await Promise.all([
    import('../../agent/node/tokens.js'),
    import('../../agent/training/data/report.js'),
    import('../../agent/training/models/model.js'),
    import('../../agent/training/models/tokenizer.js'),
  ]);
  const progress = (detail: string): void => console.error(printable(detail));
  const model = await openModelFiles(name, { progress });
  const dataset = await openDataset(model, { file, ...reading }, { tokens, heldOut, progress });
  try {
    const report = { data: file, model: name, ...reportOn(dataset, await loadTokenizer(model), rows) };
    console.log(json ? JSON.stringify(report) : formatDataReport(report, process.stdout.hasColors?.() ?? false));
  } finally {
    dataset.close();
  }
}

export function register(program: Command): void {
  program
    .command('data')
    .description('show what a file would train on: counts, lengths, and rows with the counted tokens marked')
    .argument('<file>', 'a file or folder of text, JSONL, JSON, CSV or Parquet')
    .requiredOption('--model <name>', 'a hub name, a folder or "demo"; its weights are not fetched')
    .addOption(
      new Option(
        '--loss <tokens>',
        'the tokens that count (default: answers in a conversation, all in a text)',
      ).choices(LOSS_SCOPES),
    )
    .option('--tokens <count>', 'the length of a row (default: fitted to the records)', integerIn(1, 1e7))
    .option('--text-field <name>', "the field or column that holds each record's text or messages")
    .option('--held-out <fraction>', 'the part that is kept for evaluation', numberIn(0, 0.5), 0.1)
    .option('--rows <count>', 'how many rows to show', integerIn(0, 1e5), 3)
    .option('--json', 'print JSON, with the ids and the mask of each row that is shown')
    .action(showData);
}
