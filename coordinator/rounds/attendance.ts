// Whom a round waits for.
import type { AgentView, DeviceView } from '../../shared/api/fleet-view.js';
import { PARTS, type Participant } from '../../shared/api/rounds.js';
import { type LoraJob, sharingOf } from '../../shared/protocol/job.js';

/** A device that missed a deadline is not waited for during this many rounds, unless it is on time for one. */
const EXCUSED_ROUNDS = 8;

export function contributes(agent: AgentView | undefined): agent is DeviceView {
  return agent?.role === 'device' && agent.job?.contributes !== false;
}

function isExcused({ parts }: Participant): boolean {
  const recent = parts.slice(-EXCUSED_ROUNDS);
  return recent.lastIndexOf(PARTS.absent) > recent.lastIndexOf(PARTS.counted);
}

/** One that is still preparing is waited for too, so that a fleet that starts together stays in step. */
export function isAwaited(agent: AgentView | undefined, job: LoraJob, known: Participant | undefined): boolean {
  const sharing = sharingOf(job);
  if (!sharing || !contributes(agent) || !agent.online || agent.resting !== undefined || agent.needsUpgrade)
    return false;
  if (sharing.share === 'server' && agent.assigned?.placement === 'local') return false;
  const status = agent.job?.job === job.id ? agent.job : undefined;
  if (status?.state === 'failed' || (known && isExcused(known))) return false;
  // Not by its state alone, which can be from before the job was given more steps.
  const finishedStep = status?.state === 'finished' ? (status.step ?? Infinity) : 0;
  return Math.max(finishedStep, known?.update?.step ?? 0) < (job.steps ?? Infinity);
}
