// Decides which steps of a run count, and sums them for each device as they stream by.

import { mean, sum } from '../../shared/base/statistics.js';
import type { Figure, Source, StoredStep } from '../../shared/protocol/measurement.js';
import {
  type DeviceFigures,
  type DeviceResult,
  deviceFiguresSchema,
  type RunResult,
  type TrialStep,
} from './records.js';

const SLICES = 24;
const MOST_FAILURE_REASONS = 20;
const FIGURES = deviceFiguresSchema.keyof().options;
/** A step that its device chose by itself has no prediction, so these are means over the other steps. */
const FROM_PREDICTION = new Set<string>(['stability', 'delayBias', 'delayError', 'energyBias', 'energyError']);

export type Span = [fromS: number, toS: number];

/** What the runner saw of one run. Spans and `settledAtS` count from the end of the warm-up. */
export interface RunWindow {
  startedAtMs: number;
  lengthS: number;
  settledAtS: number;
  /** The epoch that carried the arm's settings, and the agents that were late to apply it. */
  epoch: number;
  unsettled: string[];
  /** Of a run with a job of its own. */
  job?: string;
  devices: { id: string; present: Span[]; unserved: Span[]; droppedSteps: number }[];
}

export const overlapS = ([fromA, toA]: Span, [fromB, toB]: Span): number =>
  Math.max(0, Math.min(toA, toB) - Math.max(fromA, fromB));
const overlapOfAllS = (a: Span[], b: Span[]): number => sum(a.flatMap((one) => b.map((other) => overlapS(one, other))));
const orNull = (value: number): number | null => (Number.isFinite(value) ? value : null);

/** NaN stands for missing here, so that one missing figure makes its sum missing. */
function figuresOf({ measured, predicted, layers, placement }: StoredStep): Record<keyof DeviceFigures, number> {
  const remoteS = (figure: Figure | null): number => figure?.value ?? (placement === 'local' ? 0 : NaN);
  const delayS = measured.delayS?.value ?? NaN;
  const energyJ = measured.energyJ?.value ?? NaN;
  // Under the paper's cost model `predicted.delayS` leaves out the link, which a measured delay never does.
  const delayBias = (predicted.localS + predicted.uplinkS + predicted.serverS + predicted.downlinkS) / delayS - 1;
  const energyBias = predicted.energyJ / energyJ - 1;
  return {
    localS: measured.localS?.value ?? NaN,
    uplinkS: remoteS(measured.uplinkS),
    serviceS: remoteS(measured.serviceS),
    waitS: remoteS(measured.waitS),
    downlinkS: remoteS(measured.downlinkS),
    lostS: 0,
    pauseS: 0,
    delayS,
    energyJ,
    stability: predicted.stability,
    layers,
    delayBias,
    delayError: Math.abs(delayBias),
    energyBias,
    energyError: Math.abs(energyBias),
  };
}

interface DeviceTally {
  present: Span[];
  steps: number;
  plannedSteps: number;
  failedSteps: number;
  coveredS: number;
  pausedS: number;
  lastEndedAtS?: number;
  /** An agent of the first release does not time its evaluations, so one lasts until its next step begins. */
  evaluatingSinceS?: number;
  sums: Record<string, number>;
  /** Weighted by how much of the slice each step fills. */
  slices: { filledS: number; delayS: number; energyJ: number }[];
}

export class Tally {
  private readonly devices = new Map<string, DeviceTally>();
  private readonly unsettled: Set<string>;
  private readonly failures = new Map<string, number>();
  private readonly sources = { delay: new Set<Source>(), energy: new Set<Source>() };

  constructor(private readonly window: RunWindow) {
    this.unsettled = new Set(window.unsettled);
    for (const { id, present } of window.devices)
      this.devices.set(id, {
        present,
        steps: 0,
        plannedSteps: 0,
        failedSteps: 0,
        coveredS: 0,
        pausedS: 0,
        sums: Object.fromEntries(FIGURES.map((figure) => [figure, 0])),
        slices: Array.from({ length: SLICES }, () => ({ filledS: 0, delayS: 0, energyJ: 0 })),
      });
  }

  /**
   * Takes each device's steps in order. A step belongs to the part of the run in which it began: going by its end
   * would favour short steps at the close, and let in long ones from before the start.
   */
  add(step: StoredStep): TrialStep['part'] {
    const { startedAtMs, lengthS, settledAtS, epoch, job = step.job } = this.window;
    const device = this.devices.get(step.device);
    if (!device) return 'outsider';
    const endedAtS = (step.endedAtMs - startedAtMs) / 1000;
    const delayS = step.failure === null ? step.measured.delayS?.value : undefined;
    // A failed step has no length. It counts if any of the time since the device's last step lies in the run.
    const failedAtS = endedAtS < lengthS ? endedAtS : Math.max(0, device.lastEndedAtS ?? 0);
    const beganAtS = delayS === undefined ? failedAtS : endedAtS - delayS;
    device.lastEndedAtS = endedAtS;
    if (step.job !== job) return 'previous-arm';
    if (delayS !== undefined) this.notePauses(device, step, [beganAtS, endedAtS]);
    else device.evaluatingSinceS = undefined;
    if (beganAtS < settledAtS || (this.unsettled.has(step.device) && step.epoch < epoch)) return 'previous-arm';
    if (beganAtS >= lengthS) return 'after';
    if (delayS !== undefined) this.cover(device, step, [beganAtS, endedAtS]);
    if (beganAtS < 0) return 'warm-up';
    if (delayS === undefined) this.countFailure(device, step.failure ?? 'The step was not timed.');
    else this.count(device, step);
    return 'measured';
  }

  /** The job decides when they come, so whether one falls inside a run says nothing of the arm. */
  private notePauses(device: DeviceTally, { overhead, evalLoss }: StoredStep, [beganAtS, endedAtS]: Span): void {
    const pauses: Span[] = [
      [device.evaluatingSinceS ?? beganAtS, beganAtS],
      [endedAtS, endedAtS + (overhead?.afterS ?? 0)],
    ];
    device.pausedS += overlapOfAllS(pauses, device.present);
    device.evaluatingSinceS = !overhead && evalLoss !== null ? endedAtS : undefined;
  }

  private cover(device: DeviceTally, { measured }: StoredStep, span: Span): void {
    device.coveredS += overlapOfAllS([span], device.present);
    const sliceS = this.window.lengthS / SLICES;
    device.slices.forEach((slice, index) => {
      const filledS = overlapS(span, [index * sliceS, (index + 1) * sliceS]);
      if (filledS === 0) return;
      slice.filledS += filledS;
      slice.delayS += filledS * (span[1] - span[0]);
      slice.energyJ += filledS * (measured.energyJ?.value ?? NaN);
    });
  }

  private count(device: DeviceTally, step: StoredStep): void {
    device.steps++;
    const figures = figuresOf(step);
    if (!step.isUnplanned) device.plannedSteps++;
    for (const figure of FIGURES)
      if (!step.isUnplanned || !FROM_PREDICTION.has(figure)) device.sums[figure] += figures[figure];
    if (step.measured.delayS) this.sources.delay.add(step.measured.delayS.source);
    if (step.measured.energyJ) this.sources.energy.add(step.measured.energyJ.source);
  }

  private countFailure(device: DeviceTally, reason: string): void {
    device.failedSteps++;
    const key = this.failures.has(reason) || this.failures.size < MOST_FAILURE_REASONS ? reason : 'Other reasons.';
    this.failures.set(key, (this.failures.get(key) ?? 0) + 1);
  }

  result(): Pick<RunResult, 'devices' | 'timeline' | 'sources' | 'failures'> {
    const tallies = [...this.devices.values()];
    const devices = this.window.devices.map(({ id, present, unserved, droppedSteps }, index): DeviceResult => {
      const { steps, plannedSteps, failedSteps, coveredS, pausedS, sums } = tallies[index];
      const presentS = sum(present.map(([fromS, toS]) => toS - fromS));
      const lostS = Math.max(0, presentS - coveredS - pausedS);
      const totals: Record<string, number> = { ...sums, lostS, pauseS: pausedS, delayS: sums.delayS + lostS };
      const figures = deviceFiguresSchema.parse(
        Object.fromEntries(
          FIGURES.map((figure) => [
            figure,
            orNull(totals[figure] / (FROM_PREDICTION.has(figure) ? plannedSteps : steps)),
          ]),
        ),
      );
      return { id, presentS, unservedS: overlapOfAllS(present, unserved), steps, failedSteps, droppedSteps, figures };
    });
    const timeline = Array.from({ length: SLICES }, (_, index) => {
      const slices = tallies.map((tally) => tally.slices[index]).filter(({ filledS }) => filledS > 0);
      const meanOf = (figure: 'delayS' | 'energyJ'): number | null =>
        orNull(mean(slices.map((slice) => slice[figure] / slice.filledS).filter(Number.isFinite)));
      const training = (sum(slices.map(({ filledS }) => filledS)) * SLICES) / this.window.lengthS;
      return { delayS: meanOf('delayS'), energyJ: meanOf('energyJ'), training };
    });
    return {
      devices,
      timeline,
      sources: { delay: [...this.sources.delay], energy: [...this.sources.energy] },
      failures: [...this.failures].map(([reason, steps]) => ({ reason, steps })),
    };
  }
}
