// The energy and traffic of a whole fleet from the start of a run, in steps and between them.

import { sum } from '../../shared/base/statistics.js';
import type { Figure, Source, StoredStep } from '../../shared/protocol/measurement.js';
import type { Learning, Participant } from './records.js';
import { overlapS, type RunWindow, type Span } from './tally.js';

/** A total counts as a sensor's while estimates make up no more of it than this. */
const TOLERATED_ESTIMATE = 0.02;

/** An amount that grows evenly over spans of time, read at given moments. */
class RunningTotal {
  readonly totals: number[];

  constructor(private readonly momentsS: number[]) {
    this.totals = momentsS.map(() => 0);
  }

  get last(): number {
    return this.totals[this.totals.length - 1];
  }

  add(span: Span, amount: number): void {
    const lengthS = span[1] - span[0];
    this.momentsS.forEach((atS, index) => {
      if (atS >= span[1]) this.totals[index] += amount;
      else if (atS > span[0]) this.totals[index] += (amount * (atS - span[0])) / lengthS;
    });
  }
}

export class Spending {
  private readonly idlePowersW: Map<string, number>;
  private readonly devices: Set<string>;
  private readonly recordedJ: RunningTotal;
  /** For the time that no record covers, such as being unserved: each device's stated idle power. */
  private readonly idleJ: RunningTotal;
  private readonly bytes: RunningTotal;
  private readonly estimatedJ: RunningTotal;
  private readonly servingS = new Map<string, number>();
  private readonly sources = new Set<Source>();

  constructor(
    private readonly window: Pick<RunWindow, 'startedAtMs' | 'lengthS' | 'job' | 'devices'>,
    private readonly losses: { atS: number; loss: number }[],
    members: Participant[],
  ) {
    const momentsS = [...losses.map(({ atS }) => atS), window.lengthS];
    this.recordedJ = new RunningTotal(momentsS);
    this.idleJ = new RunningTotal(momentsS);
    this.bytes = new RunningTotal([window.lengthS]);
    this.estimatedJ = new RunningTotal([window.lengthS]);
    this.idlePowersW = new Map(members.map(({ id, facts }) => [id, Number(facts.idlePowerW ?? 0)]));
    this.devices = new Set(window.devices.map(({ id }) => id));
    for (const { id, present } of window.devices)
      for (const span of present) this.idleJ.add(span, this.idleEnergyJ(id, span));
  }

  add(step: StoredStep): void {
    const { device, server, measured, overhead } = step;
    if (step.job !== this.window.job || !this.devices.has(device) || !measured.delayS) return;
    const endedAtS = (step.endedAtMs - this.window.startedAtMs) / 1000;
    const span: Span = [endedAtS - measured.delayS.value, endedAtS];
    this.spend(device, span, measured.energyJ, step.uplinkBytes + step.downlinkBytes);
    const partInRun = overlapS(span, [0, this.window.lengthS]) / measured.delayS.value;
    if (measured.serviceS && partInRun > 0)
      this.servingS.set(server, (this.servingS.get(server) ?? 0) + partInRun * measured.serviceS.value);
    if (!overhead || overhead.totalS === 0) return;

    const { totalS, energyJ, bytes } = overhead;
    const afterS = Math.min(overhead.afterS, totalS);
    const before: Span = [span[0] - (totalS - afterS), span[0]];
    const after: Span = [endedAtS, endedAtS + afterS];
    for (const part of [before, after]) {
      const share = (part[1] - part[0]) / totalS;
      this.spend(device, part, energyJ && { ...energyJ, value: share * energyJ.value }, share * bytes);
    }
  }

  result(): Omit<Learning, 'reached' | 'unevaluated'> {
    const { lengthS } = this.window;
    const totalsJ = this.recordedJ.totals.map((joules, index) =>
      Number.isNaN(joules) || this.sources.size === 0 ? null : joules + Math.max(0, this.idleJ.totals[index]),
    );
    const spentJ = totalsJ[totalsJ.length - 1];
    return {
      spentS: lengthS,
      spentJ,
      energySource: spentJ === null ? null : this.sourceOf(spentJ),
      bytes: Math.round(this.bytes.last),
      serverIdleJ: sum(
        [...this.servingS].map(([id, busyS]) => this.idleEnergyJ(id, [Math.min(busyS, lengthS), lengthS])),
      ),
      curve: this.losses.map((point, index) => ({ ...point, spentJ: totalsJ[index] })),
    };
  }

  private sourceOf(spentJ: number): Source {
    if (this.sources.has('emulated')) return 'emulated';
    return this.estimatedJ.last + Math.max(0, this.idleJ.last) > TOLERATED_ESTIMATE * spentJ ? 'estimated' : 'sensor';
  }

  private idleEnergyJ(id: string, [fromS, toS]: Span): number {
    return (this.idlePowersW.get(id) ?? 0) * (toS - fromS);
  }

  /** NaN stands for missing, so that one missing figure makes the total missing. */
  private spend(device: string, span: Span, energyJ: Figure | null, bytes: number): void {
    this.recordedJ.add(span, energyJ?.value ?? Number.NaN);
    this.idleJ.add(span, -this.idleEnergyJ(device, span));
    this.bytes.add(span, bytes);
    if (energyJ) this.sources.add(energyJ.source);
    if (energyJ?.source === 'estimated') this.estimatedJ.add(span, energyJ.value);
  }
}
