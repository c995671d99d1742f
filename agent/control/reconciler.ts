// Carries out the actions that `nextAction` names, one at a time, until the agent stops.

import { nextTurn, nowS, pause } from '../../shared/async/time.js';
import { Wakeup } from '../../shared/async/wakeup.js';
import { isSameJson } from '../../shared/base/equality.js';
import { messageOf } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import type { Job } from '../../shared/protocol/job.js';
import type { Applied, JobStatus, Task } from '../../shared/protocol/messages.js';
import type { Hardware, Processor } from '../hardware/hardware.js';
import type { Workload } from '../training/workload.js';
import type { ControlChannel } from './control-channel.js';
import type { FactReader, OwnFacts } from './facts.js';
import { type Action, nextAction, type Present, type Target, withinLimits } from './next-action.js';
import type { RestWatch } from './rest.js';
import type { RoleBehaviour } from './roles.js';

const RETRY_S = 1;

export interface ReconcilerParts {
  channel: Pick<ControlChannel, 'assignment' | 'leaseEndsAtS' | 'store' | 'reportSoon'>;
  hardware: Hardware;
  behaviour: RoleBehaviour;
  facts: FactReader;
  rest: RestWatch;
  log: Logger;
}

export class Reconciler {
  applied: Applied | null = null;
  appliedEpoch = 0;
  private workload: Workload | undefined;
  private job: Job | null = null;
  private task: Task | null = null;
  private processor: Processor | undefined;
  private isQueued = false;
  private isAlone = false;
  private openingFailure: string | undefined;
  private askedRest: string | undefined;
  private retryAtS = 0;
  /** Ends the running step when its job is no longer wanted. */
  private jobEnd = new AbortController();
  private readonly wakeup = new Wakeup();

  constructor(private readonly parts: ReconcilerParts) {}

  facts(): OwnFacts {
    return this.parts.facts.read(this.workload?.facts());
  }

  /** Why the agent rests, at its owner's word or by its own limits, if it does. */
  resting(): string | undefined {
    return this.askedRest ?? this.parts.rest.reason;
  }

  /** `reason` is a clause. Undefined ends the rest that was asked for. */
  askToRest(reason: string | undefined): void {
    if (reason === this.askedRest) return;
    this.askedRest = reason;
    this.statusChanged();
  }

  /** What it is carrying out, which may differ from what it was assigned. */
  presentTask(): Task | null {
    return this.task;
  }

  jobStatus(): JobStatus | null {
    if (!this.job) return null;
    const unopened = this.openingFailure
      ? ({ state: 'failed', detail: this.openingFailure } as const)
      : ({ state: 'preparing' } as const);
    const { speed, ...status }: Omit<JobStatus, 'job'> = this.workload?.status() ?? unopened;
    // An emulated agent's speed is not that of the engine under it.
    const isReal = this.parts.hardware.timeSource !== 'emulated';
    const storedStep = this.parts.behaviour.outbox?.storedStep(this.job.id);
    return { ...status, ...(isReal && { speed }), storedStep, detail: status.detail?.slice(0, 2000), job: this.job.id };
  }

  /** The assignment, the lease or the workload's status has changed. */
  changed(): void {
    const { assignment } = this.parts.channel;
    if (this.job && !isSameJson(this.job, assignment?.job)) this.jobEnd.abort();
    this.parts.behaviour.retarget(assignment?.task ?? null);
    this.parts.behaviour.probe?.(assignment?.job && !this.resting() ? (assignment.probe ?? []) : []);
    this.wakeup.ring();
  }

  /** `stop` asks for an orderly end; `giveUp` also cuts the saving short. */
  async run(stop: AbortSignal, giveUp: AbortSignal): Promise<void> {
    stop.addEventListener('abort', () => {
      this.jobEnd.abort();
      this.wakeup.ring();
    });
    void this.parts.rest.run(() => this.statusChanged(), stop);
    while (!stop.aborted) {
      try {
        const { assignment } = this.parts.channel;
        await this.perform(nextAction(this.present(), this.target()), assignment?.epoch ?? 0, giveUp);
      } catch (error) {
        this.parts.log.error(`The assignment could not be applied: ${messageOf(error)}`);
        await pause(RETRY_S, stop);
      }
    }
    await this.withdraw(giveUp);
    await this.parts.behaviour.closeJob(giveUp);
  }

  private statusChanged(): void {
    this.parts.channel.reportSoon();
    this.changed();
  }

  private present(): Present {
    const { job, task, processor, workload, isQueued } = this;
    return {
      job,
      task,
      processor,
      isQueued,
      jobState: workload?.status().state,
      wantedProcessor: workload?.processor(),
    };
  }

  private target(): Target {
    const { channel, behaviour, rest } = this.parts;
    const { job = null, task = null, queued = false } = channel.assignment ?? {};
    // An agent that the coordinator has refused is not cut off: it is not wanted.
    const mayWork = channel.store !== undefined && rest.isKnown && this.resting() === undefined;
    if (!task || !mayWork) return { job, task: null, isQueued: queued };
    const isCutOff = !this.isLeased() || (task.role === 'device' && task.server === behaviour.lostServer?.());
    const model = job?.workload === 'synthetic' ? job.model : this.workload?.status().model;
    return { job, task: withinLimits(task, this.facts(), { modelLayers: model?.layers, isCutOff }), isQueued: queued };
  }

  private isLeased(): boolean {
    return nowS() < this.parts.channel.leaseEndsAtS;
  }

  private async perform(action: Action, epoch: number, giveUp: AbortSignal): Promise<void> {
    const { channel, hardware, behaviour, log } = this.parts;
    switch (action.kind) {
      case 'withdraw':
        if (!this.isLeased()) log.warn('The lease ran out. Restoring the hardware and waiting for the coordinator.');
        await this.withdraw(giveUp);
        break;
      case 'set-sharing':
        this.isQueued = action.isQueued;
        hardware.reserveShares?.(!action.isQueued);
        behaviour.setQueued?.(action.isQueued);
        if (this.task) this.applied = await behaviour.apply(this.task);
        break;
      case 'change-job':
        await this.changeJob(action.job, giveUp);
        break;
      case 'select':
        await hardware.select(action.processor);
        this.processor = action.processor;
        break;
      case 'apply':
        this.applied = await behaviour.apply(action.task);
        this.task = action.task;
        this.retryAtS = 0;
        log.debug({ epoch, applied: this.applied }, 'Applied');
        return;
      case 'work':
        this.markApplied(epoch);
        return this.work(epoch);
      case 'wait':
        if (!channel.assignment?.task) this.markApplied(epoch);
        return this.wakeup.wait();
    }
    channel.reportSoon();
  }

  private markApplied(epoch: number): void {
    if (epoch !== this.appliedEpoch) this.parts.channel.reportSoon();
    this.appliedEpoch = epoch;
  }

  private async work(epoch: number): Promise<void> {
    const { job, task, applied } = this;
    const { behaviour, channel, log } = this.parts;
    if (!job || !task || !applied) return;
    const isAlone = !this.isLeased();
    if (isAlone && !this.isAlone)
      log.warn('The lease ran out. Training on this device alone until the coordinator is back.');
    this.isAlone = isAlone;
    // A job that was withdrawn and then wanted again has a spent signal.
    if (this.jobEnd.signal.aborted) this.jobEnd = new AbortController();
    if (nowS() >= this.retryAtS)
      this.retryAtS = (await behaviour.work({ job: job.id, epoch, task, applied }, this.jobEnd.signal)) + nowS();
    // Even with no wait, this lets reports and timers in between two very fast steps.
    if (this.retryAtS <= nowS()) await nextTurn();
    else await this.wakeup.wait(Math.min(this.retryAtS, isAlone ? Infinity : channel.leaseEndsAtS) - nowS());
  }

  private async withdraw(giveUp: AbortSignal): Promise<void> {
    const { task } = this;
    if (!task) return;
    this.task = null;
    await this.parts.behaviour.withdraw(task, giveUp).catch((error) => {
      if (!giveUp.aborted) this.parts.log.warn(`While pausing: ${messageOf(error)}`);
    });
    this.applied = null;
  }

  private async changeJob(job: Job | null, giveUp: AbortSignal): Promise<void> {
    await this.parts.behaviour
      .closeJob(giveUp)
      .catch((error) => this.parts.log.warn(`While closing the job: ${messageOf(error)}`));
    this.workload = undefined;
    this.openingFailure = undefined;
    this.job = job;
    try {
      if (job) this.workload = await this.parts.behaviour.openJob(job, () => this.statusChanged());
    } catch (error) {
      this.openingFailure = messageOf(error);
      this.parts.log.error(`The job could not be opened: ${this.openingFailure}`);
    }
  }
}
