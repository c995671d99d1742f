// Delay, energy, stability and loss, for the fleet or for one device.
import type { ComponentChildren, JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { Sample } from '../../../../shared/api/feed.js';
import type { FleetEvent } from '../../../../shared/api/fleet-view.js';
import { formatSi } from '../../../../shared/base/units.js';
import type { StabilityTerm } from '../../../../shared/planning/plan.js';
import { Card, Deviation, SourceTag } from '../parts.js';
import { formatClock, formatPlain } from '../wording.js';
import { type Mark, TimeChart } from './time-chart.js';

const SPANS_MIN = [2, 15, 60];
const SHORTEST_SPAN_MS = 30_000;
const MARKED_KINDS = ['joined', 'left', 'settings', 'job', 'leader'];
const MARK_REACH = 0.02;

interface Quantity {
  title: string;
  fromZero?: boolean;
  solid(sample: Sample): number | null;
  dashed(sample: Sample): number | null;
  format(value: number | null): string;
  remark(sample: Sample | undefined): ComponentChildren;
}

function compared(title: string, key: 'delayS' | 'energyJ', unit: string): Quantity {
  return {
    title,
    solid: (sample) => sample[key].measured,
    dashed: (sample) => sample[key].predicted,
    format: (value) => formatSi(value, unit),
    remark: (sample) =>
      sample && (
        <>
          <span class="key dashed">{formatSi(sample[key].predicted, unit)} predicted</span>
          <Deviation figure={sample[key]} />
          {sample[key].source ? <SourceTag source={sample[key].source} /> : 'not measured'}
        </>
      ),
  };
}

const STABILITY: Record<StabilityTerm, { title: string; remark: string }> = {
  bound: { title: 'Stability bound', remark: 'computed from the cuts in use; lower is better' },
  measured: { title: 'Instability', remark: 'a measured curve, at the cuts in use; lower is better' },
  none: { title: 'Instability', remark: 'left out: the cut cannot change it in this job' },
};

const quantitiesFor = (term: StabilityTerm): Quantity[] => [
  compared('Delay per step', 'delayS', 's'),
  compared('Energy per step', 'energyJ', 'J'),
  {
    title: STABILITY[term].title,
    solid: ({ stability }) => (term === 'none' ? null : stability),
    dashed: () => null,
    format: formatPlain,
    remark: (sample) => sample && STABILITY[term].remark,
  },
  {
    title: 'Training loss',
    fromZero: false,
    solid: ({ loss }) => loss,
    dashed: ({ evalLoss }) => evalLoss,
    format: formatPlain,
    remark: (sample) => {
      if (sample?.loss === null) return 'synthetic steps have none';
      return (
        sample && sample.evalLoss !== null && <span class="key dashed">{formatPlain(sample.evalLoss)} held out</span>
      );
    },
  },
];

function marksOf(samples: Sample[], events: FleetEvent[]): Mark[] {
  const replans = samples.filter(({ epoch }, index) => index > 0 && epoch > samples[index - 1].epoch);
  return [...replans.map(({ atMs }) => ({ atMs })), ...events.filter(({ kind }) => MARKED_KINDS.includes(kind))];
}

interface GridProps {
  title: string;
  samples: Sample[];
  events: FleetEvent[];
  nowMs: number;
  stabilityTerm: StabilityTerm | undefined;
  spansMin?: number[];
}

export function ChartGrid(props: GridProps): JSX.Element {
  const { title, samples, events, nowMs, stabilityTerm = 'bound', spansMin = SPANS_MIN } = props;
  const [spanMin, setSpanMin] = useState(spansMin[0]);
  const [pointedIndex, setPointedIndex] = useState<number | undefined>(undefined);
  const fromMs = Math.max(nowMs - spanMin * 60_000, Math.min(samples[0]?.atMs ?? nowMs, nowMs - SHORTEST_SPAN_MS));
  const shown = samples.slice(
    Math.max(
      0,
      samples.findLastIndex(({ atMs }) => atMs < fromMs),
    ),
  );
  const pointed = pointedIndex === undefined ? undefined : shown[pointedIndex];
  const read = pointed ?? shown.at(-1);
  const sample = read?.devices ? read : undefined;
  const marks = marksOf(shown, events);
  const timesMs = shown.map(({ atMs }) => atMs);
  const cause =
    pointed &&
    marks.findLast(({ atMs, text }) => text && Math.abs(atMs - pointed.atMs) < MARK_REACH * (nowMs - fromMs));

  const tools = (
    <div class="legend">
      {pointed ? (
        <span class="pointed">
          {formatClock(pointed.atMs)}
          {cause ? `: ${cause.text}` : pointed.devices > 0 && `, epoch ${pointed.epoch}`}
        </span>
      ) : (
        <>
          <span class="key tick">replan</span>
          <span class="key marked">join, leave or change</span>
        </>
      )}
      <fieldset class="segments" aria-label="Time shown">
        {spansMin.map((minutes) => (
          <button key={minutes} type="button" aria-pressed={minutes === spanMin} onClick={() => setSpanMin(minutes)}>
            {minutes} min
          </button>
        ))}
      </fieldset>
    </div>
  );
  return (
    <Card title={title} aside={tools}>
      <div class="charts">
        {quantitiesFor(stabilityTerm).map(({ title, fromZero = true, solid, dashed, format, remark }) => (
          <figure key={title}>
            <figcaption>
              <h3>{title}</h3>
              <strong>{format(sample ? solid(sample) : null)}</strong>
              <span class="remark">{remark(sample)}</span>
            </figcaption>
            {shown.every((each) => (solid(each) ?? dashed(each)) === null) ? (
              <p class="plot blank">Nothing to draw</p>
            ) : (
              <TimeChart
                label={title}
                solid={shown.map(solid)}
                dashed={shown.map(dashed)}
                toMs={nowMs}
                onPoint={setPointedIndex}
                {...{ timesMs, fromMs, fromZero, marks, format }}
              />
            )}
          </figure>
        ))}
      </div>
    </Card>
  );
}
