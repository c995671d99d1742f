// A trial's findings in words and figures, alike in the report, its LaTeX table and the terminal.

import { clamp, median } from '../base/statistics.js';
import { formatCount, formatPercent, formatSi } from '../base/units.js';
import { formatAlike } from '../plots/scale.js';
import type { ArmFindings, ComparedName, Difference, Interval, Summary } from './trial-findings.js';

export const UNITS: Partial<Record<ComparedName, string>> = {
  delayS: 's',
  energyJ: 'J',
  timeToTargetS: 's',
  energyToTargetJ: 'J',
};

/** What an arm had spent when its runs ended, and so the least that the target would have taken. */
const SPENT: Partial<Record<ComparedName, string>> = { timeToTargetS: 'spentS', energyToTargetJ: 'spentJ' };

export const hasTarget = ({ goal }: Pick<Summary, 'goal'>): boolean =>
  goal?.untilLoss !== undefined || goal?.steps !== undefined;

export function titleOf({ stabilityTerms = [] }: Summary, name: ComparedName): string {
  return {
    cost: 'Cost',
    delayS: 'Delay of a step',
    energyJ: 'Energy of a step',
    stability: stabilityTerms.every((term) => term === 'bound') ? 'Stability bound' : 'Stability term',
    timeToTargetS: 'Time to target',
    energyToTargetJ: 'Energy to target',
    heldOutLoss: 'Held-out loss',
  }[name];
}

export function describeGoal({ goal }: Summary): string {
  if (!goal) return '';
  const steps = goal.steps && `${formatCount(goal.steps, 'step')} on each device`;
  if (goal.untilLoss !== undefined)
    return `The target is a mean held-out loss of ${goal.untilLoss}, within ${goal.lengthS} s${steps ? ` and ${steps}` : ''}.`;
  return steps ? `The target is ${steps}, within ${goal.lengthS} s.` : `Each run trains for ${goal.lengthS} s.`;
}

/** Cost counts as computed even with no weight on stability, since its weights and scales are choices. */
const isComputed = (name: ComparedName): boolean => name === 'cost' || name === 'stability';

export function describeSource(summary: Summary, name: ComparedName): string {
  const source = summary.sources[name];
  if (!source) return 'missing';
  if (isComputed(name)) return 'computed';
  return source === 'sensor' ? 'measured' : source;
}

/** The figures to show. What is computed or estimated stands `apart`, and never in the `headline`. */
export function figuresOf(summary: Summary): Record<'headline' | 'measured' | 'apart', ComparedName[]> {
  const { goal, sources, stabilityTerms } = summary;
  const toTarget: ComparedName[] = hasTarget(summary) ? ['timeToTargetS', 'energyToTargetJ'] : [];
  // Runs that end at one loss cannot differ in it.
  const loss: ComparedName[] = goal && goal.untilLoss === undefined ? ['heldOutLoss'] : [];
  const ofStep: ComparedName[] = ['delayS', 'energyJ'];
  const stability: ComparedName[] = stabilityTerms?.every((term) => term === 'none') ? [] : ['stability'];
  const all = [...toTarget, ...loss, ...ofStep, 'cost' as const, ...stability].filter((name) => sources[name]);
  const measured = all.filter((name) => !isComputed(name) && sources[name] !== 'estimated');
  return {
    headline: measured.filter((name) => toTarget.length === 0 || !ofStep.includes(name)),
    measured,
    apart: all.filter((name) => !measured.includes(name)),
  };
}

export interface Written {
  value: string;
  /** `low to high`, or empty when there is no interval. */
  range: string;
}

/** In one notation, and with the SI prefix that suits `typical`. */
export function writeInterval({ value, low, high }: Interval, unit?: string, typical = value ?? 0): Written {
  if (value === null) return { value: '–', range: '' };
  const power = clamp(Math.floor(Math.log10(Math.abs(typical) || 1) / 3), -3, unit === 's' ? 0 : 5);
  const factor = unit ? 1000 ** power : 1;
  const suffix = unit ? ` ${formatSi(factor, unit).split(' ')[1]}` : '';
  const ends = low === null || high === null ? [] : [low, high];
  const [mean, from, to] = formatAlike([value, ...ends].map((each) => each / factor));
  return { value: mean + suffix, range: ends.length > 0 ? `${from} to ${to}${suffix}` : '' };
}

export const writeValue = (value: number | null, unit?: string): string =>
  writeInterval({ value, low: null, high: null }, unit).value;

/** A column of arms shares one prefix. An arm that missed the target shows the least that it would have taken. */
export function writeArmFigure(summary: Summary, arm: ArmFindings, name: string, unit?: string): Written {
  const typical = median(summary.arms.flatMap(({ figures }) => figures[name]?.value ?? []));
  const spent = SPENT[name as ComparedName];
  if (!spent || arm.reachedRuns === summary.repetitions)
    return writeInterval(arm.figures[name], unit, typical || undefined);
  const { value } = arm.figures[spent];
  const least = writeInterval({ value, low: null, high: null }, unit, typical || undefined).value;
  return { value: 'not reached', range: value === null ? '' : `over ${least}` };
}

export function formatChange(fraction: number | null): string {
  if (fraction !== null && Math.abs(fraction) < 0.0005) return formatPercent(0, 1);
  return (fraction !== null && fraction > 0 ? '+' : '') + formatPercent(fraction, 1).replace(/^-/, '−');
}

export function writeChange({ value, low, high }: Interval, format = formatChange): Written {
  return { value: format(value), range: low === null || high === null ? '' : `${format(low)} to ${format(high)}` };
}

/** Such as `12.3% lower`. */
export function describeVerdict({ verdict, relative, reason }: Difference): string {
  if (verdict === 'lower' || verdict === 'higher')
    return relative.value === null ? verdict : `${formatPercent(Math.abs(relative.value), 1)} ${verdict}`;
  return {
    'not-significant': 'not significant',
    withheld: `not comparable: ${reason ?? 'the arms did not train the same devices'}`,
    'too-few-repetitions': 'too few repetitions with this figure',
  }[verdict];
}
