// The fleet as it is shown, with the reason why each idle agent is idle.

import type { AgentView, Gain, LivePlan } from '../../shared/api/fleet-view.js';
import { mean } from '../../shared/base/statistics.js';
import { RELEASE } from '../../shared/node/release.js';
import { settingOf } from '../../shared/planning/device-setting.js';
import { gainOverUnmanaged } from '../../shared/planning/gain-over-unmanaged.js';
import { mayTrainAlone } from '../../shared/planning/scenario.js';
import type { Settings } from '../../shared/protocol/settings.js';
import { restingSentence, type Situation } from '../control/assess.js';
import type { Member } from '../fleet/roster.js';
import type { DeviceLog } from '../store/step-log.js';
import { agentVerdict, isOlderRelease } from './agent-verdict.js';

export interface ViewSources {
  plan: LivePlan;
  settings: Settings;
  situation: Situation | undefined;
  loads: ReadonlyMap<string, number>;
  members: ReadonlyMap<string, Member>;
  logOf(device: string): DeviceLog;
  stepsServedBy(server: string): number;
}

const NO_JOB = 'No job is running. Start one with `edgesplit train start`.';

function waitingFor(
  { id, online, assignment, report }: Member,
  { settings, situation }: ViewSources,
  unserved: Map<string, string>,
): string | null {
  if (!online) return 'It is offline.';
  if (!settings.job) return NO_JOB;
  if (report.resting !== undefined && report.job?.state === 'ready') return restingSentence(report.resting);
  if (assignment?.task) return null;
  if (report.job?.state === 'preparing' && report.job.detail && !situation?.needUpgrade.has(id))
    return report.job.detail;
  const leftOut = situation?.leftOut.get(id);
  if (leftOut) return leftOut;
  if (settings.paused) return 'Training is paused.';
  if (unserved.has(id)) return `It has no server: ${unserved.get(id)}.`;
  if (report.role === 'device') return 'It is waiting for the next plan.';
  return settings.drained.includes(id) ? 'It is drained.' : 'No device is planned onto it.';
}

interface PlanIndex {
  planned: Map<string, LivePlan['devices'][number]>;
  overMaxDelay: Map<string, string>;
  unserved: Map<string, string>;
}

const planIndexes = new WeakMap<LivePlan, PlanIndex>();

/** Made once for each plan, since every call from an agent asks for one agent's view. */
function indexOf(plan: LivePlan): PlanIndex {
  const index = planIndexes.get(plan) ?? {
    planned: new Map(plan.devices.map((device) => [device.id, device])),
    overMaxDelay: new Map(plan.overMaxDelay?.map(({ id, reason }) => [id, reason])),
    unserved: new Map(plan.unserved.map(({ id, reason }) => [id, reason])),
  };
  planIndexes.set(plan, index);
  return index;
}

export function agentViewer(sources: ViewSources): (member: Member) => AgentView {
  const { plan, settings, situation, loads } = sources;
  const { planned, overMaxDelay, unserved } = indexOf(plan);

  return (member) => {
    const { id, report, online, lastSeenAtMs, appliedEpoch } = member;
    const { hardware, emulated, release, features, applied, job, sources: factSources } = report;
    const calibration = situation?.ratios.get(id) ?? {};
    const waiting = waitingFor(member, sources, unserved);
    const { state, reason } = agentVerdict(member, waiting, sources);
    const common = {
      id,
      online,
      lastSeenAtMs,
      hardware,
      emulated,
      release,
      ...(isOlderRelease(report) && { olderThan: RELEASE }),
      state,
      ...(reason && { stateReason: reason }),
      ...(features && { features }),
      ...(online && situation?.needUpgrade.has(id) && { needsUpgrade: true }),
      ...(online && report.resting !== undefined && { resting: report.resting }),
      appliedEpoch,
      applied,
      job,
      sources: factSources,
      calibration,
      waitingFor: waiting,
    };
    if (report.role === 'server') {
      const task = member.assignment?.task;
      const assigned =
        task?.role === 'server'
          ? { clockHz: task.clockHz, devices: task.devices.length, load: loads.get(id) ?? 0 }
          : null;
      return {
        role: 'server',
        ...common,
        steps: sources.stepsServedBy(id),
        loss: null,
        facts: report.facts,
        drained: settings.drained.includes(id),
        assigned,
      };
    }
    const { tally, lastDone, lastFailure } = sources.logOf(id);
    const isThisJob = !settings.job || settings.job.id === tally.job;
    const setting = planned.get(id);
    return {
      role: 'device',
      ...common,
      steps: tally.steps,
      loss: isThisJob && tally.recentLosses.length > 0 ? mean(tally.recentLosses) : null,
      evalLoss: isThisJob ? tally.evalLoss : null,
      facts: report.facts,
      failedSteps: tally.failedSteps,
      droppedSteps: report.droppedSteps,
      lastFailure,
      ...(report.pendingCheckpoints && { pendingCheckpoints: report.pendingCheckpoints }),
      pin: Object.hasOwn(settings.pins, id) ? settings.pins[id] : null,
      assigned: setting ? settingOf(setting) : null,
      predicted: setting?.predicted ?? null,
      ...(overMaxDelay.has(id) && { unmetLimit: overMaxDelay.get(id) }),
      ...(report.links && { links: report.links }),
      lastStep: lastDone
        ? {
            endedAtMs: lastDone.endedAtMs,
            epoch: lastDone.epoch,
            measured: lastDone.measured,
            predicted: lastDone.predicted,
            ...(lastDone.isUnplanned && { isUnplanned: true }),
          }
        : null,
    };
  };
}

export function fleetGain(plan: LivePlan, agents: AgentView[]): Gain | undefined {
  const gain = gainOverUnmanaged(plan);
  return gain && { ...gain, emulated: agents.some(({ emulated, assigned }) => emulated && assigned) };
}

const trainsAlone = (agent: AgentView): boolean => agent.role === 'device' && mayTrainAlone(agent.facts);

/** While nothing can train, the one thing that is being waited for. */
export function fleetWaitingFor(agents: AgentView[], settings: Settings): string | null {
  if (!settings.job) return NO_JOB;
  const [devices, servers] = ['device', 'server'].map((role) =>
    agents.filter((agent) => agent.online && agent.role === role),
  );
  if (devices.some((device) => device.waitingFor === null)) return null;
  const start = (role: string): string => `\`edgesplit agent --role ${role} --id NAME\``;
  if (devices.length + servers.length === 0)
    return `Waiting for a server and a device. Start them with ${start('server')} and ${start('device')}.`;
  const needServers = devices.filter((device) => !device.resting && !trainsAlone(device));
  if (servers.length === 0 && needServers.length > 0) return `Waiting for a server. Start one with ${start('server')}.`;
  if (devices.length === 0) return `Waiting for a device. Start one with ${start('device')}.`;
  if (devices.every(({ job }) => job?.state === 'finished'))
    return `Every device has finished job "${settings.job.id}".`;
  const canServe = ({ job, needsUpgrade, resting }: AgentView): boolean =>
    job?.state === 'ready' && !needsUpgrade && !resting;
  const blocker =
    needServers.length === 0 || servers.some(canServe)
      ? devices.find(({ job }) => job?.state !== 'finished')
      : servers[0];
  return `Waiting for ${blocker?.id}. ${blocker?.waitingFor}`;
}
