// Keeps one device's absurd report from spoiling the plan of the rest. The planner minimises a sum, so a device that
// claims a huge step or a hopeless link would be given nearly all of its server.

import { TimeSlice } from '../../shared/async/time-slice.js';
import { formatSi } from '../../shared/base/units.js';
import { predictLocalStep, predictStep, topClockHz } from '../../shared/planning/cost.js';
import type { Prediction } from '../../shared/planning/plan.js';
import { type Device, mayTrainAlone, type Scenario, type Server } from '../../shared/planning/scenario.js';

/** Shares go as the square root of the claim, so up to this a device takes about seventeen times a typical share. */
const LARGEST_CLAIM = 300;
const ORDINARY_WITHIN = 100;
/** A claim below this takes too little of a server to matter, however small the others' are. */
const HARMLESS_S = 1;
const LONGEST_EXCHANGE_S = 86_400;
/** The static power at which a device's second is taken to be worth double. */
const TYPICAL_POWER_W = 20;

/** The step that a device would get with its strongest server to itself. */
function bestCase(scenario: Scenario, device: Device, servers: ReadonlyMap<string, Server>): Prediction | undefined {
  let server: Server | undefined;
  for (const id in device.gainsDb)
    if (!server || device.gainsDb[id] > device.gainsDb[server.id]) server = servers.get(id) ?? server;
  if (!server) return undefined;
  const setting = {
    server: server.id,
    layers: device.minLayers,
    clockHz: topClockHz(device),
    txPowerW: device.maxTxPowerW,
    bandwidthHz: server.bandwidthHz,
    serverShare: 1,
  };
  // A measured link is the device's own, so the time spent on it is taken from no one.
  return predictStep(scenario, { ...device, links: undefined }, server, setting, topClockHz(server));
}

/** The upper one, so that in a fleet of two neither can condemn the other. */
const middle = (values: number[]): number => Float64Array.from(values).sort()[Math.floor(values.length / 2)];

export interface Screened {
  /** The devices to plan. One with an absurd claim is kept to `local`, if it allows that. */
  kept: Device[];
  refused: Map<string, string>;
  ordinary: Device[];
}

export async function screenDevices(scenario: Scenario): Promise<Screened> {
  // Against the typical server, so that an absurd server cannot get its devices refused.
  const speedOf = (server: Server): number => topClockHz(server) * server.cores * server.flopsPerCycle;
  const typicalServer = [...scenario.servers].sort((a, b) => speedOf(a) - speedOf(b))[
    Math.floor(scenario.servers.length / 2)
  ];
  const servers = new Map(scenario.servers.map(({ id }) => [id, { ...typicalServer, id }]));
  const cases: { device: Device; step: Prediction; exchangeS: number; claimS: number }[] = [];
  const slice = new TimeSlice();
  for (const device of scenario.devices) {
    if (slice.isOver) await slice.next();
    const alone = (): Prediction | false =>
      mayTrainAlone(device) && predictLocalStep(scenario, device, topClockHz(device));
    const step = bestCase(scenario, device, servers) ?? alone();
    if (!step) continue;
    const exchangeS = step.uplinkS + step.serverS + step.downlinkS;
    cases.push({ device, step, exchangeS, claimS: exchangeS * (1 + device.idlePowerW / TYPICAL_POWER_W) });
  }

  await slice.next();
  const refused = new Map<string, string>();
  const claimsS = cases.map(({ claimS }) => claimS).filter((claimS) => claimS > 0);
  const largestS = Math.max(HARMLESS_S, LARGEST_CLAIM * (middle(claimsS) ?? 0));
  for (const { device, exchangeS, claimS } of cases)
    if (!(claimS <= largestS && exchangeS <= LONGEST_EXCHANGE_S))
      refused.set(
        device.id,
        `Its report is out of all proportion: one step would hold a whole server for ${formatSi(exchangeS, 's')}. Check its gainsDb, maxTxPowerW, batch, tokens and idlePowerW.`,
      );

  const terms = ['delayS', 'energyJ', 'stability'] as const;
  const ceilings = terms.map((term) => ORDINARY_WITHIN * middle(cases.map(({ step }) => step[term])));
  const ordinary = cases.filter(
    ({ device, step }) => !refused.has(device.id) && terms.every((term, index) => step[term] <= ceilings[index]),
  );
  const kept = scenario.devices.flatMap((device): Device[] => {
    if (!refused.has(device.id)) return [device];
    if (!mayTrainAlone(device)) return [];
    refused.delete(device.id);
    return [{ ...device, placements: ['local'], gainsDb: {}, links: undefined, pin: undefined }];
  });
  return { kept, refused, ordinary: ordinary.map(({ device }) => device) };
}
