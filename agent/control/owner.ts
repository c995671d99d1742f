// What the person who holds a device can see of its agent, and ask of it.
import { sleep } from '../../shared/async/time.js';
import type { Checkpoint } from '../../shared/protocol/checkpoint.js';
import type { Job } from '../../shared/protocol/job.js';
import type { JobStatus, Task } from '../../shared/protocol/messages.js';
import type { Connection } from '../../shared/transport/connection.js';
import type { ControlChannel } from './control-channel.js';
import type { Reconciler } from './reconciler.js';
import type { RoleBehaviour } from './roles.js';

const POLL_S = 0.05;

export interface AgentStatus {
  /** Whether the broker is in reach, and a coordinator has accepted this agent. */
  isOnline: boolean;
  job: Job | null;
  jobStatus: JobStatus | null;
  task: Task | null;
  resting: string | undefined;
}

export interface OwnerControls {
  status(): AgentStatus;
  /** Saves and stops training, and tells the coordinator why, as a clause. Undefined goes on. */
  rest(reason: string | undefined): void;
  /** For an agent that was asked to rest: waits until it has saved, and gives the job's newest checkpoint. */
  checkpointAtRest(job: string, signal: AbortSignal): Promise<Checkpoint | undefined>;
}

export function ownerControls(parts: {
  control: Connection;
  channel: ControlChannel;
  behaviour: RoleBehaviour;
  reconciler: Reconciler;
}): OwnerControls {
  const { control, channel, behaviour, reconciler } = parts;
  return {
    status: () => ({
      isOnline: control.connected && channel.store !== undefined,
      job: channel.assignment?.job ?? null,
      jobStatus: reconciler.jobStatus(),
      task: reconciler.presentTask(),
      resting: reconciler.resting(),
    }),
    rest: (reason) => reconciler.askToRest(reason),
    async checkpointAtRest(job, signal) {
      // Settings stay applied until the task's state has been saved.
      while (reconciler.applied) await sleep(POLL_S, signal);
      return behaviour.outbox?.restore(job, signal);
    },
  };
}
