import type { TrainingRecord } from '../agent/training/export/trained.js';
import type { Comparison } from '../lab/finetune/comparison.js';
import { formatCount } from '../shared/base/units.js';
import { printable } from './table.js';

const SHOWN_CHARACTERS = 300;

export interface FinetuneResult extends Comparison {
  out: string;
  training: TrainingRecord;
}

function line(title: string, text: string): string {
  const flat = printable(text.replace(/\s+/g, ' ').trim());
  return title.padEnd(8) + (flat.length > SHOWN_CHARACTERS ? `${flat.slice(0, SHOWN_CHARACTERS)}…` : flat);
}

const forShell = (path: string): string => (/^[\w./:-]+$/.test(path) ? path : `'${path.replaceAll("'", "'\\''")}'`);

export function formatResult({ out, training, loss, answers }: FinetuneResult, isMerged = false): string {
  const rows = loss.isHeldOut ? 'held-out rows' : 'the training rows, as none is held out';
  const what = `${isMerged ? 'a merged model' : 'an adapter'}, trained for ${formatCount(training.step, 'step')}`;
  const command = `edgesplit generate ${isMerged ? '--model' : '--adapter'} ${forShell(out)}`;
  return [
    ...answers.map(({ prompt, before, after }) =>
      [line('Prompt', prompt), line('Before', before), line('After', after)].join('\n'),
    ),
    `Loss on ${rows}: ${loss.before.toFixed(3)} before, ${loss.after.toFixed(3)} after.`,
    printable(`Wrote ${out}: ${what}. To talk to it: ${command}`),
  ].join('\n\n');
}
