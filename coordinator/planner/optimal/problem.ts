// A scenario as flat arrays. Here a "device" is an index among the served devices, a "server" an index in
// `scenario.servers`, and a "link" one allowed pair of them. Costs are in multiples of `rates.costUnit`.

import { type UsableClocks, usableClocks } from '../../../shared/planning/clocks.js';
import {
  headLayersOf,
  layerFlops,
  stabilityBound,
  stabilityOf,
  statedStability,
} from '../../../shared/planning/cost.js';
import type { Device } from '../../../shared/planning/scenario.js';
import { cutRange, mayUseServers, type OpenServers, openServers } from '../method/allowed.js';
import type { ScaledScenario } from '../method/decision.js';
import { bestClockHz, flopCost } from '../method/device-clock.js';
import { type Rates, ratesOf } from '../method/scales.js';
import { type ServerCost, serverCostOf } from './server-cost.js';
import { withRoom } from './storage.js';

/** Links per device that the arrays start with room for. They grow if there are more. */
const USUAL_LINKS = 8;

/** Stands in for a server with no usable clock, which has no links. */
const STOPPED: UsableClocks = { levelsHz: undefined, lowHz: 1, highHz: 1 };

export class Problem {
  readonly scenario: ScaledScenario;
  readonly rates: Rates;
  readonly open: OpenServers;
  readonly serverCosts: ServerCost[];
  readonly serverCount: number;
  readonly serverIdlePowerW: Float64Array;
  /** Υ, the model's layers. */
  readonly layers: number;
  deviceCount = 0;

  /** Where each device stands in `scenario.devices`. */
  readonly position: Int32Array;
  readonly clockHz: Float64Array;
  /** θ: what a second of delay costs, static power included. */
  readonly secondCost: Float64Array;
  /** ψ: the FLOPs of one layer in one step. */
  readonly layerFlops: Float64Array;
  /** Υ + H, the layers with the head: the cut at which a server would have no work left. */
  readonly layersWithHead: Float64Array;
  /** What one layer costs on the device, at its best clock. */
  readonly layerCost: Float64Array;
  /** The stability term is this over the number of layers left to the server. */
  readonly stabilityCost: Float64Array;
  /** By cut: the term of every device alike, where `queued` has a curve in place of the bound. */
  readonly curveCosts: Float64Array | undefined;
  /** Branching narrows the cuts, and puts them back. */
  readonly lowCut: Int32Array;
  readonly highCut: Int32Array;

  /** A device's links run from `firstLink[device]` up to `firstLink[device + 1]`. */
  readonly firstLink: Int32Array;
  linkServer: Int32Array;
  linkGainDb: Float64Array;

  constructor(scenario: ScaledScenario, rates: Rates = ratesOf(scenario)) {
    const { devices, servers, model } = scenario;
    const isPaper = scenario.costModel === 'paper';
    this.scenario = scenario;
    this.rates = rates;
    this.open = openServers(servers);
    this.serverCosts = servers.map((each) => serverCostOf(each, usableClocks(each) ?? STOPPED, rates.energy, isPaper));
    this.serverCount = servers.length;
    this.serverIdlePowerW = new Float64Array(servers.map(({ idlePowerW }) => idlePowerW));
    this.layers = model.layers;
    this.layersWithHead = new Float64Array(devices.length);
    this.position = new Int32Array(devices.length);
    this.clockHz = new Float64Array(devices.length);
    this.secondCost = new Float64Array(devices.length);
    this.layerFlops = new Float64Array(devices.length);
    this.layerCost = new Float64Array(devices.length);
    this.stabilityCost = new Float64Array(devices.length);
    this.curveCosts =
      statedStability(scenario) &&
      Float64Array.from({ length: model.layers }, (_, cut) => rates.stability * stabilityOf(scenario, 1, cut));
    this.lowCut = new Int32Array(devices.length);
    this.highCut = new Int32Array(devices.length);
    this.firstLink = new Int32Array(devices.length + 1);
    this.linkServer = new Int32Array(USUAL_LINKS * devices.length);
    this.linkGainDb = new Float64Array(USUAL_LINKS * devices.length);
    for (let position = 0; position < devices.length; position++) this.add(position);
    this.linkServer = this.linkServer.subarray(0, this.firstLink[this.deviceCount]);
  }

  private add(position: number): void {
    const { scenario, rates } = this;
    const spec = scenario.devices[position];
    const clocks = usableClocks(spec);
    if (!clocks || !mayUseServers(spec)) return;
    const { gainsDb } = spec;
    const pinned = spec.pin?.server;
    let link = this.firstLink[this.deviceCount];
    // Nearly every device's gains have a shape of their own, which only `for…in` reads quickly.
    for (const id in gainsDb) {
      const server = this.open.get(id);
      if (server === undefined || (pinned !== undefined && pinned !== id)) continue;
      if (link === this.linkServer.length) {
        this.linkServer = withRoom(this.linkServer, link + 1);
        this.linkGainDb = withRoom(this.linkGainDb, link + 1);
      }
      this.linkServer[link] = server;
      this.linkGainDb[link++] = gainsDb[id];
    }
    if (link === this.firstLink[this.deviceCount]) return;

    const device = this.deviceCount++;
    const secondCost = rates.delay + (scenario.costModel === 'paper' ? 0 : rates.energy * spec.idlePowerW);
    const clockHz = bestClockHz(spec, clocks, secondCost, rates.energy);
    const { low, high } = cutRange(scenario.model, spec);
    this.position[device] = position;
    this.clockHz[device] = clockHz;
    this.secondCost[device] = secondCost;
    this.layerFlops[device] = layerFlops(scenario.model, spec);
    this.layersWithHead[device] = this.layers + headLayersOf(scenario.model, spec);
    this.layerCost[device] = this.layerFlops[device] * flopCost(spec, clockHz, secondCost, rates.energy);
    this.stabilityCost[device] = rates.stability * stabilityBound(scenario, spec.samples, 0) * this.layers;
    this.lowCut[device] = low;
    this.highCut[device] = high;
    this.firstLink[device + 1] = link;
  }

  specOf(device: number): Device {
    return this.scenario.devices[this.position[device]];
  }

  /** The link from a device to a server, or -1. */
  linkTo(device: number, server: number | undefined): number {
    for (let link = this.firstLink[device]; link < this.firstLink[device + 1]; link++)
      if (this.linkServer[link] === server) return link;
    return -1;
  }

  /** Local compute and stability: the part of a device's cost that no server affects. Convex in the cut. */
  ownCost(device: number, cut: number): number {
    return this.layerCost[device] * cut + this.stabilityCost[device] / (this.layers - cut);
  }

  stabilityCostAt(device: number, cut: number): number {
    return this.curveCosts ? this.curveCosts[cut] : this.stabilityCost[device] / (this.layers - cut);
  }

  serverFlops(device: number, cut: number): number {
    return (this.layersWithHead[device] - cut) * this.layerFlops[device];
  }
}
