// The files that a trial yields, made from what is stored.

import { z } from 'zod';
import type { Summary } from '../../shared/api/trial-findings.js';
import { type CsvValue, formatCsvRow } from '../../shared/csv/csv.js';
import { predictionSchema } from '../../shared/planning/plan.js';
import { settingFields } from '../../shared/planning/setting-fields.js';
import { MEASURED_KEYS } from '../../shared/protocol/measurement.js';
import { NotFoundError } from '../site/extension.js';
import type { RunResult, StoredTrial, TrialStep } from './records.js';
import { plotsOf } from './report/charts.js';
import { renderReport } from './report/index.js';
import { latexTable } from './report/latex.js';
import { coverageIn, DEVICE_FIGURES, type FigureName, FLEET_FIGURES, runFigure } from './run-figures.js';
import { describeEvent } from './script.js';
import type { TrialStore } from './store.js';
import { summarise } from './summary.js';

export const CONTENT_TYPES: Record<string, string> = {
  '.csv': 'text/csv; charset=utf-8',
  '.json': 'application/json',
  '.html': 'text/html; charset=utf-8',
  '.svg': 'image/svg+xml',
  '.tex': 'text/plain; charset=utf-8',
};

const isoTime = (atMs: number): string => new Date(atMs).toISOString();
const snakeCase = (name: string): string => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

type Column<Row> = [name: string, cell: (row: Row, run: RunResult) => CsvValue];

const STEP_FIELDS = [
  'part',
  'device',
  'server',
  'epoch',
  'job',
  'step',
  'failure',
  ...z.object(settingFields).omit({ server: true }).keyof().options,
  'serverClockHz',
  'gainDb',
  'uplinkBytes',
  'downlinkBytes',
  'loss',
  'evalLoss',
] as const;

const RUN_COLUMNS: Column<unknown>[] = (['run', 'repetition', 'arm'] as const).map((key) => [
  key,
  (_, run) => run[key],
]);

const STEP_COLUMNS: Column<TrialStep>[] = [
  ...RUN_COLUMNS,
  ['endedAt', ({ endedAtMs }) => isoTime(endedAtMs)],
  ['runTimeS', ({ endedAtMs }, { startedAtMs }) => Math.round(endedAtMs - startedAtMs) / 1000],
  ...STEP_FIELDS.map((key): Column<TrialStep> => [key, (step) => step[key]]),
  ...MEASURED_KEYS.flatMap((key): Column<TrialStep>[] => [
    [key, ({ measured }) => measured[key]?.value],
    [`${key.slice(0, -1)}Source`, ({ measured }) => measured[key]?.source],
  ]),
  ...predictionSchema
    .keyof()
    .options.map(
      (key): Column<TrialStep> => [
        `predicted_${key}`,
        ({ predicted, isUnplanned }) => (isUnplanned ? undefined : predicted[key]),
      ],
    ),
];

/** They come last, so that the first release's columns keep their places. */
const LATER_STEP_COLUMNS: Column<TrialStep>[] = [
  ['placement', ({ placement = 'split' }) => placement],
  ['overheadS', ({ overhead }) => overhead?.totalS],
  ['pauseS', ({ overhead }) => overhead?.afterS],
  ['overheadBytes', ({ overhead }) => overhead?.bytes],
  ['overheadJ', ({ overhead }) => overhead?.energyJ?.value],
  ['overheadSource', ({ overhead }) => overhead?.energyJ?.source],
];

const headingsOf = <Row>(columns: Column<Row>[]): string => formatCsvRow(columns.map(([name]) => snakeCase(name)));

async function* stepsCsv(store: TrialStore, { progress, runs }: StoredTrial): AsyncIterable<string> {
  const columns = [...STEP_COLUMNS, ...LATER_STEP_COLUMNS];
  yield headingsOf(columns);
  for (const run of runs)
    for await (const steps of store.stepPages(progress.id, run))
      yield steps.map((step) => formatCsvRow(columns.map(([, cell]) => cell(step, run)))).join('');
}

function runsCsv({ setup, runs }: StoredTrial): string {
  const figure = (name: FigureName): Column<RunResult> => [name, (run) => runFigure(run, name, setup)];
  const learningColumns: Column<RunResult>[] = [
    ['reached', ({ learning }) => learning?.reached],
    ...FLEET_FIGURES.map(figure),
    ['spentSource', ({ learning }) => learning?.energySource],
  ];
  const columns: Column<RunResult>[] = [
    ...RUN_COLUMNS,
    ['startedAt', ({ startedAtMs }) => isoTime(startedAtMs)],
    ...DEVICE_FIGURES.filter((name) => name !== 'pauseS').map(figure),
    ...(['steps', 'failedSteps', 'droppedSteps', 'unservedShare', 'idleDevices'] as const).map(
      (key): Column<RunResult> => [key, (run) => coverageIn([run])[key]],
    ),
    ['delaySource', ({ sources }) => sources.delay.join(' ')],
    ['energySource', ({ sources }) => sources.energy.join(' ')],
    figure('pauseS'),
    ...(runs.some(({ learning }) => learning) ? learningColumns : []),
  ];
  return headingsOf(columns) + runs.map((run) => formatCsvRow(columns.map(([, cell]) => cell(run, run)))).join('');
}

function manifestOf({ setup, progress, runs }: StoredTrial, { sources }: Summary): object {
  const { traces, inputs, seed, ...design } = setup.definition;
  return {
    version: 1,
    id: progress.id,
    state: progress.state,
    startedAt: isoTime(progress.startedAtMs),
    site: setup.site,
    emulated: progress.emulated,
    versions: setup.software,
    seed,
    design,
    inputs,
    eventsAsPlayed: design.events.map((event) => describeEvent(event, setup.drainsInPlaceOfFailures)),
    traces: traces.map(({ device, server, source }) => ({ device, server, source })),
    scoring: { weights: setup.weights, scales: setup.scales },
    settings: setup.settings,
    model: { ...setup.model, fingerprint: setup.members.find(({ fingerprint }) => fingerprint)?.fingerprint },
    ownMethods: setup.ownMethods,
    hardware: setup.members,
    sources,
    interruptions: progress.interruptions.map(({ atMs, ...rest }) => ({ resumedAt: isoTime(atMs), ...rest })),
    runs: runs.map(
      ({ run, repetition, arm, startedAtMs, unsettled, overdue, latenessS, events, job, fingerprint }) => ({
        run,
        repetition,
        arm,
        startedAt: isoTime(startedAtMs),
        job,
        fingerprint,
        unsettled,
        overdue,
        latenessS,
        events: events.map(({ atMs, kind, text }) => ({ atS: Math.round(atMs - startedAtMs) / 1000, kind, text })),
      }),
    ),
  };
}

function lossesCsv({ runs }: StoredTrial): string {
  const rows = runs.flatMap(({ run, repetition, arm, learning, sources }) =>
    (learning?.curve ?? []).map(({ atS, spentJ, loss }) => [
      run,
      repetition,
      arm,
      atS,
      spentJ,
      loss,
      sources.delay.join(' '),
      learning?.energySource,
    ]),
  );
  const headings = ['run', 'repetition', 'arm', 'time_s', 'energy_j', 'held_out_loss', 'time_source', 'energy_source'];
  return [headings, ...rows].map(formatCsvRow).join('');
}

const jsonOf = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;

/** Every file by its name. Each is made only when it is asked for. */
export function trialFiles(store: TrialStore, trial: StoredTrial): Map<string, () => AsyncIterable<string>> {
  const summary = summarise(trial);
  const further = new Map<string, () => string>();
  if (trial.runs.length > 0) further.set('table.tex', () => latexTable(summary));
  if (summary.goal) further.set('losses.csv', () => lossesCsv(trial));
  for (const { name, svg, csv } of Object.values(plotsOf(trial, summary)).flat())
    further.set(`plot-${name}.svg`, () => `${svg()}\n`).set(`plot-${name}.csv`, csv);
  const texts = new Map([
    ['runs.csv', () => runsCsv(trial)],
    ['summary.json', () => jsonOf({ ...summary, files: [...further.keys()] })],
    ['report.html', () => renderReport(trial, summary)],
    ['manifest.json', () => jsonOf(manifestOf(trial, summary))],
    ...further,
  ]);
  const files = new Map([['steps.csv', () => stepsCsv(store, trial)]]);
  for (const [name, text] of texts)
    files.set(name, async function* () {
      yield text();
    });
  return files;
}

export function openTrialFile(files: ReturnType<typeof trialFiles>, name: string): AsyncIterable<string> {
  const open = files.get(name);
  if (!open) throw new NotFoundError(`This trial's files are ${[...files.keys()].join(', ')}.`);
  return open();
}
