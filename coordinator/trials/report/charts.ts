import type { ScriptedEvent } from '../../../shared/api/trial.js';
import type { ComparedName, Interval, Summary } from '../../../shared/api/trial-findings.js';
import { describeSource, figuresOf, hasTarget, titleOf, UNITS } from '../../../shared/api/trial-wording.js';
import type { LineChart } from '../../../shared/plots/index.js';
import type { RunResult, Setup, StoredTrial } from '../records.js';
import { runFigure, runsOf } from '../run-figures.js';
import { meanInterval, within } from '../t-test.js';
import { barPlot, intervalPlot, linePlot, type Plot } from './plot.js';

const PHASES = {
  localS: 'On the device',
  uplinkS: 'Uplink',
  serviceS: 'On the server',
  waitS: 'Waiting for the server',
  downlinkS: 'Downlink',
  lostS: 'Lost',
  pauseS: 'Paused',
} as const;

const SOURCE_NOTES: Record<string, string> = {
  measured: 'Measured.',
  estimated: 'Estimated, wholly or in part.',
  emulated: 'Emulated, not measured on hardware.',
};

const FILE_WORDS: Record<ComparedName, string> = {
  cost: 'cost',
  delayS: 'delay',
  energyJ: 'energy',
  stability: 'stability',
  timeToTargetS: 'time-to-target',
  energyToTargetJ: 'energy-to-target',
  heldOutLoss: 'loss',
};

/** More lines than this for each arm only blur a plot. `losses.csv` has them all. */
const MOST_PLOTTED_REPETITIONS = 10;
const DISTINCT_COLOURS = 8;

/** A chart may be copied out of the report, so each says where its figures come from. */
function captioned(summary: Summary, name: ComparedName, text: string): { caption: string; source: string } {
  const source = describeSource(summary, name);
  return { caption: `${text} ${SOURCE_NOTES[source] ?? ''}`, source };
}

const percent = (fraction: number | null): number | null => fraction && fraction * 100;
const inPercent = ({ value, low, high }: Interval): Interval => ({
  value: percent(value),
  low: percent(low),
  high: percent(high),
});

function shortLabel({ fail, drain, join, fade }: ScriptedEvent, drainsInPlaceOfFailures: boolean): string {
  if (fade) return `${fade.device} fades`;
  if (join !== undefined) return `${join} joins`;
  return fail === undefined || drainsInPlaceOfFailures ? `${drain ?? fail} drained` : `${fail} fails`;
}

const eventsOf = ({ definition, drainsInPlaceOfFailures }: Setup): LineChart['events'] =>
  definition.events.map((event) => ({ x: event.atS, label: shortLabel(event, drainsInPlaceOfFailures) }));

function lossPlots({ setup, runs }: StoredTrial, summary: Summary): Plot[] {
  if (!summary.sources.heldOutLoss) return [];
  const target = summary.goal?.untilLoss;
  const plot = (
    name: string,
    key: 'atS' | 'spentJ',
    figure: ComparedName,
    chart: Pick<LineChart, 'title' | 'x' | 'events'>,
  ): Plot =>
    linePlot(name, {
      ...chart,
      ...captioned(summary, figure, 'One line for each run, with all traffic and pauses counted.'),
      y: { label: 'Mean held-out loss of the devices' },
      levels: target === undefined ? [] : [{ y: target, label: 'target' }],
      series: summary.arms.map(({ name }, arm) => ({
        name,
        thin: true,
        dashed: arm >= DISTINCT_COLOURS,
        points: runsOf(runs, name)
          .slice(0, MOST_PLOTTED_REPETITIONS)
          .flatMap(({ learning }, index) => [
            ...(index > 0 ? [{ x: Number.NaN, value: null }] : []),
            ...(learning?.curve ?? []).map((point) => ({ x: point[key] ?? Number.NaN, value: point.loss })),
          ]),
      })),
    });
  const byTime = plot('loss-time', 'atS', 'timeToTargetS', {
    title: 'Held-out loss against time',
    x: { label: 'Time', unit: 's', fromZero: true },
    events: eventsOf(setup),
  });
  const byEnergy = plot('loss-energy', 'spentJ', 'energyToTargetJ', {
    title: 'Held-out loss against energy',
    x: { label: "The fleet's energy", unit: 'J', fromZero: true },
  });
  return summary.sources.energyToTargetJ ? [byTime, byEnergy] : [byTime];
}

function sweepPlots({ setup }: StoredTrial, summary: Summary): Plot[] {
  const { sweep, arms } = setup.definition;
  if (!sweep) return [];
  const cells = arms.flatMap(({ swept }, index) => (swept ? { ...swept, figures: summary.arms[index].figures } : []));
  const values = [...new Set(cells.map(({ value }) => value))];
  const numbers = values.filter((value) => typeof value === 'number').sort((a, b) => a - b);
  const names = [...new Set(cells.map(({ arm }) => arm))];
  return figuresOf(summary).headline.map((name) => {
    const at = (arm: string, value: string | number): Interval =>
      cells.find((cell) => cell.arm === arm && cell.value === value)?.figures[name] ?? meanInterval([]);
    const gaps = name.includes('Target') ? ' A value whose runs did not all reach the target is left out.' : '';
    const file = `sweep-${FILE_WORDS[name]}`;
    const common = {
      title: `${titleOf(summary, name)} against ${sweep.field}`,
      ...captioned(summary, name, `With 95% intervals over repetitions.${gaps}`),
      y: { label: titleOf(summary, name), unit: UNITS[name], fromZero: name !== 'heldOutLoss' },
    };
    if (numbers.length < values.length)
      return barPlot(file, sweep.field, {
        ...common,
        groups: values.map(String),
        series: names.map((arm) => ({ name: arm, values: values.map((value) => at(arm, value)) })),
      });
    const log = numbers[0] > 0 && numbers[numbers.length - 1] >= 30 * numbers[0];
    return linePlot(file, {
      ...common,
      x: { label: sweep.field, log, integers: numbers.every(Number.isInteger) },
      series: names.map((arm) => ({ name: arm, points: numbers.map((x) => ({ x, ...at(arm, x) })) })),
    });
  });
}

function differencePlots(summary: Summary): Plot[] {
  const { comparisons, arms } = summary;
  const isOneArm = comparisons.every(({ arm }) => arm === arms[0].name);
  const subject = isOneArm ? arms[0].name : 'the first arm';
  return figuresOf(summary).headline.flatMap((name) => {
    const rows = comparisons.flatMap(({ rival, figures }) => {
      const { verdict, relative } = figures[name] ?? {};
      const colour = arms.findIndex((arm) => arm.name === rival);
      return relative && verdict !== 'withheld' ? { label: rival, colour, ...inPercent(relative) } : [];
    });
    if (rows.length === 0) return [];
    return intervalPlot(`difference-${FILE_WORDS[name]}`, 'Rival', {
      title: `${titleOf(summary, name)} under ${subject}, against each rival`,
      ...captioned(summary, name, `Left of the line favours ${subject}. Bars are 95% intervals over repetitions.`),
      x: { label: 'Difference from the rival', unit: '%' },
      reference: 0,
      rows,
    });
  });
}

function repetitionsPlot({ setup, runs }: StoredTrial, summary: Summary): Plot {
  const [name = 'delayS'] = figuresOf(summary).headline;
  const gaps = name === 'timeToTargetS' ? ' that reached the target' : '';
  return linePlot('repetitions', {
    title: `${titleOf(summary, name)} in each repetition`,
    ...captioned(summary, name, `One point for each run${gaps}. Drift would move the lines together.`),
    x: { label: 'Repetition', integers: true },
    y: { label: titleOf(summary, name), unit: UNITS[name] },
    series: summary.arms.map((arm) => ({
      name: arm.name,
      points: runsOf(runs, arm.name).map((run) => ({ x: run.repetition, value: runFigure(run, name, setup) })),
    })),
  });
}

function phasesPlot(summary: Summary): Plot {
  const text =
    'Pauses are for evaluations, checkpoints and rounds, and are no part of delay. Lost time is what neither they nor a completed step cover. Whiskers are 95% intervals.';
  return barPlot('phases', 'Phase', {
    title: "Where a step's time goes",
    ...captioned(summary, 'delayS', text),
    y: { label: 'Time for each step', unit: 's' },
    groups: Object.values(PHASES),
    series: summary.arms.map(({ name, figures }) => ({
      name,
      values: Object.keys(PHASES).map((phase) => figures[phase]),
    })),
  });
}

const TIMELINES = {
  delayS: { file: 'delay', title: 'Delay of the steps under way', y: { label: 'Delay', unit: 's' } },
  energyJ: { file: 'energy', title: 'Energy of the steps under way', y: { label: 'Energy for each step', unit: 'J' } },
  training: { file: 'devices', title: 'Devices in a step that completed', y: { label: 'Devices', integers: true } },
} as const;

function timelinePlot({ setup, runs }: StoredTrial, summary: Summary, name: keyof RunResult['timeline'][number]): Plot {
  const { file, title, y } = TIMELINES[name];
  const most = name === 'training' ? runs[0].devices.length : Infinity;
  const series = summary.arms.map((arm) => {
    const own = runsOf(runs, arm.name);
    const points = own[0].timeline.map((_, slice, { length }) => ({
      x: ((slice + 0.5) / length) * setup.definition.lengthS,
      ...within(meanInterval(own.flatMap(({ timeline }) => timeline[slice][name] ?? [])), 0, most),
    }));
    return { name: arm.name, points };
  });
  return linePlot(`timeline-${file}`, {
    title,
    ...captioned(summary, name === 'energyJ' ? name : 'delayS', 'Bands are 95% intervals over repetitions.'),
    x: { label: 'Time since the warm-up', unit: 's', fromZero: true },
    y: { ...y, fromZero: true },
    series,
    events: eventsOf(setup),
  });
}

export type Plots = Record<'results' | 'differences' | 'withinRun' | 'service', Plot[]>;

/** By the report's section. */
export function plotsOf(trial: StoredTrial, summary: Summary): Plots {
  if (trial.runs.length === 0) return { results: [], differences: [], withinRun: [], service: [] };
  // Runs that end at a target differ in length, so their slices do not line up.
  const timeline = (name: keyof typeof TIMELINES): Plot[] =>
    hasTarget(summary) || (name === 'energyJ' && !summary.sources.energyJ) ? [] : [timelinePlot(trial, summary, name)];
  return {
    results: [...sweepPlots(trial, summary), ...lossPlots(trial, summary)],
    differences: differencePlots(summary),
    withinRun: [...timeline('delayS'), ...timeline('energyJ'), phasesPlot(summary), repetitionsPlot(trial, summary)],
    service: timeline('training'),
  };
}
