// The fleet's held-out loss during one run, and the moment at which the run is over. Every device weighs the same.

import type { LoraJob } from '../../shared/protocol/job.js';
import type { StoredStep } from '../../shared/protocol/measurement.js';

const MOST_CURVE_POINTS = 100;

export interface LossGoal {
  job: Pick<LoraJob, 'id' | 'steps'>;
  devices: string[];
  untilLoss?: number;
  /** Nothing after this counts. */
  limitAtMs: number;
}

interface LossPoint {
  atMs: number;
  loss: number;
}

interface DeviceTrack {
  step: number;
  evaluations: (LossPoint & { step: number })[];
  finishedAtMs?: number;
}

export class LossTrack {
  private readonly devices = new Map<string, DeviceTrack>();
  /** Of each device's latest loss to arrive. Steps arrive out of time's order, so it only hints at the fleet's. */
  private latestSum = 0;
  private evaluatedDevices = 0;
  private finishedDevices = 0;
  private hasSignOfEnd = false;

  constructor(private readonly goal: LossGoal) {
    for (const id of goal.devices) this.devices.set(id, { step: 0, evaluations: [] });
  }

  get haveAllFinished(): boolean {
    return this.finishedDevices === this.devices.size;
  }

  /** Takes each device's steps in order. */
  add({ device: id, job, failure, step, endedAtMs, evalLoss, overhead }: StoredStep): void {
    const device = this.devices.get(id);
    if (!device || job !== this.goal.job.id || failure !== null) return;
    // The work after a step is part of what its loss has cost.
    const atMs = endedAtMs + 1000 * (overhead?.afterS ?? 0);
    // A device that goes back to a checkpoint loses what it had learned since.
    const earlier = step <= device.step ? device.evaluations.findLast((each) => each.step < step) : undefined;
    const loss = evalLoss ?? earlier?.loss;
    device.step = step;
    if (loss !== undefined) {
      if (device.evaluations.length === 0) this.evaluatedDevices++;
      this.latestSum += loss - (device.evaluations.at(-1)?.loss ?? 0);
      device.evaluations.push({ atMs, step, loss });
      const isKnown = this.evaluatedDevices === this.devices.size;
      if (isKnown && this.meetsTarget(this.latestSum / this.devices.size)) this.hasSignOfEnd = true;
    }
    if (step !== this.goal.job.steps) return;
    if (device.finishedAtMs === undefined) this.finishedDevices++;
    device.finishedAtMs = atMs;
    if (this.haveAllFinished) this.hasSignOfEnd = true;
  }

  /** Whether `end` is worth asking, since this was last called. */
  takeSignOfEnd(): boolean {
    const { hasSignOfEnd } = this;
    this.hasSignOfEnd = false;
    return hasSignOfEnd;
  }

  /** The first moment at the target loss, or else that of the last device's last step. */
  end(): { atMs: number; isReached: boolean } | undefined {
    const { untilLoss, limitAtMs } = this.goal;
    const crossing = this.means(limitAtMs).find(({ loss }) => this.meetsTarget(loss));
    if (crossing) return { atMs: crossing.atMs, isReached: true };
    const atMs = [...this.devices.values()].reduce((last, each) => Math.max(last, each.finishedAtMs ?? Infinity), 0);
    return atMs <= limitAtMs ? { atMs, isReached: untilLoss === undefined } : undefined;
  }

  finishedAtMs(device: string): number | undefined {
    return this.devices.get(device)?.finishedAtMs;
  }

  unevaluated(untilMs: number): string[] {
    return [...this.devices].flatMap(([id, { evaluations }]) => (evaluations[0]?.atMs <= untilMs ? [] : [id]));
  }

  /** Thinned evenly, with its first and last points kept. */
  curve(untilMs: number): LossPoint[] {
    const means = this.means(untilMs);
    const stride = Math.ceil(means.length / MOST_CURVE_POINTS);
    return means.filter((_, index) => index % stride === 0 || index === means.length - 1);
  }

  private meetsTarget(loss: number): boolean {
    return loss <= (this.goal.untilLoss ?? -Infinity);
  }

  /** From the moment when every device has a loss. */
  private means(untilMs: number): LossPoint[] {
    const changes = [...this.devices.values()]
      .flatMap(({ evaluations }) =>
        evaluations.map(({ atMs, loss }, index) => ({
          atMs,
          isFirst: index === 0,
          change: loss - (evaluations[index - 1]?.loss ?? 0),
        })),
      )
      .filter(({ atMs }) => atMs <= untilMs)
      .sort((a, b) => a.atMs - b.atMs);
    let total = 0;
    let missing = this.devices.size;
    return changes.flatMap(({ atMs, isFirst, change }) => {
      total += change;
      if (isFirst) missing--;
      return missing === 0 ? [{ atMs, loss: total / this.devices.size }] : [];
    });
  }
}
