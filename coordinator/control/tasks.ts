// Between a plan and the agents' tasks, in both directions. Pure.

import { TimeSlice } from '../../shared/async/time-slice.js';
import { flopsPerS, linkCapacity, serverFlops } from '../../shared/planning/cost.js';
import { settingOf } from '../../shared/planning/device-setting.js';
import type { Plan } from '../../shared/planning/plan.js';
import type { Scenario } from '../../shared/planning/scenario.js';
import { hasFeature } from '../../shared/protocol/features.js';
import { MOST_PROBED_SERVERS, type Report, type ServerTask, type Task } from '../../shared/protocol/messages.js';

/** Differences this small are the solver's rounding, and not worth a write to every agent. */
const SAME_WITHIN = 1e-6;

/** A server that is probed already keeps its place against one that fading has made this much stronger. */
const PROBED_BONUS_DB = 3;

export type ReportOf = (id: string) => Report | undefined;

const byId = <Item extends { id: string }>(items: Item[]): Map<string, Item> =>
  new Map(items.map((item) => [item.id, item]));

export async function tasksOf(scenario: Scenario, plan: Plan, reportOf: ReportOf): Promise<Map<string, Task>> {
  const { noiseDbmPerHz } = scenario;
  const isQueued = scenario.costModel === 'queued';
  const servers = byId(scenario.servers);
  const devices = byId(scenario.devices);
  const serverTasks = new Map(
    plan.servers.map(({ id, clockHz }): [string, ServerTask] => [id, { role: 'server', clockHz, devices: [] }]),
  );
  const crowds = new Map<string, number>();
  for (const { server } of plan.devices) crowds.set(server, (crowds.get(server) ?? 0) + 1);
  const pacesItself = (id: string): boolean => {
    const report = reportOf(id);
    return isQueued && report !== undefined && !hasFeature(report, 'queued');
  };
  const tasks = new Map<string, Task>();
  const slice = new TimeSlice();
  for (const { id, predicted, ...setting } of plan.devices) {
    if (slice.isOver) await slice.next();
    if (setting.placement === 'local') {
      const noLink = { uplinkBitsPerS: 0, downlinkBitsPerS: null, channel: { noiseDbmPerHz, serverWPerHz: 0 } };
      tasks.set(id, { role: 'device', ...setting, ...noLink, predicted });
      continue;
    }
    const device = devices.get(id);
    const server = servers.get(setting.server);
    const serverTask = serverTasks.get(setting.server);
    if (!device || !server || !serverTask) throw new Error(`The plan places ${id} outside its scenario.`);
    const bandwidthHz = isQueued ? server.bandwidthHz : setting.bandwidthHz;
    const capacity = linkCapacity(noiseDbmPerHz, device, server, { ...setting, bandwidthHz });
    // As the device described itself: a limiter set by a learned efficiency could only ever lower it.
    const report = reportOf(id);
    const { uplinkEfficiency = 1, downlinkEfficiency = 1 } = report?.role === 'device' ? report.facts : {};
    tasks.set(id, {
      role: 'device',
      ...setting,
      // Such an agent's emulator keeps to its claim, which under `queued` is only a priority and may be tiny.
      ...(pacesItself(id) && {
        bandwidthHz: Math.max(setting.bandwidthHz, bandwidthHz / (crowds.get(server.id) ?? 1)),
      }),
      uplinkBitsPerS: capacity.uplinkBitsPerS * uplinkEfficiency,
      downlinkBitsPerS: Number.isFinite(capacity.downlinkBitsPerS)
        ? capacity.downlinkBitsPerS * downlinkEfficiency
        : null,
      channel: {
        noiseDbmPerHz,
        serverWPerHz: (server.txPowerW ?? 0) / server.bandwidthHz,
        ...(isQueued && { serverBandwidthHz: server.bandwidthHz }),
      },
      predicted,
    });
    // A server of the first release holds an answer back by its share, so with a whole share it answers when done.
    serverTask.devices.push({
      id,
      serverShare: pacesItself(server.id) ? 1 : setting.serverShare,
      ...(setting.placement === 'server' && { placement: setting.placement }),
    });
    tasks.set(server.id, serverTask);
  }
  return tasks;
}

/** For each real device under `queued`: its own server and the strongest others, in the order of their ids. */
export async function probesOf(
  scenario: Scenario,
  plan: Plan,
  reportOf: ReportOf,
  probedBy: (id: string) => string[] | undefined,
): Promise<Map<string, string[]>> {
  const probes = new Map<string, string[]>();
  if (scenario.costModel !== 'queued') return probes;
  const takesPart = (report: Report | undefined): boolean => report !== undefined && hasFeature(report, 'probes');
  const answering = byId(scenario.servers.filter(({ id, drained }) => !drained && takesPart(reportOf(id))));
  const planned = byId(plan.devices);
  const slice = new TimeSlice();
  for (const { id, gainsDb } of scenario.devices) {
    if (slice.isOver) await slice.next();
    const report = reportOf(id);
    if (!takesPart(report) || report?.emulated) continue;
    const rank = (server: string): number =>
      server === planned.get(id)?.server
        ? PROBED_BONUS_DB
        : gainsDb[server] + (probedBy(id)?.includes(server) ? PROBED_BONUS_DB : 0);
    const reachable = Object.keys(gainsDb).filter((server) => answering.has(server));
    if (reachable.length > MOST_PROBED_SERVERS) reachable.sort((a, b) => rank(b) - rank(a));
    const chosen = reachable.slice(0, MOST_PROBED_SERVERS);
    if (chosen.length > 0) probes.set(id, chosen.sort());
  }
  return probes;
}

/** The fraction of its time that each server is predicted to spend computing. */
export function loadsOf(scenario: Scenario, plan: Plan): Map<string, number> {
  const [servers, devices] = [byId(scenario.servers), byId(scenario.devices)];
  const speeds = new Map(
    plan.servers.flatMap(({ id, clockHz }): [string, number][] => {
      const server = servers.get(id);
      return server ? [[id, flopsPerS(server, clockHz)]] : [];
    }),
  );
  const loads = new Map<string, number>();
  for (const { id, server, layers, predicted } of plan.devices) {
    const [device, speed] = [devices.get(id), speeds.get(server)];
    if (!device || !speed) continue;
    const stepS = predicted.localS + predicted.uplinkS + predicted.serverS + predicted.downlinkS;
    loads.set(
      server,
      Math.min(1, (loads.get(server) ?? 0) + serverFlops(scenario.model, device, layers) / speed / stepS),
    );
  }
  return loads;
}

/** The lists of the plan that these tasks came from, for a coordinator that takes over. */
export function listsOf(tasks: Iterable<[string, Task]>): Pick<Plan, 'servers' | 'devices'> {
  const lists: Pick<Plan, 'servers' | 'devices'> = { servers: [], devices: [] };
  for (const [id, task] of tasks) {
    if (task.role === 'server') lists.servers.push({ id, clockHz: task.clockHz });
    else lists.devices.push({ id, ...settingOf(task), predicted: task.predicted });
  }
  return lists;
}

export function isNearlySame(a: unknown, b: unknown): boolean {
  if (typeof a === 'number' && typeof b === 'number') return Math.abs(a - b) <= SAME_WITHIN * Math.abs(a);
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return a === b;
  if (a === b) return true;
  const keys = Object.keys(a);
  return (
    keys.length === Object.keys(b).length && keys.every((key) => isNearlySame(Reflect.get(a, key), Reflect.get(b, key)))
  );
}
