// The report's findings.

import {
  type ArmFindings,
  type ComparedName,
  type Difference,
  LEARNING_FIGURES,
  STEP_FIGURES,
  type Summary,
} from '../../../shared/api/trial-findings.js';
import {
  describeSource,
  describeVerdict,
  figuresOf,
  hasTarget,
  titleOf,
  UNITS,
  type Written,
  writeArmFigure,
  writeChange,
  writeInterval,
  writeValue,
} from '../../../shared/api/trial-wording.js';
import { mean } from '../../../shared/base/statistics.js';
import { formatPercent } from '../../../shared/base/units.js';
import type { StoredTrial } from '../records.js';
import { deviceFigure, runsOf } from '../run-figures.js';
import { type Content, html, type Markup, table } from './markup.js';

export const MOST_ROWS = 100;

const count = (value: number): string => value.toLocaleString('en');
const estimate = ({ value, range }: Written): Markup => html`${value}<small>${range}</small>`;
const formatP = (p: number | null): string => (p === null ? '–' : p < 0.001 ? '< 0.001' : p.toFixed(3));

const tag = (source: string): Markup => html`<span class="tag ${source}">${source}</span>`;
const sourceTag = (summary: Summary, name: ComparedName): Markup => tag(describeSource(summary, name));

const headingOf = (summary: Summary, name: ComparedName, title = titleOf(summary, name)): Markup =>
  html`${title}<small>${sourceTag(summary, name)}</small>`;

function finding(summary: Summary, name: ComparedName, difference: Difference | undefined): Content {
  if (!difference) return false;
  const { verdict, relative, reason } = difference;
  const words = {
    lower: describeVerdict(difference),
    higher: describeVerdict(difference),
    'not-significant': 'No clear difference',
    withheld: 'Not comparable',
    'too-few-repetitions': 'No finding',
  }[verdict];
  const { value, range } = writeChange(relative);
  const detail = reason ?? (range ? `${value}, 95% interval ${range}` : describeVerdict(difference));
  return html`<p>${titleOf(summary, name)} ${sourceTag(summary, name)}<strong class="${verdict}">${words}</strong><small>${detail}</small></p>`;
}

export function findings(summary: Summary): Markup {
  const { headline } = figuresOf(summary);
  const cards = summary.comparisons.map(
    ({ arm, rival, figures }) =>
      html`<div class="finding"><div><b>${arm}</b> against <b>${rival}</b></div>${headline.map((name) => finding(summary, name, figures[name]))}</div>`,
  );
  return html`<div class="findings">${headline.length > 0 && cards}</div>`;
}

type ArmColumn = [heading: Content, cell: (arm: ArmFindings) => Content];

const figureColumn = (summary: Summary, name: ComparedName): ArmColumn => [
  headingOf(summary, name),
  (arm) => estimate(writeArmFigure(summary, arm, name, UNITS[name])),
];

const tableOfArms = ({ arms }: Summary, columns: ArmColumn[]): Markup =>
  table(
    ['Arm', ...columns.map(([heading]) => heading)],
    arms.map((arm) => [html`<b>${arm.name}</b>`, ...columns.map(([, cell]) => cell(arm))]),
  );

export function armsTables(summary: Summary): Markup {
  const reached: ArmColumn = ['Reached', ({ reachedRuns }) => `${reachedRuns} of ${summary.repetitions}`];
  const traffic: ArmColumn = ['Traffic', ({ figures }) => writeValue(figures.spentBytes.value, 'B')];
  const { measured } = figuresOf(summary);
  const columnsOf = (names: readonly ComparedName[]): ArmColumn[] =>
    measured.filter((name) => names.includes(name)).map((name) => figureColumn(summary, name));
  const ofRuns = [...(hasTarget(summary) ? [reached] : []), ...columnsOf(LEARNING_FIGURES), traffic];
  const ofSteps: ArmColumn[] = [
    ...columnsOf(STEP_FIGURES),
    ['Mean layers on a device', ({ figures }) => figures.layers.value?.toFixed(1) ?? '–'],
    ['Unserved', ({ unservedShare }) => formatPercent(unservedShare, 1)],
  ];
  return html`${summary.goal && tableOfArms(summary, ofRuns)}${tableOfArms(summary, ofSteps)}`;
}

export function computedTable(summary: Summary): Markup {
  const serverIdle: ArmColumn = [
    html`Servers' idle energy<small>${tag('computed')}</small>`,
    (arm) => estimate(writeArmFigure(summary, arm, 'serverIdleJ', 'J')),
  ];
  return tableOfArms(summary, [
    ...figuresOf(summary).apart.map((name) => figureColumn(summary, name)),
    ...(summary.goal ? [serverIdle] : []),
  ]);
}

export function differencesTable(summary: Summary, names: ComparedName[]): Markup {
  const row = (label: Content, name: ComparedName, difference: Difference): Content[] => [
    label,
    html`${titleOf(summary, name)} ${sourceTag(summary, name)}`,
    html`<span class="${difference.verdict}">${describeVerdict(difference)}</span>`,
    estimate(writeInterval(difference.difference, UNITS[name])),
    estimate(writeChange(difference.relative)),
    formatP(difference.p),
    difference.repetitions,
  ];
  return table(
    ['Arms', 'Figure', 'Verdict', 'Difference', 'Relative', 'p', 'Pairs'],
    summary.comparisons.flatMap(({ arm, rival, figures }) =>
      names.flatMap((name, index) => {
        const difference = figures[name];
        return difference ? [row(index === 0 && html`${arm} against <b>${rival}</b>`, name, difference)] : [];
      }),
    ),
    3,
  );
}

export function predictionTable(summary: Summary): Markup {
  const size = (value: number | null): string => formatPercent(value, 1);
  return table(
    [
      'Arm',
      headingOf(summary, 'delayS', 'Delay error'),
      headingOf(summary, 'delayS', 'Delay bias'),
      headingOf(summary, 'energyJ', 'Energy error'),
      headingOf(summary, 'energyJ', 'Energy bias'),
    ],
    summary.arms.map(({ name, figures }) => [
      html`<b>${name}</b>`,
      estimate(writeChange(figures.delayError, size)),
      estimate(writeChange(figures.delayBias)),
      estimate(writeChange(figures.energyError, size)),
      estimate(writeChange(figures.energyBias)),
    ]),
  );
}

export function serviceTables({ runs }: StoredTrial, summary: Summary): Markup {
  const failures = summary.arms.flatMap(({ name }) => {
    const steps = new Map<string, number>();
    for (const failure of runsOf(runs, name).flatMap((run) => run.failures))
      steps.set(failure.reason, (steps.get(failure.reason) ?? 0) + failure.steps);
    const commonest = [...steps].sort(([, a], [, b]) => b - a).slice(0, 5);
    return commonest.map(([reason, total]) => [name, reason, count(total)]);
  });
  const totals = table(
    ['Arm', 'Steps counted', 'Failed', 'Dropped', 'Time unserved', 'Devices with no step in a run'],
    summary.arms.map((arm) => [
      html`<b>${arm.name}</b>`,
      ...[arm.steps, arm.failedSteps, arm.droppedSteps].map(count),
      formatPercent(arm.unservedShare, 1),
      count(arm.idleDevices),
    ]),
  );
  return html`${totals}${failures.length > 0 && table(['Arm', 'Commonest causes of failure', 'Steps'], failures, 2)}`;
}

export function devicesTable({ setup, runs }: StoredTrial, summary: Summary): Markup {
  const cell = (arm: string, index: number): Content => {
    const results = runsOf(runs, arm).map(({ devices }) => devices[index]);
    const meanOf = (name: 'delayS' | 'energyJ' | 'layers'): number | null => {
      const values = results.flatMap((result) => deviceFigure(result, name, setup) ?? []);
      return values.length > 0 ? mean(values) : null;
    };
    const idleRuns = results.filter(({ steps }) => steps === 0).length;
    if (idleRuns === results.length) return html`<span class="higher">no step</span>`;
    return html`${writeValue(meanOf('delayS'), 's')}, ${writeValue(meanOf('energyJ'), 'J')}<small>cut at ${meanOf('layers')?.toFixed(1)}${idleRuns > 0 && `; no step in ${idleRuns} of ${results.length} runs`}</small>`;
  };
  return table(
    ['Device', ...summary.arms.map(({ name }) => name)],
    runs[0].devices
      .slice(0, MOST_ROWS)
      .map(({ id }, index) => [id, ...summary.arms.map(({ name }) => cell(name, index))]),
  );
}
