// Checks an operator's change against the fleet, and puts it into words. Pure.
import { isDeepStrictEqual } from 'node:util';
import { InputError } from '../../shared/base/errors.js';
import { closestName, parseInput } from '../../shared/base/validation.js';
import type { Role } from '../../shared/planning/quantities.js';
import { placementsOf } from '../../shared/planning/scenario.js';
import { type Settings, type SettingsChange, settingsSchema } from '../../shared/protocol/settings.js';
import type { Member } from '../fleet/roster.js';
import { unavailability } from '../planner/own/registry.js';
import { usesServers } from './choices.js';

/** The schema's own default stays `field`, which is what a site that was stored with no cost model ran under. */
export const NEW_SITE_SETTINGS: SettingsChange = { costModel: 'queued' };

export function applyChange(settings: Settings, change: SettingsChange): Settings {
  return parseInput(
    settingsSchema,
    { ...settings, ...change, costModel: change.costModel ?? settings.costModel },
    'Settings',
  );
}

/** Only what is new is checked, so a pin on an agent that has since been forgotten blocks nothing. */
export function checkAgainstFleet(
  before: Settings,
  after: Settings,
  members: ReadonlyMap<string, Member>,
  modelLayers = Infinity,
): void {
  const need = (role: Role, id: string): Member => {
    const member = members.get(id);
    if (member?.report.role === role) return member;
    const meant = closestName(
      id,
      [...members.values()].filter(({ report }) => report.role === role).map((other) => other.id),
    );
    throw new InputError(
      `There is no ${role} "${id}". ${meant ? `Did you mean "${meant}"?` : 'See `edgesplit status` for the ids.'}`,
    );
  };
  const unavailable = after.method !== before.method && unavailability(after.method);
  if (unavailable) throw new InputError(unavailable);
  for (const id of after.drained) if (!before.drained.includes(id)) need('server', id);
  for (const [id, pin] of Object.entries(after.pins)) {
    if (Object.hasOwn(before.pins, id) && isDeepStrictEqual(before.pins[id], pin)) continue;
    const { report } = need('device', id);
    if (pin.server !== undefined) need('server', pin.server);
    if (report.role !== 'device') continue;
    const placements = placementsOf(report.facts);
    const needed = pin.placement ?? (pin.layers !== undefined || !usesServers(report.facts) ? 'split' : undefined);
    if (needed && !placements.includes(needed))
      throw new InputError(
        `${id} allows only ${placements.join(' and ')}, and this pin needs ${needed}. Add that to the placements in its agent's settings.`,
      );
    if (pin.layers === undefined) continue;
    const { minLayers, maxLayers = Infinity } = report.facts;
    const deepest = Math.min(maxLayers, modelLayers - 1);
    if (pin.layers < minLayers || pin.layers > deepest)
      throw new InputError(
        `${id} cannot be pinned at ${pin.layers} layers. Use ${minLayers} to ${Number.isFinite(deepest) ? deepest : "the model's last but one"}.`,
      );
  }
}

/** The pins and drains with no mention of an agent. A pin that named it as the server keeps its other parts. */
export function withoutAgent({ pins, drained }: Settings, id: string): Pick<Settings, 'pins' | 'drained'> {
  const kept = Object.entries(pins).flatMap(([device, pin]) => {
    const { server, ...others } = pin;
    if (device === id || (server === id && Object.keys(others).length === 0)) return [];
    return [[device, server === id ? others : pin]];
  });
  return { pins: Object.fromEntries(kept), drained: drained.filter((each) => each !== id) };
}

/** One event's worth for each field that differs. */
export function describeChange(before: Settings, after: Settings): { kind: string; text: string }[] {
  const { delay, energy, stability } = after.weights;
  const wording: Partial<Record<string, string>> = {
    weights: `weights changed to delay ${delay}, energy ${energy}, stability ${stability}`,
    costModel: `cost model changed to ${after.costModel}`,
    method: `method changed to ${after.method}`,
    paused: after.paused ? 'training paused' : 'training released',
    drained: after.drained.length > 0 ? `drained: ${after.drained.slice(0, 10).join(', ')}` : 'no server is drained',
    job: after.job ? `job "${after.job.id}" started` : `job "${before.job?.id}" stopped`,
  };
  return [...new Set([...Object.keys(before), ...Object.keys(after)])]
    .filter((field) => !isDeepStrictEqual(Reflect.get(before, field), Reflect.get(after, field)))
    .map((field) => ({ kind: field === 'job' ? 'job' : 'settings', text: wording[field] ?? `${field} changed` }));
}
