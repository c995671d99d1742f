import {
  areaBeside,
  type ChartText,
  describeEstimate,
  drawHeading,
  drawXAxis,
  drawYAxis,
  type Estimate,
  extentOf,
  finishChart,
  X_AXIS_HEIGHT,
  xOf,
  yOf,
} from './frame.js';
import { type Axis, fitScale, formatValue } from './scale.js';
import { colourOf, element, FAINT_INK, line, marker, rounded, shortened, text, textWidth, tooltip } from './svg.js';

export interface LinePoint extends Estimate {
  x: number;
}

export interface LineChart extends ChartText {
  x: Axis;
  y: Axis;
  /** Points are joined in the order given. `low` and `high` make a band, and a null value breaks the line. A `thin` line has a marker only where it ends. */
  series: { name: string; points: LinePoint[]; dashed?: boolean; thin?: boolean }[];
  /** Labelled vertical lines. */
  events?: { x: number; label: string }[];
  /** Labelled horizontal lines. */
  levels?: { y: number; label: string }[];
}

type DrawnPoint = LinePoint & { value: number };

const MOST_MARKERS = 30;

export function lineChart(chart: LineChart): string {
  const { series, events = [], levels = [] } = chart;
  const allPoints = series.flatMap(({ points }) => points);
  const xScale = fitScale(
    chart.x,
    [...allPoints, ...events].map(({ x }) => x),
  );
  const yScale = fitScale(chart.y, [...allPoints.flatMap(extentOf), ...levels.map(({ y }) => y)]);
  const heading = drawHeading(
    chart.title,
    series.map(({ name }) => name),
    marker,
  );
  const area = areaBeside(yScale, heading.top);
  const at = (x: number, y: number): string => `${rounded(xOf(area, xScale, x))},${rounded(yOf(area, yScale, y))}`;
  const isDrawn = (point: LinePoint): point is DrawnPoint => xScale.holds(point.x) && yScale.holds(point.value);
  const endOr = (end: number | null | undefined, value: number): number => (Number.isFinite(end) ? (end ?? 0) : value);

  const bands: string[] = [];
  const solidLines: string[] = [];
  // Drawn last, so that a line underneath still shows through the gaps.
  const dashedLines: string[] = [];
  series.forEach(({ name, points, dashed, thin }, index) => {
    const lines = dashed ? dashedLines : solidLines;
    const runs: DrawnPoint[][] = [[]];
    for (const point of points) {
      if (isDrawn(point)) runs[runs.length - 1].push(point);
      else runs.push([]);
    }
    for (const run of runs.filter(({ length }) => length > 0)) {
      const upper = run.map(({ x, high, value }) => at(x, endOr(high, value)));
      const lower = run.map(({ x, low, value }) => at(x, endOr(low, value)));
      if (upper.some((corner, position) => corner !== lower[position])) {
        const outline = [...upper, ...lower.reverse()].join(' ');
        bands.push(element('polygon', { points: outline, fill: colourOf(index), opacity: '0.15' }));
      }
      lines.push(
        element('polyline', {
          points: run.map(({ x, value }) => at(x, value)).join(' '),
          fill: 'none',
          stroke: colourOf(index),
          'stroke-width': thin ? 1.2 : 2,
          'stroke-linejoin': 'round',
          'stroke-dasharray': dashed ? '6 4' : undefined,
        }),
      );
      if (!thin && points.length > MOST_MARKERS && run.length > 1) continue;
      for (const point of thin ? run.slice(-1) : run) {
        const hint = tooltip(`${name} at ${formatValue(point.x, 6)}: ${describeEstimate(point, chart.y)}`);
        lines.push(marker(index, xOf(area, xScale, point.x), yOf(area, yScale, point.value), hint));
      }
    }
  });

  const eventLines = events
    .filter(({ x }) => xScale.holds(x))
    .map((event, index) => {
      const x = xOf(area, xScale, event.x);
      const label = shortened(event.label, 200);
      const labelX = x + 4 + textWidth(label) > area.right ? x - 4 : x + 4;
      const style = { 'font-size': 11, fill: FAINT_INK, 'text-anchor': labelX < x ? 'end' : 'start' };
      return (
        line(x, area.top, x, area.bottom, FAINT_INK) + text(labelX, area.top + 12 + (index % 4) * 14, label, style)
      );
    });
  const levelLines = levels.map((level) => {
    const y = yOf(area, yScale, level.y);
    const style = { 'font-size': 11, fill: FAINT_INK };
    return line(area.left, y, area.right, y, FAINT_INK) + text(area.left + 4, y - 4, level.label, style);
  });
  const axes = [drawYAxis(area, yScale, chart.y), drawXAxis(area, xScale, chart.x)];
  return finishChart(
    chart,
    [heading.markup, ...axes, ...bands, ...eventLines, ...levelLines, ...solidLines, ...dashedLines],
    area.bottom + X_AXIS_HEIGHT,
  );
}
