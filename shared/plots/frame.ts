// What every chart shares: title, legend, axes and caption.
import { type Axis, axisTitle, formatAlike, formatValue, type Scale } from './scale.js';
import { element, FAINT_INK, GRID, INK, line, shortened, text, textWidth, tooltip, wrapped } from './svg.js';

export interface ChartText {
  title: string;
  /** Under the chart: what the intervals are, and whether the figures are emulated or estimated. */
  caption?: string;
}

/** A figure with an optional interval. A null value is missing, and is not drawn. */
export interface Estimate {
  value: number | null;
  low?: number | null;
  high?: number | null;
}

export interface Area {
  left: number;
  right: number;
  top: number;
  bottom: number;
}

export const WIDTH = 720;
export const MARGIN = 20;
export const PLOT_HEIGHT = 280;
const LINE_HEIGHT = 18;

export const extentOf = ({ value, low, high }: Estimate): Estimate['low'][] => [value, low, high];

export function describeEstimate({ value, low, high }: Estimate, { unit }: Axis): string {
  if (value === null || !Number.isFinite(value)) return 'no data';
  const interval = Number.isFinite(low) && Number.isFinite(high) ? [low ?? 0, high ?? 0] : [];
  const [figure, ...ends] = interval.length > 0 ? formatAlike([value, ...interval]) : [formatValue(value)];
  const range = ends.join(' to ');
  return `${figure}${unit ? ` ${unit}` : ''}${range ? ` (${range})` : ''}`;
}

/** The title and legend, and the height at which the plot may start. */
export function drawHeading(
  title: string,
  names: readonly string[],
  swatch: (index: number, x: number, y: number) => string = () => '',
): { markup: string; top: number } {
  const titleLines = wrapped(title, (WIDTH - 2 * MARGIN) * 0.75);
  const parts = titleLines.map((content, index) =>
    text(MARGIN, 28 + index * 20, content, { 'font-size': 15, 'font-weight': 600 }),
  );
  let x = MARGIN;
  let y = 12 + titleLines.length * 20 + (names.length > 0 ? LINE_HEIGHT : 0);
  names.forEach((name, index) => {
    const label = shortened(name, 300);
    const width = textWidth(label) + 40;
    if (x + width > WIDTH) {
      x = MARGIN;
      y += LINE_HEIGHT;
    }
    parts.push(swatch(index, x + 6, y - 4), text(x + 17, y, label));
    x += width;
  });
  return { markup: parts.join(''), top: y + LINE_HEIGHT };
}

export const xOf = (area: Area, scale: Scale, value: number): number =>
  area.left + scale.fraction(value) * (area.right - area.left);
export const yOf = (area: Area, scale: Scale, value: number): number =>
  area.bottom - scale.fraction(value) * (area.bottom - area.top);

/** The plot's area, leaving room for the labels of a vertical scale. */
export function areaBeside(scale: Scale, top: number): Area {
  const labelWidth = Math.max(...scale.ticks.map(({ label }) => textWidth(label)));
  return { left: MARGIN + 28 + labelWidth, right: WIDTH - MARGIN - 10, top, bottom: top + PLOT_HEIGHT };
}

const titleWithScale = (axis: Axis): string => `${axisTitle(axis)}${axis.log ? ', log scale' : ''}`;

export function drawYAxis(area: Area, scale: Scale, axis: Axis): string {
  const ticks = scale.ticks.map(({ value, label }) => {
    const y = yOf(area, scale, value);
    const style = { 'text-anchor': 'end', fill: FAINT_INK };
    return line(area.left, y, area.right, y, GRID) + text(area.left - 8, y + 4, label, style);
  });
  const transform = `translate(${MARGIN + 10} ${(area.top + area.bottom) / 2}) rotate(-90)`;
  const title = shortened(titleWithScale(axis), PLOT_HEIGHT + 60);
  return ticks.join('') + text(0, 0, title, { transform, 'text-anchor': 'middle' });
}

export const X_AXIS_HEIGHT = 44;

export function drawXAxis(area: Area, scale: Scale, axis: Axis): string {
  let labelledUpTo = -Infinity;
  const ticks = scale.ticks.map(({ value, label }) => {
    const x = xOf(area, scale, value);
    const gridLine = line(x, area.top, x, area.bottom, GRID);
    const reach = textWidth(label) / 2 + 4;
    if (x - reach < labelledUpTo) return gridLine;
    labelledUpTo = x + reach;
    return gridLine + text(x, area.bottom + 18, label, { 'text-anchor': 'middle', fill: FAINT_INK });
  });
  const title = shortened(titleWithScale(axis), WIDTH - area.left);
  return (
    ticks.join('') +
    line(area.left, area.bottom, area.right, area.bottom, FAINT_INK) +
    text((area.left + area.right) / 2, area.bottom + 38, title, { 'text-anchor': 'middle' })
  );
}

/** Adds the caption below `bottom` and closes the document. It has no ids or styles, so many can share a page. */
export function finishChart({ title, caption = '' }: ChartText, parts: readonly string[], bottom: number): string {
  const captionLines = wrapped(caption, (WIDTH - 2 * MARGIN) * 1.1);
  const height = bottom + captionLines.length * 15 + 14;
  const captionMarkup = captionLines.map((content, index) =>
    text(MARGIN, bottom + 16 + index * 15, content, { 'font-size': 11, fill: FAINT_INK }),
  );
  const attributes = {
    xmlns: 'http://www.w3.org/2000/svg',
    viewBox: `0 0 ${WIDTH} ${height}`,
    width: WIDTH,
    height,
    role: 'img',
    'font-family': 'system-ui, Helvetica, Arial, sans-serif',
    'font-size': 12,
    fill: INK,
  };
  const background = element('rect', { width: WIDTH, height, fill: '#fff' });
  return element('svg', attributes, [tooltip(title), background, ...parts, ...captionMarkup].join(''));
}
