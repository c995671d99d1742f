export interface Axis {
  label: string;
  unit?: string;
  /** Values at or below zero are left out of a log axis. */
  log?: boolean;
  /** Stretch a linear axis to take in zero. */
  fromZero?: boolean;
  /** Ticks fall on whole numbers only. */
  integers?: boolean;
}

export interface Scale {
  ticks: { value: number; label: string }[];
  /** Whether the value can be drawn. */
  holds(value: number | null | undefined): value is number;
  /** From 0 at the first tick to 1 at the last. Values outside are clipped. */
  fraction(value: number): number;
}

const WANTED_TICKS = 6;

export const axisTitle = ({ label, unit }: Axis): string => (unit ? `${label} (${unit})` : label);

export function formatValue(value: number, digits = 3): string {
  const size = Math.abs(value);
  const short = Number(value.toPrecision(digits)) + 0;
  const written =
    size >= 1e6 || (size > 0 && size < 1e-4)
      ? short.toExponential().replace('e+', 'e')
      : short.toLocaleString('en', { maximumSignificantDigits: digits });
  return written.replaceAll('-', '−');
}

/** A figure and the ends of its interval, all with the same decimals or the same exponent. */
export function formatAlike(values: readonly number[]): string[] {
  const largest = Math.max(...values.map(Math.abs));
  // A figure near zero between wide ends would otherwise give them all its decimals.
  const size = Number(Math.max(Math.abs(values[0]), largest / 10).toPrecision(3));
  if (size === 0) return values.map(() => '0');
  const exponent = Math.floor(Math.log10(size));
  const isPlain = exponent >= -4 && exponent < 6;
  const decimals = isPlain ? Math.max(0, 2 - exponent) : 2;
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return values.map((value) => {
    const written = isPlain ? value.toLocaleString('en', digits) : `${(value / 10 ** exponent).toFixed(2)}e${exponent}`;
    return written.replace(/^-(?=[0.]+(e|$))/, '').replaceAll('-', '−');
  });
}

function multiples(low: number, high: number, step: number): number[] {
  const first = Math.floor(low / step + 1e-9);
  const count = Math.max(1, Math.ceil(high / step - 1e-9) - first);
  return Array.from({ length: count + 1 }, (_, index) => (first + index) * step);
}

function linearTicks(low: number, high: number, integers: boolean): number[] {
  const size = Math.max(Math.abs(low), Math.abs(high));
  if (size < 1e-200) return [0, 1];
  if (high - low <= size * 1e-9) return linearTicks(low - size / 10, high + size / 10, integers);
  const rough = ((high - low) / WANTED_TICKS) * (1 - 1e-9);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  return multiples(low, high, integers ? Math.max(1, step) : step);
}

function logTicks(low: number, high: number): number[] {
  const decades = Math.log10(high) - Math.log10(low);
  if (decades < 0.5) return linearTicks(low, high, false).filter((tick) => tick > 0);
  const powers = multiples(Math.log10(low), Math.log10(high), Math.ceil(decades / 8)).map((power) => 10 ** power);
  if (decades > 2.5) return powers;
  const ticks = powers.flatMap((power) => [power, 2 * power, 5 * power]);
  return ticks.filter((_, index) => (ticks[index + 1] ?? Infinity) > low && (ticks[index - 1] ?? 0) < high);
}

/** A scale with round ends that takes in every value that can be drawn. */
export function fitScale(axis: Axis, values: readonly (number | null | undefined)[]): Scale {
  const holds = (value: number | null | undefined): value is number =>
    typeof value === 'number' && Math.abs(value) < 1e200 && (!axis.log || value > 1e-200);
  const drawn = values.filter(holds);
  if (axis.fromZero && !axis.log) drawn.push(0);
  if (drawn.length === 0) drawn.push(1, 10);
  const low = drawn.reduce((least, value) => Math.min(least, value));
  const high = drawn.reduce((most, value) => Math.max(most, value));
  const ticks = axis.log ? logTicks(low, high) : linearTicks(low, high, axis.integers ?? false);
  const warp = (value: number): number => (axis.log ? Math.log(Math.max(value, Number.MIN_VALUE)) : value);
  const start = warp(ticks[0]);
  const span = warp(ticks[ticks.length - 1]) - start;
  return {
    ticks: ticks.map((value) => ({ value, label: formatValue(value, 12) })),
    holds,
    fraction: (value) => Math.min(1, Math.max(0, (warp(value) - start) / span)),
  };
}
