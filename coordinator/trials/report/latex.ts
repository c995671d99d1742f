// The main table, for a paper. It needs no package.
import type { Summary } from '../../../shared/api/trial-findings.js';
import {
  describeGoal,
  describeSource,
  figuresOf,
  hasTarget,
  titleOf,
  UNITS,
  writeArmFigure,
} from '../../../shared/api/trial-wording.js';
import { formatCount } from '../../../shared/base/units.js';

const SPELLED: Record<string, string> = {
  '\\': '\\textbackslash{}',
  '^': '\\textasciicircum{}',
  '~': '\\textasciitilde{}',
  '<': '\\textless{}',
  '>': '\\textgreater{}',
  '|': '\\textbar{}',
  '"': "{''}",
  '`': '\\textasciigrave{}',
  '−': '$-$',
  '–': '--',
  µ: '$\\mu$',
  // Braces stop a ligature, and keep `\\` from reading what starts the next row as its option.
  '-': '{-}',
  '[': '{[}',
  ']': '{]}',
  '*': '{*}',
};

export const escapeLatex = (text: string): string =>
  text
    .replace(/[\p{Cc}\p{Zl}\p{Zp}]/gu, ' ')
    .replace(/[\\^~<>|"`−–µ[\]*{}$&#_%]|-(?=-)/g, (mark) => SPELLED[mark] ?? `\\${mark}`);

const row = (cells: string[]): string => `    ${cells.map(escapeLatex).join(' & ')} \\\\`;

export function latexTable(summary: Summary): string {
  const { headline } = figuresOf(summary);
  const reached = (text: string): string[] => (hasTarget(summary) ? [text] : []);
  // Intervals take a row of their own, so that the table fits a page's width.
  const rows = summary.arms.flatMap((arm) => {
    const figures = headline.map((name) => writeArmFigure(summary, arm, name, UNITS[name]));
    const values = [
      arm.name,
      ...reached(`${arm.reachedRuns} of ${summary.repetitions}`),
      ...figures.map(({ value }) => value),
    ];
    const ranges = ['', ...reached(''), ...figures.map(({ range }) => range && `(${range})`)];
    return ranges.some(Boolean) ? [row(values), row(ranges)] : [row(values)];
  });
  const headings = ['Arm', ...reached('Reached'), ...headline.map((name) => titleOf(summary, name))];
  const isEmulated = summary.emulated || headline.some((name) => describeSource(summary, name) === 'emulated');
  const caption = [
    `${summary.name.replace(/\.$/, '')}.`,
    describeGoal(summary),
    `Means over ${formatCount(summary.repetitions, 'repetition')}, with 95% intervals.`,
    isEmulated && 'Emulated, not measured on hardware.',
  ];
  return [
    '\\begin{table}',
    '  \\centering\\small',
    `  \\caption{${escapeLatex(caption.filter(Boolean).join(' '))}}`,
    `  \\begin{tabular}{l${'r'.repeat(headings.length - 1)}}`,
    '    \\hline',
    row(headings),
    '    \\hline',
    ...rows,
    '    \\hline',
    '  \\end{tabular}',
    '\\end{table}',
    '',
  ].join('\n');
}
