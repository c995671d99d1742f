import type { DataReport, ShownRow } from '../agent/training/data/report.js';
import { formatCount, formatPercent } from '../shared/base/units.js';
import { printable } from './table.js';

/** Of one stretch of a row. */
const SHOWN_CHARACTERS = 600;
/** Below this fraction of the row, most of a step is spent on padding. */
const WELL_FILLED = 0.5;
const TEMPLATES = { model: "the model's own", plain: 'plain ("User: …", "Assistant: …"), since the model has none' };

const figure = (count: number): string => count.toLocaleString('en');

function shortened(text: string): string {
  const characters = [...text];
  if (characters.length <= SHOWN_CHARACTERS) return text;
  const half = SHOWN_CHARACTERS / 2;
  const skipped = `… ${formatCount(characters.length - SHOWN_CHARACTERS, 'more character')} …`;
  return [characters.slice(0, half).join(''), skipped, characters.slice(-half).join('')].join(' ');
}

function formatRow({ place, counted, parts }: ShownRow, index: number, hasColors: boolean): string {
  const marked = parts.map((part) => {
    const text = printable(shortened(part.text).replaceAll('\n', '↵'));
    if (!part.counted) return text;
    return hasColors ? `\u001b[32m⟦${text}⟧\u001b[39m` : `⟦${text}⟧`;
  });
  const counts = `${formatCount(counted.length, 'token')}, ${figure(counted.filter(Boolean).length)} counted`;
  const lines = marked.join('').split(/(?<=↵)(?!⟧)|(?<=↵⟧)/);
  return [printable(`Row ${index + 1}${place ? ` (${place})` : ''}: ${counts}`), ...lines].join('\n  ');
}

function factsOf(report: DataReport & { data: string; model: string }): [string, string | null][] {
  const { files, forms, template, totalTokens, countedTokens, lengths, tokens, trainingRows, heldOutRows } = report;
  const layout = lengths ? 'one record a row' : 'cut from the joined texts';
  return [
    ['Data', `${report.data}${files.length > 1 ? ` (${formatCount(files.length, 'file')})` : ''}`],
    ['Model', report.model],
    [
      'Records',
      Object.entries(forms)
        .map(([form, count]) => `${figure(count)} (${form})`)
        .join(', '),
    ],
    ['Template', template ? TEMPLATES[template] : null],
    [
      'Tokens',
      `${figure(totalTokens)}, of which ${figure(countedTokens)} (${formatPercent(countedTokens / totalTokens)}) count towards the loss`,
    ],
    [
      'Lengths',
      lengths &&
        `${figure(lengths.shortest)} to ${formatCount(lengths.longest, 'token')}; median ${figure(lengths.median)}; 95% have at most ${figure(lengths.percentile95)}`,
    ],
    [
      'Rows',
      `${figure(trainingRows)} to train on and ${figure(heldOutRows)} held out, of ${formatCount(tokens, 'token')}, ${layout}`,
    ],
  ];
}

export function formatDataReport(report: DataReport & { data: string; model: string }, hasColors: boolean): string {
  const { warnings, lengths, tokens, rows } = report;
  const facts = factsOf(report).flatMap(([name, value]) =>
    value === null ? [] : `${name.padEnd(10)}${printable(value)}`,
  );
  const remarks = warnings.length > 0 ? warnings.map(printable) : ['Nothing is left out or cut.'];
  if (lengths && lengths.percentile95 < WELL_FILLED * tokens)
    remarks.push(
      `Each row is padded to ${figure(tokens)} tokens. With --tokens ${lengths.percentile95}, steps would be quicker and 95% of the records whole.`,
    );
  const legend = rows.length > 0 ? ['Tokens between ⟦ and ⟧ count towards the loss.'] : [];
  return [
    facts.join('\n'),
    remarks.join('\n'),
    ...legend,
    ...rows.map((row, index) => formatRow(row, index, hasColors)),
  ].join('\n\n');
}
