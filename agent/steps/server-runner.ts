// Serves the assigned devices one step at a time. The next is that with the earliest arrival + service / share. Where
// shares are reserved, its answer is also held until then.

import { SerialQueue } from '../../shared/async/serial-queue.js';
import { nowS, sleepUntil, withSignal } from '../../shared/async/time.js';
import type { Figure } from '../../shared/protocol/measurement.js';
import { SERVICES_PER_REPORT, type ServedWork, type ServerTask } from '../../shared/protocol/messages.js';
import {
  LARGEST_PROBE_BYTES,
  PING_METHOD,
  PROBE_METHOD,
  STEP_METHOD,
  type StepAnswer,
} from '../../shared/protocol/step-answer.js';
import { type IncomingCall, LinkError, type Packet } from '../../shared/transport/link.js';
import { Cell } from '../hardware/emulator/cell.js';
import type { Hardware } from '../hardware/hardware.js';
import type { RunCompute, ServerWorkload } from '../training/workload.js';

/** How long a device that was moved away may still collect its state. */
const KEEP_DEPARTED_STATE_S = 300;
/** A probe with its header: the most that a device may send before it is assigned. */
const LARGEST_UNASSIGNED_CALL_BYTES = LARGEST_PROBE_BYTES + 1024;

interface ServedDevice {
  /** Undefined once it is no longer assigned. */
  share: number | undefined;
  leftAtS: number;
  lastServiceS: number;
  /** Where shares are reserved: when its earlier steps have used up their time. Sending several at once gains it nothing. */
  paidUntilS: number;
}

export class ServerRunner {
  workload: ServerWorkload | undefined;
  /** Shares are claims under contention, not reserved. */
  isQueued = false;
  private clockHz = 0;
  private running: AbortController | undefined;
  private served: ServedWork[] = [];
  private readonly devices = new Map<string, ServedDevice>();
  private readonly queue = new SerialQueue();
  private readonly cell = new Cell();

  constructor(
    private readonly id: string,
    private readonly hardware: Hardware,
    private readonly stop: AbortSignal,
  ) {}

  /** Runs between two steps, ahead of any that wait. */
  betweenSteps<T>(work: () => Promise<T>): Promise<T> {
    return this.queue.run(work, -Infinity);
  }

  assign(task: ServerTask | null, clockHz = 0): void {
    this.clockHz = clockHz;
    const shares = new Map(task?.devices.map(({ id, serverShare }) => [id, Math.min(1, serverShare)]));
    for (const [id, device] of this.devices) {
      if (device.share !== undefined) device.leftAtS = nowS();
      device.share = shares.get(id);
    }
    for (const [id, share] of shares)
      if (!this.devices.has(id)) this.devices.set(id, { share, leftAtS: 0, lastServiceS: 0, paidUntilS: 0 });
  }

  /** The task is gone, so a long synthetic step must not hold up what comes next. */
  abandonStandIn(): void {
    this.running?.abort(new LinkError('not-accepted', `${this.id} has been given other work.`));
  }

  releaseDeparted(): void {
    for (const [id, { share, leftAtS }] of this.devices) {
      if (share !== undefined || nowS() - leftAtS < KEEP_DEPARTED_STATE_S) continue;
      this.devices.delete(id);
      this.workload?.release(id);
    }
  }

  takeServed(): ServedWork[] {
    return this.served.splice(0);
  }

  accepts(device: string, totalBytes: number): boolean {
    return this.devices.has(device) || totalBytes <= LARGEST_UNASSIGNED_CALL_BYTES;
  }

  async answer(call: IncomingCall): Promise<Partial<Packet>> {
    if (call.method === PING_METHOD) return {};
    if (call.method === PROBE_METHOD) return { body: call.body.subarray(0, LARGEST_PROBE_BYTES) };
    const device = this.devices.get(call.from);
    if (!device) throw this.refusal(call.from);
    return this.cell.carry(call, call.signal, () => this.answerDevice(call, device));
  }

  private async answerDevice(call: IncomingCall, device: ServedDevice): Promise<Partial<Packet>> {
    const { workload } = this;
    if (!workload) throw this.refusal(call.from);
    if (call.method === STEP_METHOD) return this.step(call, device, workload);
    let spent: { serverEnergyJ: Figure | null } | undefined;
    const inTurn: RunCompute = (flops, work) =>
      this.queue.run(async () => {
        const meter = this.hardware.startMeter();
        const fromS = nowS();
        await this.hardware.compute(flops, this.stop, work && (() => work(call.signal))).finally(() => {
          const totalS = nowS() - fromS;
          spent = { serverEnergyJ: meter.stop({ computeS: totalS, transmitS: 0, totalS }) };
        });
      }, nowS() + device.lastServiceS);
    const answer = await workload.answer(call, { isAssigned: device.share !== undefined, inTurn });
    return spent ? { ...answer, header: Object.assign({}, answer.header, spent) } : answer;
  }

  private refusal(device: string): LinkError {
    return new LinkError('not-accepted', `${device} is not assigned to ${this.id}.`);
  }

  private async step(call: IncomingCall, device: ServedDevice, workload: ServerWorkload): Promise<Packet> {
    const { share } = device;
    if (share === undefined) throw this.refusal(call.from);
    const arrivedAtS = nowS();
    const dueAtS = Math.max(arrivedAtS, device.paidUntilS) + device.lastServiceS / share;
    const answer = await this.queue.run(async () => {
      call.signal.throwIfAborted();
      // While the step waited, the job may have changed or the hardware been restored.
      if (workload !== this.workload || this.clockHz === 0) throw this.refusal(call.from);
      return this.serve(call, workload);
    }, dueAtS);
    device.lastServiceS = answer.header.serviceS.value;
    if (this.isQueued) {
      device.paidUntilS = 0;
      return answer;
    }
    device.paidUntilS = Math.max(arrivedAtS, device.paidUntilS) + device.lastServiceS / share;
    await sleepUntil(device.paidUntilS, this.stop);
    return answer;
  }

  private async serve(call: IncomingCall, workload: ServerWorkload): Promise<{ header: StepAnswer; body: Uint8Array }> {
    const { hardware, clockHz } = this;
    this.running = new AbortController();
    const unwanted = this.running.signal;
    const meter = hardware.startMeter();
    const startedAtS = nowS();
    let flops = 0;
    const measure = (): ServedWork => {
      const serviceS = nowS() - startedAtS;
      return { clockHz, flops, serviceS, energyJ: meter.stop({ computeS: serviceS, transmitS: 0, totalS: serviceS }) };
    };
    const compute: RunCompute = (planned, work) => {
      flops += planned;
      // Only the agent's end cuts real work short. A stand-in has nothing to lose.
      return withSignal([this.stop, work ? undefined : unwanted], (signal) =>
        hardware.compute(planned, signal, work && (() => work(signal))),
      );
    };
    const { header, body } = await workload.step(call, compute).catch((error) => {
      measure();
      // The refusal tells the device to collect its layers while it still can.
      throw this.stop.aborted ? this.refusal(call.from) : error;
    });
    const work = measure();
    if (flops > 0 && work.serviceS > 0) this.served = [...this.served.slice(1 - SERVICES_PER_REPORT), work];
    const serviceS = { value: work.serviceS, source: hardware.timeSource };
    return { header: { clockHz, serviceS, energyJ: work.energyJ, workload: header }, body };
  }
}
