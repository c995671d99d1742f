// From what a user's own method answered to a decision that keeps every limit.
import { messageOf } from '../../../shared/base/errors.js';
import { parseInput } from '../../../shared/base/validation.js';
import { usableClocks } from '../../../shared/planning/clocks.js';
import { clockLevelsOf, topClockHz } from '../../../shared/planning/cost.js';
import type { DeviceSetting, Method } from '../../../shared/planning/plan.js';
import { type Proposal, type ProposedDevice, proposalSchema } from '../../../shared/planning/proposal.js';
import type { ComputeSpec, Device, Scenario } from '../../../shared/planning/scenario.js';
import { allowedServers, openServers, serversById } from '../method/allowed.js';
import type { Decision, ScaledScenario } from '../method/decision.js';
import { type BrokenLimit, brokenLimits, ROUNDING } from '../method/limits.js';
import { localSetting, withLocalFallback } from '../method/local.js';
import { MethodError } from './method-error.js';

const MOST_FAULTS_SHOWN = 8;

/** The top usable clock by default. A level that lost digits on its way through another language is still that level. */
function clockOf(unit: ComputeSpec, statedHz: number | undefined): number {
  if (statedHz === undefined) return usableClocks(unit)?.highHz ?? topClockHz(unit);
  return clockLevelsOf(unit)?.find((hz) => Math.abs(statedHz - hz) <= ROUNDING * hz) ?? statedHz;
}

/** By server: an equal part of what the stated claims leave, for each device that states none. */
function equalParts(
  devices: ProposedDevice[],
  claim: 'bandwidthHz' | 'serverShare',
  wholeOf: (server: string) => number,
): (server: string) => number {
  const cells = new Map<string, { claimed: number; silent: number }>();
  for (const { placement, server = '', [claim]: stated } of devices) {
    if (placement === 'local') continue;
    const { claimed, silent } = cells.get(server) ?? { claimed: 0, silent: 0 };
    cells.set(server, { claimed: claimed + (stated ?? 0), silent: silent + (stated === undefined ? 1 : 0) });
  }
  return (server) => {
    const { claimed = 0, silent = 1 } = cells.get(server) ?? {};
    return Math.max(0, wholeOf(server) - claimed) / silent;
  };
}

function* faultsOfForm(scenario: Scenario, { servers = [], devices }: Proposal): Generator<BrokenLimit> {
  for (const [role, proposed, known] of [
    ['server', servers, scenario.servers],
    ['device', devices, scenario.devices],
  ] as const) {
    const ids = new Set(known.map(({ id }) => id));
    const seen = new Set<string>();
    for (const { id } of proposed) {
      if (!ids.has(id)) yield { role, id, fault: 'it is not in the scenario' };
      else if (seen.has(id)) yield { role, id, fault: 'it is listed twice' };
      seen.add(id);
    }
  }
  const role = 'device';
  for (const { id, placement = 'split', server, layers } of devices) {
    if (placement === 'local' && server)
      yield { role, id, fault: 'the local placement uses no server; leave out server' };
    if (placement !== 'local' && !server) yield { role, id, fault: 'server is missing' };
    if (placement === 'split' && layers === undefined) yield { role, id, fault: 'layers is missing' };
  }
}

function withDefaults(scenario: ScaledScenario, proposal: Proposal): Decision {
  const servers = serversById(scenario);
  const bandOf = equalParts(proposal.devices, 'bandwidthHz', (id) => servers.get(id)?.bandwidthHz ?? 0);
  const shareOf = equalParts(proposal.devices, 'serverShare', () => 1);
  const settingFor = (device: Device, proposed: ProposedDevice): DeviceSetting => {
    const { placement, server = '', layers } = proposed;
    const clockHz = clockOf(device, proposed.clockHz);
    if (placement === 'local') return { ...localSetting(scenario.model, clockHz), ...(layers && { layers }) };
    const sendsTokens = placement === 'server' || (!placement && layers === 0 && device.placements?.includes('server'));
    return {
      ...(sendsTokens && { placement: 'server' }),
      server,
      layers: layers ?? 0,
      clockHz,
      txPowerW: proposed.txPowerW ?? device.maxTxPowerW,
      bandwidthHz: proposed.bandwidthHz ?? bandOf(server),
      serverShare: proposed.serverShare ?? shareOf(server),
    } as DeviceSetting;
  };
  const proposedDevices = new Map(proposal.devices.map((proposed) => [proposed.id, proposed]));
  const clocksHz = new Map(proposal.servers?.map(({ id, clockHz }) => [id, clockHz]));
  const open = openServers(scenario.servers);
  const alone = withLocalFallback(scenario, { settings: [], serverClocksHz: [] }).settings;
  return {
    settings: scenario.devices.map((device, index) => {
      const proposed = proposedDevices.get(device.id);
      if (proposed) return settingFor(device, proposed);
      return allowedServers(device, open).length === 0 ? alone[index] : undefined;
    }),
    serverClocksHz: scenario.servers.map((server) => clockOf(server, clocksHz.get(server.id))),
  };
}

function refuseAny(method: Method, faults: Iterable<BrokenLimit>): void {
  const all = [...faults];
  if (all.length === 0) return;
  const lines = all.slice(0, MOST_FAULTS_SHOWN).map(({ role, id, fault }) => `${role} "${id}": ${fault}`);
  if (all.length > lines.length) lines.push(`and ${all.length - lines.length} more`);
  throw new MethodError(`The plan of ${method} is refused:${all.length === 1 ? ' ' : '\n  '}${lines.join('\n  ')}`);
}

/** Throws a `MethodError` that names each device or server at fault, and the limit. */
export function acceptProposal(scenario: ScaledScenario, method: Method, answer: unknown): Decision {
  let proposal: Proposal;
  try {
    proposal = parseInput(proposalSchema, answer, `The plan of ${method} is refused`);
  } catch (error) {
    throw new MethodError(messageOf(error));
  }
  refuseAny(method, faultsOfForm(scenario, proposal));
  const decision = withDefaults(scenario, proposal);
  refuseAny(method, brokenLimits(scenario, decision));
  return decision;
}
