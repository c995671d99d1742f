// What the agent needs of a workload. The agent does the pacing, timing, queueing and recording around it.

import type { Logger } from '../../shared/base/log.js';
import type { DeviceTask, JobStatus } from '../../shared/protocol/messages.js';
import type { Answer, CallOptions, IncomingCall, Link, Packet } from '../../shared/transport/link.js';
import type { Processor, StatedFacts } from '../hardware/hardware.js';
import type { CheckpointOutbox } from '../outbox.js';
import type { TrainingPlatform } from './platform.js';
import type { SpareEngine } from './spare-engine.js';

export interface WorkloadContext {
  id: string;
  platform: TrainingPlatform;
  spareEngine: SpareEngine;
  stated: StatedFacts;
  /** For what is not part of a step, such as fetching the model. */
  link: Pick<Link, 'call'>;
  /** Call when `status()` has changed, so that the coordinator hears at once. */
  changed(): void;
  log: Logger;
}

/** Trained steps were lost, and will be trained again. */
export interface Rollback {
  fromStep: number;
  toStep: number;
  reason: string;
}

export interface DeviceContext extends WorkloadContext {
  outbox: Pick<CheckpointOutbox, 'restore' | 'save' | 'stored' | 'obstacle'>;
  rolledBack(rollback: Rollback): void;
}

/** Opening one returns at once: it loads in the background, and its status says `preparing` until then. */
export interface Workload {
  status(): Omit<JobStatus, 'job'>;
  /** Facts that come from the model and the data. They replace the stated ones, so they must respect them. */
  facts(): Pick<StatedFacts, 'batch' | 'tokens' | 'samples' | 'maxLayers' | 'placements'>;
  processor(): Processor | undefined;
  close(): Promise<void>;
}

/** Runs `work` as the planned `flops` of compute, at the assigned clock. Without `work`, only the time is spent. */
export type RunCompute = (flops: number, work?: (signal: AbortSignal) => Promise<void>) => Promise<void>;

export interface StepContext {
  task: DeviceTask;
  /** Aborts when the agent stops, the job changes, or the step's server has gone. */
  signal: AbortSignal;
  /** Timed as the local phase. It may be called several times. */
  compute: RunCompute;
  /** An exchange with `task.server`: timed. A step makes one for each of its batches, and a `local` step none. */
  exchange(packet: Packet): Promise<Packet>;
}

/** For the work between steps, which is measured apart from them. */
export interface BoundaryContext {
  task: DeviceTask;
  signal: AbortSignal;
  compute: RunCompute;
  /** A call over the radio that steps use. It fails when it stops making progress. */
  call(to: string, method: string, packet: Partial<Packet>): Promise<Answer>;
  /** Over the same radio, at the rates that a checkpoint gets. */
  callCoordinator(method: string, packet: Partial<Packet>, options: CallOptions): Promise<Answer>;
}

export interface StepResult {
  step: number;
  loss: number | null;
}

/** The agent repeats `prepare`, `step`, `settle` while the status is `ready`. After a throw it records the failure, waits, and starts again. */
export interface DeviceWorkload extends Workload {
  /** Brings both sides to the task's placement, server and cut. */
  prepare(context: BoundaryContext): Promise<void>;
  step(context: StepContext): Promise<StepResult>;
  /** Rounds, evaluation and checkpoints. If this throws, the step is recorded, and then the failure. */
  settle(context: BoundaryContext, evaluated: (loss: number) => void): Promise<void>;
  /** Training pauses: the task was withdrawn, the job changed, or the agent is stopping. The last chance to save. */
  suspend(context: BoundaryContext): Promise<void>;
}

export interface ServerWorkload extends Workload {
  /** One step of an assigned device. Steps run one at a time. */
  step(call: IncomingCall, compute: RunCompute): Promise<Packet>;
  /**
   * Any other call. It comes from an assigned device, or from one that was assigned until lately and may
   * only collect its state. `inTurn` runs heavy work in the same queue as steps.
   */
  answer(call: IncomingCall, context: { isAssigned: boolean; inTurn: RunCompute }): Promise<Partial<Packet>>;
  /** The device has been away long enough: free what is held for it. */
  release(device: string): void;
  /** Resolves once every device has collected its state, or the signal aborts. It comes before `close`. */
  drain?(signal: AbortSignal): Promise<void>;
}
