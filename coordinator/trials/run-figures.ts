// One value of each figure for each run. Steps are averaged for each device, and devices for each run.

import type { Coverage } from '../../shared/api/trial-findings.js';
import { mean, sum } from '../../shared/base/statistics.js';
import { weightedCost } from '../../shared/planning/cost.js';
import { type DeviceResult, deviceFiguresSchema, type Learning, type RunResult, type Setup } from './records.js';

export const DEVICE_FIGURES = ['cost', ...deviceFiguresSchema.keyof().options] as const;
export type DeviceFigureName = (typeof DEVICE_FIGURES)[number];

const FROM_LEARNING = {
  timeToTargetS: ({ reached, spentS }) => (reached ? spentS : null),
  energyToTargetJ: ({ reached, spentJ }) => (reached ? spentJ : null),
  heldOutLoss: ({ curve }) => curve.at(-1)?.loss ?? null,
  spentS: ({ spentS }) => spentS,
  spentJ: ({ spentJ }) => spentJ,
  spentBytes: ({ bytes }) => bytes,
  serverIdleJ: ({ serverIdleJ }) => serverIdleJ,
} satisfies Record<string, (learning: Learning) => number | null>;
export type FleetFigureName = keyof typeof FROM_LEARNING;
export const FLEET_FIGURES = Object.keys(FROM_LEARNING) as FleetFigureName[];

export type FigureName = DeviceFigureName | FleetFigureName;
export type Scoring = Pick<Setup, 'weights' | 'scales'>;

export const isFleetFigure = (name: FigureName): name is FleetFigureName => name in FROM_LEARNING;
export const known = <T>(values: (T | null)[]): T[] => values.filter((value) => value !== null);
export const runsOf = (runs: RunResult[], arm: string): RunResult[] => runs.filter((run) => run.arm === arm);

export function deviceFigure({ figures }: DeviceResult, name: DeviceFigureName, scoring: Scoring): number | null {
  if (name !== 'cost') return figures[name] ?? null;
  const { weights, scales } = scoring;
  const { delayS, stability } = figures;
  const energyJ = figures.energyJ ?? (weights.energy === 0 ? 0 : null);
  if (delayS === null || energyJ === null || stability === null) return null;
  return weightedCost({ delayS, energyJ, stability }, weights, scales);
}

/** Every device weighs the same, however many steps it made. */
export function runFigure(run: RunResult, name: FigureName, scoring: Scoring): number | null {
  if (isFleetFigure(name)) return run.learning ? FROM_LEARNING[name](run.learning) : null;
  const values = known(run.devices.map((device) => deviceFigure(device, name, scoring)));
  return values.length > 0 ? mean(values) : null;
}

export function coverageIn(runs: RunResult[]): Coverage {
  const devices = runs.flatMap((run) => run.devices);
  const total = (key: Exclude<keyof DeviceResult, 'id' | 'figures'>): number => sum(devices.map((each) => each[key]));
  return {
    steps: total('steps'),
    failedSteps: total('failedSteps'),
    droppedSteps: total('droppedSteps'),
    unservedShare: total('unservedS') / total('presentS') || 0,
    idleDevices: devices.filter(({ steps, presentS }) => steps === 0 && presentS > 0).length,
  };
}
