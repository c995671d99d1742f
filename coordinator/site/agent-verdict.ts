// Gathers what is known of a member for the judgement of its state.
import { judgeAgent, type Verdict } from '../../shared/api/agent-state.js';
import { nowS } from '../../shared/async/time.js';
import { RELEASE } from '../../shared/node/release.js';
import type { Report } from '../../shared/protocol/messages.js';
import type { Settings } from '../../shared/protocol/settings.js';
import type { Situation } from '../control/assess.js';
import type { Member } from '../fleet/roster.js';
import type { DeviceLog } from '../store/step-log.js';

interface Sources {
  settings: Settings;
  situation: Situation | undefined;
  members: ReadonlyMap<string, Member>;
  logOf(device: string): DeviceLog;
}

const compareReleases = new Intl.Collator('en', { numeric: true }).compare;

/** Only the first release reports no features. */
export const isOlderRelease = ({ release, features }: Report): boolean =>
  features === undefined || (release !== RELEASE && compareReleases(release, RELEASE) < 0);

function usualStepS({ id, assignment }: Member, { logOf }: Sources): number {
  const predictedS = assignment?.task?.role === 'device' ? assignment.task.predicted.delayS : 0;
  return Math.max(predictedS, logOf(id).lastDone?.measured.delayS?.value ?? 0);
}

function busyWith({ report }: Member): string | undefined {
  const isSaving = report.role === 'device' && report.pendingCheckpoints?.some(({ sentBytes }) => sentBytes);
  return report.job?.busyWith ?? (isSaving ? 'It is sending a checkpoint.' : undefined);
}

export function agentVerdict(member: Member, waitingFor: string | null, sources: Sources): Verdict {
  const { id, online, report, assignment, activity } = member;
  const { job, resting } = report;
  const own = job && job.job === sources.settings.job?.id ? job.state : undefined;
  const hasFailed = own === 'failed' || sources.situation?.needUpgrade.has(id);
  const signs = {
    online,
    outcome: hasFailed ? ('failed' as const) : own === 'finished' ? own : undefined,
    isResting: resting !== undefined,
    waitingFor,
    quietS: nowS() - activity.atS,
    usualStepS: usualStepS(member, sources),
    busyWith: busyWith(member),
    recentFailures: activity.recentFailures,
  };
  const verdict = judgeAgent(signs);
  if (verdict.state !== 'stalled' || assignment?.task?.role !== 'server') return verdict;

  // A server that serves nothing may only have slow devices, or ones that are busy elsewhere.
  const devices = assignment.task.devices.flatMap((device) => sources.members.get(device.id) ?? []);
  const slowestS = devices.reduce((most, device) => Math.max(most, usualStepS(device, sources)), 0);
  const isTroubled = (device: Member): boolean =>
    ['stalled', 'failing'].includes(agentVerdict(device, null, sources).state);
  return judgeAgent({
    ...signs,
    usualStepS: slowestS,
    busyWith: devices.every(isTroubled) ? undefined : 'It is waiting for a step from its devices.',
  });
}
