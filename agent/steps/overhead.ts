// What a device spends outside its completed steps: on handovers, evaluations, checkpoints, rounds and failed attempts.
import { z } from 'zod';
import { nowS } from '../../shared/async/time.js';
import { addFigures, type Figure, figureSchema, type Overhead } from '../../shared/protocol/measurement.js';
import type { Answer, Link, Packet } from '../../shared/transport/link.js';
import type { Hardware } from '../hardware/hardware.js';
import type { RunCompute } from '../training/workload.js';

const NO_ENERGY: Figure = { value: 0, source: 'sensor' };
/** A span too short for a power sensor would mark the whole sum as estimated. */
const NEGLIGIBLE_S = 0.002;
const serverWorkSchema = z.object({ serverEnergyJ: figureSchema.nullable() });

export class OverheadMeter {
  private activity = { computeS: 0, transmitS: 0 };
  private spent: Omit<Overhead, 'afterS'> = { totalS: 0, bytes: 0, energyJ: NO_ENERGY };

  constructor(private readonly hardware: Hardware) {}

  async measure(work: () => Promise<void>): Promise<void> {
    const meter = this.hardware.startMeter();
    const fromS = nowS();
    this.activity = { computeS: 0, transmitS: 0 };
    try {
      await work();
    } finally {
      const totalS = nowS() - fromS;
      // An upload may have begun in the background, before this work did.
      const transmitS = Math.min(totalS, this.activity.transmitS);
      const energyJ = meter.stop({ computeS: this.activity.computeS, transmitS, totalS });
      if (totalS >= NEGLIGIBLE_S) this.add(totalS, energyJ);
    }
  }

  add(totalS: number, energyJ: Figure | null): void {
    this.spent.totalS += totalS;
    this.spent.energyJ = addFigures(this.spent.energyJ, energyJ);
  }

  compute(signal: AbortSignal): RunCompute {
    return async (flops, work) => {
      const fromS = nowS();
      await this.hardware.compute(flops, signal, work && (() => work(signal)));
      this.activity.computeS += nowS() - fromS;
    };
  }

  async count<Reply extends Answer>(packet: Partial<Packet>, call: Promise<Reply>): Promise<Reply> {
    const answer = await call;
    this.activity.transmitS += answer.uplinkS;
    this.spent.bytes += (packet.body?.length ?? 0) + answer.body.length;
    const server = serverWorkSchema.safeParse(answer.header).data;
    // An emulated server that the plan has just switched off still evaluates, in no time and with no figure.
    if (server) this.add(0, server.serverEnergyJ ?? { value: 0, source: 'estimated' });
    return answer;
  }

  /** The same link, with its calls counted. */
  counting(link: Pick<Link, 'call'>): Pick<Link, 'call'> {
    return { call: (to, method, packet, options) => this.count(packet, link.call(to, method, packet, options)) };
  }

  /** All since it was last taken. */
  take(): Omit<Overhead, 'afterS'> {
    const { spent } = this;
    this.spent = { totalS: 0, bytes: 0, energyJ: NO_ENERGY };
    return spent;
  }
}
