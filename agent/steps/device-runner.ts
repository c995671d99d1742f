// Runs a device's steps one at a time, and measures each.

import { SerialQueue } from '../../shared/async/serial-queue.js';
import { nowS, pause, withSignal } from '../../shared/async/time.js';
import { messageOf } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import { parseInput } from '../../shared/base/validation.js';
import type { Link as StatedLink } from '../../shared/planning/scenario.js';
import type { Figure, StepRecord } from '../../shared/protocol/measurement.js';
import type { DeviceTask, MeasuredLink } from '../../shared/protocol/messages.js';
import { PING_METHOD, STEP_METHOD, stepAnswerSchema } from '../../shared/protocol/step-answer.js';
import { type Link, LinkError, type Packet } from '../../shared/transport/link.js';
import type { Hardware } from '../hardware/hardware.js';
import type { BoundaryContext, Rollback, StepContext } from '../training/workload.js';
import { DeviceLink } from './device-link.js';
import { LinkGauge } from './link-gauge.js';
import { OverheadMeter } from './overhead.js';
import { Prober } from './prober.js';
import { blankRecord, type DeviceTurn, type Exchange, figuresOf, joinExchanges } from './step-record.js';

const PING_S = 3;
const ROUND_TRIP_EVERY_S = 10;
/** A server may hear of a new plan a moment after its device does. */
const NOT_ACCEPTED_GRACE_S = 3;
const RETRY = { soonS: 0.1, firstS: 0.5, longestS: 10 };
const FAILURE_CHARACTERS = 2000;

export interface DeviceParts {
  hardware: Hardware;
  link: Link;
  /** The gain to a server, as last read. */
  gainDb(server: string): number | null;
  statedLinks?: Record<string, StatedLink>;
  mayTrainAlone(): boolean;
  record(record: StepRecord, endedAtMs: number): void;
  reportSoon(): void;
  log: Logger;
}

export class DeviceRunner {
  /** A server that has stopped answering, for as long as this device trains without it. */
  lostServer: string | undefined;
  readonly calls: DeviceLink;
  readonly overhead: OverheadMeter;
  private readonly statedLinks: Map<string, StatedLink>;
  private readonly gauge = new LinkGauge();
  private readonly linkTurns = new SerialQueue();
  private readonly prober: Prober;
  private readonly closing = new AbortController();
  private running: { server: string; abandon: AbortController; isMoved: boolean } | undefined;
  private lastTurn: DeviceTurn | undefined;
  private failures = 0;
  private notAcceptedSinceS: number | undefined;

  constructor(private readonly parts: DeviceParts) {
    const { link, hardware, reportSoon } = parts;
    this.statedLinks = new Map(Object.entries(parts.statedLinks ?? {}));
    this.calls = new DeviceLink(link, hardware, this.statedLinks);
    this.overhead = new OverheadMeter(hardware);
    const isPaced = (): boolean => this.isPaced();
    this.prober = new Prober({ link, gauge: this.gauge, turns: this.linkTurns, isPaced, measured: reportSoon });
    void this.prober.run(this.closing.signal);
  }

  /** One step with the work around it. Returns how long to wait before the next. */
  async run(turn: DeviceTurn, stop: AbortSignal): Promise<number> {
    const running = { server: turn.task.server, abandon: new AbortController(), isMoved: false };
    const isLocal = turn.task.placement === 'local';
    this.running = isLocal ? undefined : running;
    // What the last job's end cost is no part of this one.
    if (this.lastTurn?.job !== turn.job) this.overhead.take();
    this.lastTurn = turn;
    try {
      const step = (): Promise<void> =>
        withSignal([stop, running.abandon.signal], (signal) => this.runStep(turn, signal));
      await (isLocal ? step() : this.linkTurns.run(step));
      this.failures = 0;
      this.notAcceptedSinceS = undefined;
      return 0;
    } catch (error) {
      if (stop.aborted) return 0;
      const code = error instanceof LinkError ? error.code : undefined;
      // Caught between two plans: the step never reached a server, so it did not fail there.
      if (code === 'not-accepted') {
        this.notAcceptedSinceS ??= nowS();
        if (running.isMoved || nowS() - this.notAcceptedSinceS < NOT_ACCEPTED_GRACE_S) return RETRY.soonS;
      }
      this.parts.log.warn({ server: turn.task.server }, `A step failed: ${messageOf(error)}`);
      this.recordFailure(turn, { failure: messageOf(error) });
      if (running.isMoved) return 0;
      const isSilence = !isLocal && (code === 'timeout' || code === 'lost');
      if (isSilence && this.parts.mayTrainAlone() && !(await this.answers(running.server, stop))) {
        void this.doWithout(running.server);
        return 0;
      }
      return Math.min(RETRY.longestS, RETRY.firstS * 2 ** this.failures++);
    } finally {
      this.running = undefined;
    }
  }

  /** The plan names another server, or none. The running step may finish only if its own server still lives. */
  retarget(server: string | undefined): void {
    if (this.lostServer !== server) this.lostServer = undefined;
    const { running } = this;
    if (!running || running.isMoved || running.server === server) return;
    running.isMoved = true;
    this.parts.link.call(running.server, PING_METHOD, {}, { timeoutS: PING_S }).catch((error) => {
      if (error instanceof LinkError && error.code === 'not-accepted') return;
      running.abandon.abort(new LinkError('lost', `${running.server} went away during the step.`));
    });
  }

  /** An emulated radio's rates follow from its gains, and loopback's say nothing. */
  probe(servers: string[]): void {
    if (this.isReal()) this.prober.follow(servers);
  }

  links(): Record<string, MeasuredLink> | undefined {
    const links = new Map(this.gauge.links());
    for (const [server, stated] of this.statedLinks)
      links.set(server, { uplinkBitsPerS: null, downlinkBitsPerS: null, ...links.get(server), ...stated });
    return links.size > 0 ? Object.fromEntries(links) : undefined;
  }

  boundary(task: DeviceTask, signal: AbortSignal): BoundaryContext {
    return {
      task,
      signal,
      compute: this.overhead.compute(signal),
      call: (to, method, packet) => this.overhead.count(packet, this.calls.call(to, method, packet, { task, signal })),
      callCoordinator: (method, packet, options) =>
        this.overhead.count(packet, this.calls.callCoordinator(method, packet, options)),
    };
  }

  /** It goes into the spool with the steps, so that the coordinator hears of it even after an outage. */
  recordRollback({ reason, ...rollback }: Rollback): void {
    this.parts.log.warn(`Going back from step ${rollback.fromStep} to step ${rollback.toStep}. ${reason}`);
    if (this.lastTurn) this.recordFailure(this.lastTurn, { failure: reason, rollback, step: rollback.fromStep + 1 });
  }

  close(): void {
    this.closing.abort();
  }

  private isReal(): boolean {
    return this.parts.hardware.timeSource !== 'emulated';
  }

  private isPaced(): boolean {
    return Object.values(this.parts.hardware.pacing()).some((rate) => rate !== null);
  }

  /** A refusal is an answer too. The limit holds even while the broker is away, which a call would wait out. */
  private answers(server: string, stop: AbortSignal): Promise<boolean> {
    const limit = { seconds: PING_S, error: () => new LinkError('timeout', `${server} did not answer.`) };
    const ping = (signal: AbortSignal) => this.parts.link.call(server, PING_METHOD, {}, { timeoutS: PING_S, signal });
    return withSignal([stop], ping, limit).then(
      () => true,
      (error) => !(error instanceof LinkError && ['timeout', 'lost'].includes(error.code)),
    );
  }

  private async doWithout(server: string): Promise<void> {
    const { signal } = this.closing;
    this.parts.log.warn(`${server} does not answer, so this device trains every layer itself until it does.`);
    this.lostServer = server;
    do await pause(PING_S, signal);
    while (this.lostServer === server && !(await this.answers(server, signal)) && !signal.aborted);
    if (this.lostServer === server) this.lostServer = undefined;
  }

  private recordFailure(turn: DeviceTurn, fields: Partial<StepRecord> & { failure: string }): void {
    const failure = fields.failure.slice(0, FAILURE_CHARACTERS);
    this.parts.record({ ...blankRecord(turn, this.gainDb(turn.task)), ...fields, failure }, Date.now());
  }

  private gainDb({ placement, server }: DeviceTask): number | null {
    return placement === 'local' ? null : this.parts.gainDb(server);
  }

  private async runStep(turn: DeviceTurn, signal: AbortSignal): Promise<void> {
    const { workload, task } = turn;
    const boundary = this.boundary(task, signal);
    await this.overhead.measure(() => workload.prepare(boundary));
    if (workload.status().state !== 'ready') return;
    if (task.placement !== 'local') this.refreshRoundTrip(task.server, signal);
    const record = await this.measureStep(turn, signal);
    const endedAtMs = Date.now();
    const endedAtS = nowS();
    let failure: string | undefined;
    try {
      await this.overhead.measure(() =>
        workload.settle(boundary, (evalLoss) => {
          record.evalLoss = evalLoss;
        }),
      );
    } catch (error) {
      if (!signal.aborted) failure = `The work after step ${record.step} failed: ${messageOf(error)}`;
    }
    record.overhead = { ...this.overhead.take(), afterS: nowS() - endedAtS };
    this.parts.record(record, endedAtMs);
    if (failure === undefined) return;
    this.parts.log.warn(failure);
    this.recordFailure(turn, { failure });
  }

  /** At the start of a step the link is idle, and the ping leaves ahead of the step's bytes. Nothing waits for it. */
  private refreshRoundTrip(server: string, signal: AbortSignal): void {
    if (!this.isReal() || this.gauge.agesS(server).roundTripS < ROUND_TRIP_EVERY_S) return;
    this.parts.link.call(server, PING_METHOD, {}, { timeoutS: PING_S, signal }).then(
      ({ uplinkS, wasInterrupted }) => wasInterrupted || this.gauge.addRoundTrip(server, uplinkS),
      // The step itself shows what is wrong.
      () => undefined,
    );
  }

  private async measureStep(turn: DeviceTurn, signal: AbortSignal): Promise<StepRecord> {
    const { workload, task } = turn;
    const { hardware } = this.parts;
    const record = blankRecord(turn, this.gainDb(task));
    const spent: { localS: number; exchange?: Exchange } = { localS: 0 };
    const context: StepContext = {
      task,
      signal,
      compute: async (flops, work) => {
        const fromS = nowS();
        await hardware.compute(flops, signal, work && (() => work(signal)));
        spent.localS += nowS() - fromS;
      },
      exchange: async (packet) => {
        record.gainDb = this.gainDb(task);
        const { exchange, answer } = await this.exchange(task, packet, signal);
        spent.exchange = spent.exchange ? joinExchanges(spent.exchange, exchange) : exchange;
        return answer;
      },
    };
    const meter = hardware.startMeter();
    const startedAtS = nowS();
    const stopMeter = (totalS: number): Figure | null =>
      meter.stop({ computeS: spent.localS, transmitS: spent.exchange?.uplinkS ?? 0, totalS });
    const result = await workload.step(context).catch((error) => {
      const totalS = nowS() - startedAtS;
      this.overhead.add(totalS, stopMeter(totalS));
      throw error;
    });
    const delayS = nowS() - startedAtS;
    const { localS, exchange } = spent;
    const roundTripS = exchange?.bands
      ? this.statedLinks.get(task.server)?.roundTripS
      : this.gauge.roundTripS(task.server);
    return {
      ...record,
      ...result,
      ...exchange?.bands,
      roundTripS: exchange && roundTripS && exchange.count * roundTripS,
      serverClockHz: exchange?.server.clockHz ?? null,
      uplinkBytes: exchange?.sentBytes ?? 0,
      downlinkBytes: exchange?.receivedBytes ?? 0,
      measured: figuresOf({ localS, delayS, exchange, deviceEnergyJ: stopMeter(delayS) }, hardware.timeSource),
    };
  }

  private async exchange(
    task: DeviceTask,
    packet: Packet,
    signal: AbortSignal,
  ): Promise<{ exchange: Exchange; answer: Packet }> {
    const { header, body, ...times } = await this.calls.call(task.server, STEP_METHOD, packet, { task, signal });
    const transfer = { ...times, sentBytes: packet.body.length, receivedBytes: body.length };
    if (this.isReal() && !this.isPaced() && !times.wasInterrupted) this.gauge.addTransfer(task.server, transfer);
    const { workload, ...server } = parseInput(stepAnswerSchema, header, `The answer from ${task.server}`);
    return { exchange: { ...transfer, count: 1, server }, answer: { header: workload, body } };
  }
}
