// What the planner may choose for one device: its placements, its pin and its links. Pure.
import { clamp, median } from '../../shared/base/statistics.js';
import type { Placement } from '../../shared/planning/device-setting.js';
import { type Device, type Link, type Pin, placementsOf } from '../../shared/planning/scenario.js';
import type { DeviceFacts, DeviceReport, MeasuredLink } from '../../shared/protocol/messages.js';

/** A device that knows nothing of its links is offered this many servers. */
const ASSUMED_LINKS = 16;

/** A pin outlives the job and the agent that it was set for, and the device's own limits come first. */
export function pinWithinLimits(
  { server, layers, placement }: Pin,
  placements: readonly Placement[],
  [shallowestCut, deepestCut]: [number, number],
): Pin | undefined {
  const pin: Pin = {};
  if (placement && placements.includes(placement)) pin.placement = placement;
  if (server !== undefined && placements.some((each) => each !== 'local')) pin.server = server;
  if (layers !== undefined && placements.includes('split')) pin.layers = clamp(layers, shallowestCut, deepestCut);
  return Object.keys(pin).length > 0 ? pin : undefined;
}

/** Whether the device can use a server in no other way than by sending it tokens. */
export const onlySendsTokens = (placements: readonly Placement[], pin: Pin | undefined): boolean =>
  pin?.placement === 'server' || (placements.includes('server') && !placements.includes('split'));

export const usesServers = (facts: Pick<DeviceFacts, 'placements'>): boolean =>
  placementsOf(facts).some((placement) => placement !== 'local');

export function gainsOf(
  { facts }: DeviceReport,
  servers: ReadonlySet<string>,
  pinned: string | undefined,
): Device['gainsDb'] {
  // A copy is slow to make, since nearly every device's gains have a shape of their own.
  if (facts.otherGainDb === undefined && Object.keys(facts.gainsDb).every((id) => servers.has(id)))
    return facts.gainsDb;
  const links = new Map(Object.entries(facts.gainsDb).filter(([id]) => servers.has(id)));
  if (facts.otherGainDb !== undefined)
    for (const id of servers)
      if (!links.has(id) && (links.size < ASSUMED_LINKS || id === pinned)) links.set(id, facts.otherGainDb);
  return Object.fromEntries(links);
}

/** What has not been measured is taken to be like the device's other links. An assumed radio would outshine them. */
export function measuredLinksOf({ links = {} }: DeviceReport, servers: string[]): Device['links'] {
  const measured = Object.values(links);
  if (measured.length === 0) return undefined;
  const typical = (field: keyof Link): number | undefined => {
    const known = measured.flatMap((link) => link[field] ?? []);
    return known.length > 0 ? median(known) : undefined;
  };
  const [roundTripS = 0, up, down] = [typical('roundTripS'), typical('uplinkBitsPerS'), typical('downlinkBitsPerS')];
  const linkTo = (own: MeasuredLink | undefined): Link => ({
    roundTripS: own?.roundTripS ?? roundTripS,
    uplinkBitsPerS: own?.uplinkBitsPerS ?? up,
    downlinkBitsPerS: own?.downlinkBitsPerS ?? down,
  });
  return Object.fromEntries(servers.map((id) => [id, linkTo(Object.hasOwn(links, id) ? links[id] : undefined)]));
}
