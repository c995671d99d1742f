// The limits and pins that a decision breaks, in words.
import { formatSi } from '../../../shared/base/units.js';
import { usableClocks } from '../../../shared/planning/clocks.js';
import { busyPowerW, clockLevelsOf } from '../../../shared/planning/cost.js';
import type { DeviceSetting } from '../../../shared/planning/plan.js';
import type { Role } from '../../../shared/planning/quantities.js';
import {
  type ComputeSpec,
  type Device,
  minTxPowerOf,
  placementsOf,
  type Scenario,
  type Server,
} from '../../../shared/planning/scenario.js';
import { allowedServers, allows, cutRange, type OpenServers, openServers, serversById } from './allowed.js';
import type { Decision } from './decision.js';

/** Sums, roots and printed decimals leave a plan this far past a limit, as a fraction. */
export const ROUNDING = 1e-6;
const MOST_NAMED = 5;

const isAbove = (value: number, limit: number): boolean => value > limit * (1 + ROUNDING);
const isBelow = (value: number, limit: number): boolean => value < limit * (1 - ROUNDING);

export function canBeServed(device: Device, open: OpenServers): boolean {
  return allowedServers(device, open).length > 0 || (allows(device, 'local') && usableClocks(device) !== undefined);
}

function clockFault(unit: ComputeSpec, clockHz: number): string | undefined {
  const usable = usableClocks(unit);
  const isInRange = usable && !isBelow(clockHz, usable.lowHz) && !isAbove(clockHz, usable.highHz);
  if (usable?.levelsHz?.includes(clockHz) ?? isInRange) return undefined;
  const stated = `clockHz ${clockHz}`;
  const levelsHz = clockLevelsOf(unit);
  if (levelsHz && !levelsHz.includes(clockHz)) {
    const field = unit.clockTable ? 'clockTable' : 'clockLevelsHz';
    return `${stated} is not in its ${field}, which has ${levelsHz.length} from ${levelsHz[0]} to ${levelsHz.at(-1)}`;
  }
  if (!levelsHz && isAbove(clockHz, unit.maxClockHz ?? 0))
    return `${stated} is above its maxClockHz of ${unit.maxClockHz}`;
  if (usable && !levelsHz && clockHz < usable.lowHz) return `${stated} is below its minClockHz of ${usable.lowHz}`;
  return `${stated} would draw ${formatSi(busyPowerW(unit, clockHz), 'W')}, above its powerCapW of ${unit.powerCapW}`;
}

function placementFault(device: Device, { placement = 'split' }: DeviceSetting): string | undefined {
  if (allows(device, placement)) return undefined;
  const listed = placementsOf(device);
  return listed.includes(placement)
    ? `the ${placement} placement breaks its pin, ${JSON.stringify(device.pin)}`
    : `the ${placement} placement is not among its placements (${listed.join(', ')})`;
}

function serverFault({ gainsDb, pin }: Device, id: string, server: Server | undefined): string | undefined {
  if (!server) return `server "${id}" is not among the scenario's servers`;
  if (!Object.hasOwn(gainsDb, id)) return `it has no link to server "${id}" in its gainsDb`;
  if ((pin?.server ?? id) !== id) return `server "${id}" breaks its pin to "${pin?.server}"`;
  return server.drained ? `server "${id}" is drained` : undefined;
}

function cutFault({ model }: Scenario, device: Device, { placement, layers }: DeviceSetting): string | undefined {
  if (placement === 'server') return layers === 0 ? undefined : `layers ${layers} must be 0 for the server placement`;
  const { low, high } = cutRange(model, device);
  if (layers >= low && layers <= high) return undefined;
  if (device.pin?.layers !== undefined) return `layers ${layers} breaks its pin at ${low}`;
  if (layers < low) return `layers ${layers} is below its minLayers of ${low}`;
  return high === device.maxLayers
    ? `layers ${layers} is above its maxLayers of ${high}`
    : `layers ${layers} leaves the server none of the model's ${model.layers}; the limit is ${high}`;
}

function claimFault(device: Device, { txPowerW, bandwidthHz, serverShare }: DeviceSetting): string | undefined {
  if (isAbove(txPowerW, device.maxTxPowerW))
    return `txPowerW ${txPowerW} is above its maxTxPowerW of ${device.maxTxPowerW}`;
  if (isBelow(txPowerW, minTxPowerOf(device)))
    return `txPowerW ${txPowerW} is below its minTxPowerW of ${minTxPowerOf(device)}`;
  if (bandwidthHz <= 0) return `bandwidthHz ${bandwidthHz} must be above 0`;
  return serverShare <= 0 ? `serverShare ${serverShare} must be above 0` : undefined;
}

function localFault({ model }: Scenario, device: Device, layers: number, open: OpenServers): string | undefined {
  if (layers !== model.layers) return `layers ${layers} must be all ${model.layers} for the local placement`;
  const isPinnedAway = device.pin?.server !== undefined || device.pin?.layers !== undefined;
  return isPinnedAway && allowedServers(device, open).length > 0
    ? `the local placement breaks its pin, ${JSON.stringify(device.pin)}`
    : undefined;
}

interface Cell {
  devices: string[];
  bandwidthHz: number;
  share: number;
}

function cellFault(server: Server, clockHz: number, { devices, bandwidthHz, share }: Cell): string | undefined {
  const more = devices.length > MOST_NAMED ? ` and ${devices.length - MOST_NAMED} more` : '';
  const named = `"${devices.slice(0, MOST_NAMED).join('", "')}"${more}`;
  if (isAbove(bandwidthHz, server.bandwidthHz))
    return `the bandwidthHz of ${named} adds up to ${bandwidthHz}, above its bandwidthHz of ${server.bandwidthHz}`;
  if (isAbove(share, 1)) return `the serverShare of ${named} adds up to ${share}, above the limit of 1`;
  return clockFault(server, clockHz);
}

export interface BrokenLimit {
  role: Role;
  id: string;
  fault: string;
}

/** The first fault of each device and server. A device that could be served and is not has one too. */
export function* brokenLimits(scenario: Scenario, { settings, serverClocksHz }: Decision): Generator<BrokenLimit> {
  const open = openServers(scenario.servers);
  const servers = serversById(scenario);
  const cells = new Map<string, Cell>();
  const deviceFault = (device: Device, setting: DeviceSetting | undefined): string | undefined => {
    if (!setting) return canBeServed(device, open) ? 'it is left out, though it can be served' : undefined;
    const ownFault = placementFault(device, setting) ?? clockFault(device, setting.clockHz);
    if (setting.placement === 'local') return ownFault ?? localFault(scenario, device, setting.layers, open);
    const cell = cells.get(setting.server) ?? { devices: [], bandwidthHz: 0, share: 0 };
    cells.set(setting.server, cell);
    cell.devices.push(device.id);
    cell.bandwidthHz += setting.bandwidthHz;
    cell.share += setting.serverShare;
    return (
      ownFault ??
      serverFault(device, setting.server, servers.get(setting.server)) ??
      cutFault(scenario, device, setting) ??
      claimFault(device, setting)
    );
  };
  for (const [index, device] of scenario.devices.entries()) {
    const fault = deviceFault(device, settings[index]);
    if (fault) yield { role: 'device', id: device.id, fault };
  }
  for (const [index, server] of scenario.servers.entries()) {
    const cell = cells.get(server.id);
    const fault = cell && cellFault(server, serverClocksHz[index], cell);
    if (fault) yield { role: 'server', id: server.id, fault };
  }
}
