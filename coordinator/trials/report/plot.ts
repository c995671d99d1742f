// A chart with the figures that it draws, so that a reader can draw it again in a tool of their own.
import { type CsvValue, formatCsvRow } from '../../../shared/csv/csv.js';
import {
  type Axis,
  type BarChart,
  barChart,
  type IntervalChart,
  intervalChart,
  type LineChart,
  lineChart,
} from '../../../shared/plots/index.js';
import { axisTitle } from '../../../shared/plots/scale.js';

export interface Plot {
  /** Its files are `plot-NAME.svg` and `plot-NAME.csv`. */
  name: string;
  svg(): string;
  csv(): string;
}

/** `source` says where the figures come from, since a file may travel without its report. */
type Sourced<Chart> = Chart & { source: string };

function csvOf(labels: string[], figure: Axis, source: string, rows: CsvValue[][]): string {
  const headings = [...labels, axisTitle(figure), 'Low', 'High', 'Source'];
  return [headings, ...rows.map((row) => [...row, source])].map(formatCsvRow).join('');
}

export function linePlot(name: string, chart: Sourced<LineChart>): Plot {
  const rows = (): CsvValue[][] =>
    chart.series.flatMap((series) =>
      series.points.map(({ x, value, low, high }) => [series.name, x, value, low, high]),
    );
  return {
    name,
    svg: () => lineChart(chart),
    csv: () => csvOf(['Arm', axisTitle(chart.x)], chart.y, chart.source, rows()),
  };
}

export function barPlot(name: string, groupTitle: string, chart: Sourced<BarChart>): Plot {
  const rows = (): CsvValue[][] =>
    chart.series.flatMap((series) =>
      series.values.map(({ value, low, high }, index) => [series.name, chart.groups[index], value, low, high]),
    );
  return { name, svg: () => barChart(chart), csv: () => csvOf(['Arm', groupTitle], chart.y, chart.source, rows()) };
}

export function intervalPlot(name: string, rowTitle: string, chart: Sourced<IntervalChart>): Plot {
  const rows = (): CsvValue[][] => chart.rows.map(({ label, value, low, high }) => [label, value, low, high]);
  return { name, svg: () => intervalChart(chart), csv: () => csvOf([rowTitle], chart.x, chart.source, rows()) };
}
