import type { TrialStatus } from '../shared/api/trial.js';
import type { ArmFindings, ComparedName, Summary } from '../shared/api/trial-findings.js';
import {
  describeGoal,
  describeVerdict,
  figuresOf,
  hasTarget,
  titleOf,
  UNITS,
  writeArmFigure,
  writeChange,
} from '../shared/api/trial-wording.js';
import { formatCount, formatPercent } from '../shared/base/units.js';
import { type Column, formatTable, printable } from './table.js';

export function formatTrials(trials: TrialStatus[]): string {
  return formatTable<TrialStatus>(
    [
      { title: 'Trial', align: 'left', cell: ({ id }) => id },
      {
        title: 'Started (UTC)',
        align: 'left',
        cell: (trial) => new Date(trial.startedAtMs).toISOString().slice(0, 16).replace('T', ' '),
      },
      { title: 'Fleet', align: 'left', cell: ({ emulated }) => (emulated ? 'emulated' : 'real') },
      { title: 'Runs', cell: ({ finishedRuns, totalRuns }) => `${finishedRuns}/${totalRuns}` },
      { title: 'State', align: 'left', cell: ({ state, detail }) => (detail ? `${state} (${detail})` : state) },
    ],
    trials,
  );
}

type ArmColumn = Column<ArmFindings>;

const NAME_COLUMN: ArmColumn = { title: 'Arm', align: 'left', cell: ({ name }) => name };

const figureColumns = (summary: Summary, names: ComparedName[]): ArmColumn[] =>
  names.map((name) => ({
    title: titleOf(summary, name),
    cell: (arm) => writeArmFigure(summary, arm, name, UNITS[name]).value,
  }));

function formatArms(summary: Summary): string {
  const reached: ArmColumn = { title: 'Reached', cell: ({ reachedRuns }) => `${reachedRuns}/${summary.repetitions}` };
  return formatTable<ArmFindings>(
    [
      NAME_COLUMN,
      ...(hasTarget(summary) ? [reached] : []),
      ...figureColumns(summary, figuresOf(summary).headline),
      { title: 'Steps', cell: ({ steps }) => String(steps) },
      { title: 'Failed', cell: ({ failedSteps }) => String(failedSteps) },
      { title: 'Dropped', cell: ({ droppedSteps }) => String(droppedSteps) },
      { title: 'Unserved', cell: ({ unservedShare }) => formatPercent(unservedShare, 1) },
    ],
    summary.arms,
  );
}

function formatComparisons(summary: Summary): string {
  const rows = summary.comparisons.flatMap(({ arm, rival, figures }) =>
    figuresOf(summary).headline.flatMap((name) => {
      const difference = figures[name];
      return difference ? { arm, rival, name, ...difference } : [];
    }),
  );
  return formatTable<(typeof rows)[number]>(
    [
      { title: 'Arm', align: 'left', cell: ({ arm }) => arm },
      { title: 'Against', align: 'left', cell: ({ rival }) => rival },
      { title: 'Figure', align: 'left', cell: ({ name }) => titleOf(summary, name) },
      { title: 'Difference', cell: ({ relative }) => writeChange(relative).value },
      { title: '95% interval', cell: ({ relative }) => writeChange(relative).range || '–' },
      { title: 'Verdict', align: 'left', cell: describeVerdict },
    ],
    rows,
  );
}

export function formatSummary(summary: Summary): string {
  const { name, repetitions, emulated, comparisons, cautions } = summary;
  const { apart } = figuresOf(summary);
  const opening = [
    `${name}: means over ${formatCount(repetitions, 'repetition')}.`,
    describeGoal(summary),
    emulated && 'Emulated, not measured on hardware.',
  ];
  const parts = [
    printable(opening.filter(Boolean).join(' ')),
    repetitions > 0 && formatArms(summary),
    repetitions > 0 && comparisons.length > 0 && formatComparisons(summary),
    repetitions > 0 &&
      apart.length > 0 &&
      `Computed or estimated, not measured:\n${formatTable([NAME_COLUMN, ...figureColumns(summary, apart)], summary.arms)}`,
    cautions.map((caution) => `Note: ${printable(caution)}`).join('\n'),
  ];
  return parts.filter(Boolean).join('\n\n');
}
