// What a plan may choose. Every method takes its limits from here.
import { usableClocks } from '../../../shared/planning/clocks.js';
import type { Placement } from '../../../shared/planning/device-setting.js';
import {
  type Device,
  type ModelShape,
  placementsOf,
  type Scenario,
  type Server,
} from '../../../shared/planning/scenario.js';

export interface CutRange {
  low: number;
  high: number;
}

/** Whether the device lists a placement, and its pin leaves it. A pinned cut rules out sending tokens instead. */
export function allows(device: Device, placement: Placement): boolean {
  const { pin } = device;
  if (!device.placements && !pin) return placement === 'split';
  const listed = placementsOf(device);
  if (!listed.includes(placement) || (pin?.placement ?? placement) !== placement) return false;
  return placement !== 'server' || pin?.layers === undefined || !listed.includes('split');
}

export function mayUseServers(device: Device): boolean {
  return allows(device, 'split') || allows(device, 'server');
}

/** The cuts of a split, both ends included. A pin leaves one. A device that can only send tokens has cut 0. */
export function cutRange(model: ModelShape, device: Device): CutRange {
  if (!allows(device, 'split')) return { low: 0, high: 0 };
  const pinned = device.pin?.layers;
  return { low: pinned ?? device.minLayers, high: pinned ?? Math.min(model.layers - 1, device.maxLayers ?? Infinity) };
}

/** The index in `scenario.servers`, by id, of each server that can take devices. */
export type OpenServers = ReadonlyMap<string, number>;

export function openServers(servers: readonly Server[]): OpenServers {
  const open = new Map<string, number>();
  servers.forEach((server, index) => {
    if (!server.drained && usableClocks(server)) open.set(server.id, index);
  });
  return open;
}

/** The indices of the servers that a device may use. With none it is `local` if it may be, or else unserved. */
export function allowedServers(device: Device, open: OpenServers): number[] {
  if (!usableClocks(device) || !mayUseServers(device)) return [];
  const pinned = device.pin?.server;
  return Object.keys(device.gainsDb).flatMap((id) => ((pinned ?? id) === id ? (open.get(id) ?? []) : []));
}

export interface Obstacle {
  /** The scenario field to change. */
  field: string;
  reason: string;
}

/** Why a device has no allowed server, and the cure. */
export function obstacleOf(device: Device, servers: ReadonlyMap<string, Server>): Obstacle {
  if (!usableClocks(device))
    return { field: 'powerCapW', reason: `no clock fits under its power cap of ${device.powerCapW} W; raise the cap` };
  if (!mayUseServers(device)) {
    const reason = `it is pinned to the ${device.pin?.placement} placement, which it does not allow; remove the pin`;
    return { field: 'pin.placement', reason };
  }
  const pinned = device.pin?.server;
  if (pinned !== undefined) {
    let fault = 'has no clock under its power cap; raise the cap';
    if (!servers.has(pinned)) fault = 'is not among the servers that are ready; bring it back';
    else if (!Object.hasOwn(device.gainsDb, pinned)) fault = 'it cannot reach; add that link';
    else if (servers.get(pinned)?.drained) fault = 'is drained; undrain it';
    return { field: 'pin.server', reason: `it is pinned to "${pinned}", which ${fault} or remove the pin` };
  }
  const reachable = Object.keys(device.gainsDb).flatMap((id) => servers.get(id) ?? []);
  if (reachable.length === 0) return { field: 'gainsDb', reason: 'it has no link to any server; add one to gainsDb' };
  if (reachable.some(({ drained }) => drained))
    return { field: 'drained', reason: 'every usable server that it reaches is drained; undrain one' };
  return { field: 'powerCapW', reason: 'no server that it reaches has a clock under its power cap; raise a cap' };
}

export function serversById({ servers }: Scenario): Map<string, Server> {
  return new Map(servers.map((server) => [server.id, server]));
}
