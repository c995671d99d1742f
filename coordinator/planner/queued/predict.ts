// What any decision gets under `queued`. Every method's plan is predicted here, so that all are judged alike.
import { clamp } from '../../../shared/base/statistics.js';
import {
  busyPowerW,
  deviceFlops,
  dynamicPowerW,
  flopsPerS,
  predictLocalStep,
  serverFlops,
  stabilityOf,
} from '../../../shared/planning/cost.js';
import type { DeviceSetting, Prediction } from '../../../shared/planning/plan.js';
import type { Scenario, Server } from '../../../shared/planning/scenario.js';
import type { Decision, Predictions } from '../method/decision.js';
import { CellSimulation, type Player } from './cell-simulation.js';
import { linkTiming } from './link-timing.js';

/** Each cell's slowest device plays this many steps over the size of the fleet. Errors average out in a large one. */
const FLEET_STEPS = 2500;
const LEAST_STEPS = 16;
/** Whether a `maxDelayS` is kept depends on one device's step, so its error must be small too. */
const LEAST_STEPS_WITH_LIMIT = 40;
const MOST_STEPS = 300;
/** A claim counts as at least this part of the band, or the sum of the claims would lose it in rounding. */
const LEAST_CLAIM = 1e-9;

export function predictionSteps({ devices }: Scenario, hasLimit: boolean): number {
  return clamp(Math.round(FLEET_STEPS / devices.length), hasLimit ? LEAST_STEPS_WITH_LIMIT : LEAST_STEPS, MOST_STEPS);
}

interface Member {
  /** In `scenario.devices`. */
  position: number;
  setting: DeviceSetting;
}

/** The steps of one server's devices, in the order of `members`. */
function predictCell(
  scenario: Scenario,
  server: Server,
  clockHz: number,
  members: readonly Member[],
  simulation: CellSimulation,
): Prediction[] {
  const { model, devices } = scenario;
  const players = members.map(({ position, setting }): Player => {
    const device = devices[position];
    const serviceS = serverFlops(model, device, setting.layers) / flopsPerS(server, clockHz);
    return {
      timing: linkTiming(scenario, device, server, setting.layers),
      localS: deviceFlops(model, device, setting.layers) / flopsPerS(device, setting.clockHz),
      serviceS,
      txPowerW: setting.txPowerW,
      claim: Math.max(LEAST_CLAIM, setting.bandwidthHz / server.bandwidthHz),
      graceS: serviceS / setting.serverShare,
      seed: position,
    };
  });
  const hasLimit = members.some(({ position }) => devices[position].maxDelayS !== undefined);
  simulation.play(players, predictionSteps(scenario, hasLimit));
  return players.map((player, at) => {
    const { timing, localS, serviceS, txPowerW } = player;
    const { position, setting } = members[at];
    const device = devices[position];
    const sendingS = simulation.upS[at] + timing.measuredUpS;
    const delayS = simulation.delayS(player, at);
    const deviceEnergyJ =
      dynamicPowerW(device, setting.clockHz) * localS + txPowerW * sendingS + device.idlePowerW * delayS;
    const serverEnergyJ = busyPowerW(server, clockHz) * serviceS;
    return {
      localS,
      uplinkS: sendingS + timing.roundTripS,
      serverS: simulation.serverS[at],
      downlinkS: simulation.downS[at] + timing.measuredDownS,
      delayS,
      deviceEnergyJ,
      serverEnergyJ,
      energyJ: deviceEnergyJ + serverEnergyJ,
      stability: stabilityOf(scenario, device.samples, setting.layers),
    };
  });
}

export function predictQueued(scenario: Scenario, { settings, serverClocksHz }: Decision): Predictions {
  const cells = new Map(scenario.servers.map(({ id }): [string, Member[]] => [id, []]));
  const predictions: Predictions = settings.map((setting, position) => {
    if (setting?.placement === 'local') return predictLocalStep(scenario, scenario.devices[position], setting.clockHz);
    if (setting) cells.get(setting.server)?.push({ position, setting });
    return undefined;
  });
  const simulation = new CellSimulation(settings.length);
  scenario.servers.forEach((server, index) => {
    const members = cells.get(server.id) ?? [];
    predictCell(scenario, server, serverClocksHz[index], members, simulation).forEach((prediction, at) => {
      predictions[members[at].position] = prediction;
    });
  });
  return predictions;
}
