// What differs between a device and a server, behind the one shape that the reconcile loop drives.

import { nowS, pause, unlessAborted, withSignal } from '../../shared/async/time.js';
import { placementsOf } from '../../shared/planning/scenario.js';
import type { Job } from '../../shared/protocol/job.js';
import type { Applied, DeviceTask, MeasuredLink, ServedWork, Task } from '../../shared/protocol/messages.js';
import type { Connection } from '../../shared/transport/connection.js';
import type { DropCounter } from '../../shared/transport/drop-counter.js';
import { Link, type LinkHandlers } from '../../shared/transport/link.js';
import type { AgentConfig } from '../config.js';
import type { Hardware } from '../hardware/hardware.js';
import { CheckpointOutbox } from '../outbox.js';
import type { Platform } from '../platform.js';
import { DeviceRunner } from '../steps/device-runner.js';
import { ServerRunner } from '../steps/server-runner.js';
import { Spool } from '../steps/spool.js';
import { StepSender } from '../steps/step-sender.js';
import type { Storage } from '../storage.js';
import { LORA_CALLS } from '../training/lora/protocol.js';
import { SpareEngine } from '../training/spare-engine.js';
import { openSyntheticDevice, openSyntheticServer } from '../training/synthetic.js';
import type { DeviceWorkload, Workload, WorkloadContext } from '../training/workload.js';
import type { ControlChannel } from './control-channel.js';
import { type FactReader, gatherFacts } from './facts.js';

/** A server outlives its job, so that its devices can collect their layers, until its link has been idle this long. */
const DRAIN_IDLE_S = 15;
const DRAIN_POLL_S = 0.25;

export interface Turn {
  job: string;
  epoch: number;
  task: Task;
  applied: Applied;
}

export interface RoleBehaviour {
  /** The workload calls `changed` when its status does. */
  openJob(job: Job, changed: () => void): Promise<Workload>;
  /** Closes the open workload, if any. */
  closeJob(giveUp: AbortSignal): Promise<void>;
  apply(task: Task): Promise<Applied>;
  /** Saves what can be saved and restores the hardware, even if saving fails. */
  withdraw(task: Task, giveUp: AbortSignal): Promise<void>;
  /** Does the task's next piece of work. Returns how long to wait before the next. */
  work(turn: Turn, stop: AbortSignal): Promise<number>;
  retarget(task: Task | null): void;
  readonly link: Link;
  /** A device's: delivers its checkpoints. */
  readonly outbox?: CheckpointOutbox;
  /** A device's: delivers the records of its steps. */
  readonly sender?: StepSender;
  /** A device's: keeps measuring its links to these servers. */
  probe?(servers: string[]): void;
  links?(): Record<string, MeasuredLink> | undefined;
  /** A device's: the server that it trains without, for as long as that does not answer. */
  lostServer?(): string | undefined;
  /** A server's: whether it answers as soon as it is done. */
  setQueued?(isQueued: boolean): void;
  /** A server's: the work that it has done since it was last asked. */
  takeServed?(): ServedWork[];
  close(): Promise<void>;
}

export interface RoleParts {
  config: AgentConfig;
  platform: Platform;
  storage: Storage;
  hardware: Hardware;
  facts: FactReader;
  control: Connection;
  tensors: Connection;
  channel: Pick<ControlChannel, 'store' | 'reportSoon'>;
  malformed: DropCounter;
}

function openLink({ config, tensors, malformed }: RoleParts, callee: Omit<LinkHandlers, 'malformed'>): Link {
  return new Link(tensors, config.id, {
    accepts: (...call) => callee.accepts(...call),
    answer: (call) => callee.answer(call),
    malformed: (error, subject) => malformed.add(error, subject),
  });
}

async function loraContext(
  { config, platform, facts }: RoleParts,
  own: Pick<WorkloadContext, 'link' | 'spareEngine' | 'changed'>,
): Promise<WorkloadContext> {
  return { id: config.id, platform: await platform.loadTraining(), stated: facts.stated, log: platform.log, ...own };
}

/** Resolves when no device has collected layers for long, or the signal aborts. */
async function untilIdle(link: Link, signal: AbortSignal): Promise<void> {
  const startedAtS = nowS();
  while (Math.min(link.idleS(LORA_CALLS.collect), nowS() - startedAtS) < DRAIN_IDLE_S && !signal.aborted)
    await pause(DRAIN_POLL_S, signal);
}

export async function openDeviceRole(parts: RoleParts): Promise<RoleBehaviour> {
  const { config, storage, hardware, facts, control, channel } = parts;
  const { log } = parts.platform;
  const spool = await Spool.open(storage);
  const sender = new StepSender(spool, control, config.id, () => channel.store !== undefined, log);
  const link = openLink(parts, { accepts: () => false, answer: async () => ({}) });
  const runner = new DeviceRunner({
    hardware,
    link,
    gainDb: (server) => facts.gainDb(server),
    statedLinks: config.links,
    mayTrainAlone: () => placementsOf({ ...facts.stated, ...workload?.facts() }).includes('local'),
    record(step, endedAtMs) {
      sender.record(step, endedAtMs);
      parts.platform.stepRecorded?.(step);
    },
    reportSoon: () => channel.reportSoon(),
    log,
  });
  const usesServers = placementsOf(facts.stated).some((placement) => placement !== 'local');
  const spareEngine = new SpareEngine();
  let workload: DeviceWorkload | undefined;
  /** The last task, if what was trained under it could not be saved. */
  let unsaved: DeviceTask | undefined;
  const outbox = await CheckpointOutbox.open({
    storage,
    link: runner.overhead.counting(link),
    log,
    pacing: () => runner.calls.pacing(),
    changed: () => channel.reportSoon(),
  });
  const save = async (task: DeviceTask, giveUp: AbortSignal): Promise<void> => {
    unsaved = task;
    await workload?.suspend(runner.boundary(task, giveUp));
    unsaved = undefined;
  };
  return {
    link,
    outbox,
    sender,
    async openJob(job, changed) {
      const own = gatherFacts('device', hardware.describe(), facts.stated);
      if (job.workload === 'lora') {
        const { openLoraDevice } = await import('../training/lora/index.js');
        const context = await loraContext(parts, { link, spareEngine, changed });
        workload = openLoraDevice(job, config.training, {
          ...context,
          outbox,
          rolledBack: (what) => runner.recordRollback(what),
        });
      } else if (own.role === 'device') workload = openSyntheticDevice(job, own.facts);
      else throw new Error('A device was given the facts of a server.');
      return workload;
    },
    async closeJob(giveUp) {
      // The server may be back by now. If not, closing reports the steps that are lost.
      if (unsaved) await save(unsaved, giveUp).catch(() => undefined);
      const closing = workload;
      workload = undefined;
      unsaved = undefined;
      await closing?.close();
    },
    apply: (task) =>
      hardware.apply({
        clockHz: task.clockHz,
        radio: task.role === 'device' && task.placement !== 'local' ? task : undefined,
      }),
    async withdraw(task, giveUp) {
      try {
        if (task.role === 'device') await save(task, giveUp);
      } finally {
        await hardware.restore();
      }
    },
    work: async ({ task, ...turn }, stop) =>
      workload && task.role === 'device' ? runner.run({ ...turn, task, workload }, stop) : Infinity,
    retarget: (task) => runner.retarget(task?.role === 'device' ? task.server : undefined),
    probe: (servers) => runner.probe(usesServers ? servers : []),
    links: () => runner.links(),
    lostServer: () => runner.lostServer,
    async close() {
      runner.close();
      outbox.close();
      spool.abandon();
      link.close();
      await spareEngine.close();
    },
  };
}

export function openServerRole(parts: RoleParts, stop: AbortSignal): RoleBehaviour {
  const { config, hardware } = parts;
  const runner = new ServerRunner(config.id, hardware, stop);
  const link = openLink(parts, runner);
  const spareEngine = new SpareEngine();
  return {
    link,
    async openJob(job, changed) {
      if (job.workload === 'lora') {
        const { openLoraServer } = await import('../training/lora/index.js');
        runner.workload = openLoraServer(
          job,
          config.training,
          await loraContext(parts, { link, spareEngine, changed }),
        );
      } else runner.workload = openSyntheticServer(job);
      return runner.workload;
    },
    async closeJob(giveUp) {
      const closing = runner.workload;
      const drained = new AbortController();
      await withSignal([giveUp, drained.signal], async (signal) => {
        await Promise.race([closing?.drain?.(signal), untilIdle(link, signal)]);
        drained.abort();
      });
      runner.workload = undefined;
      await unlessAborted(
        runner.betweenSteps(async () => undefined),
        giveUp,
      ).catch(() => undefined);
      await closing?.close();
    },
    apply: (task) =>
      runner.betweenSteps(async () => {
        const applied = await hardware.apply({ clockHz: task.clockHz });
        runner.assign(task.role === 'server' ? task : null, applied.clockHz.value || task.clockHz);
        return applied;
      }),
    async withdraw(_task, giveUp) {
      const restore = (): Promise<void> => {
        runner.assign(null);
        return hardware.restore();
      };
      await unlessAborted(runner.betweenSteps(restore), giveUp).catch((error) => {
        if (!giveUp.aborted) throw error;
        return restore();
      });
    },
    setQueued(isQueued) {
      runner.isQueued = isQueued;
    },
    // A server's work arrives as calls.
    work: async () => Infinity,
    retarget(task) {
      if (!task) runner.abandonStandIn();
      runner.releaseDeparted();
    },
    takeServed: () => runner.takeServed(),
    async close() {
      link.close();
      await spareEngine.close();
    },
  };
}
