// The cost formulas of docs/reference/cost-models.md, as plainly as they can be written. Faster copies are tested against these.
// Powers are written as products, which run several times faster than `**`.

import type { DeviceSetting, Prediction, Totals } from './plan.js';
import type {
  ClockPoint,
  ComputeSpec,
  Device,
  Link,
  ModelShape,
  Scales,
  Scenario,
  Server,
  Weights,
} from './scenario.js';
import { type StatedStability, valueAtCut } from './stability.js';

type StepSize = Pick<Device, 'batch' | 'tokens'>;
export type CostContext = Pick<Scenario, 'costModel' | 'model' | 'lipschitz' | 'stability' | 'noiseDbmPerHz'>;

/** ψ: one layer, forward and backward. */
export function layerFlops({ hidden, layerFlopsPerToken }: ModelShape, { batch, tokens }: StepSize): number {
  const products =
    layerFlopsPerToken === undefined ? 72 * batch * tokens * hidden * hidden : batch * tokens * layerFlopsPerToken;
  return products + 12 * batch * tokens * tokens * hidden;
}

/** H: the output head's work, counted in layers. */
export function headLayersOf(model: ModelShape, size: StepSize): number {
  if (model.headFlopsPerToken === undefined) return model.headLayers;
  return (size.batch * size.tokens * model.headFlopsPerToken) / layerFlops(model, size);
}

/** The work of a device that keeps `layers`. One that keeps them all runs the output head too. */
export function deviceFlops(model: ModelShape, size: StepSize, layers: number): number {
  return (layers < model.layers ? layers : model.layers + headLayersOf(model, size)) * layerFlops(model, size);
}

/** What a device that keeps `layers` leaves to its server, the output head included. */
export function serverFlops(model: ModelShape, size: StepSize, layers: number): number {
  return (model.layers - layers + headLayersOf(model, size)) * layerFlops(model, size);
}

/** s: the activations going up, and equally the gradient coming down. */
export function cutBits({ bytesPerValue, hidden }: ModelShape, { batch, tokens }: StepSize): number {
  return 8 * bytesPerValue * batch * tokens * hidden;
}

/** A token and its label, in 32 bits each. */
const TOKEN_BITS = 64;

/** What a device that keeps `layers` sends in a step. One that keeps none sends its tokens. */
export function uplinkBits(model: ModelShape, size: StepSize, layers: number): number {
  return layers === 0 ? TOKEN_BITS * size.batch * size.tokens : cutBits(model, size);
}

/** What it gets back. One that keeps no layer gets only the loss, which counts as nothing. */
export function downlinkBits(model: ModelShape, size: StepSize, layers: number): number {
  return layers === 0 ? 0 : cutBits(model, size);
}

/** What was measured on a link. Only `queued` reads it. */
export function measuredLink({ costModel }: CostContext, { links }: Device, serverId: string): Link | undefined {
  return costModel === 'queued' && links && Object.hasOwn(links, serverId) ? links[serverId] : undefined;
}

function nearestPoint(table: ClockPoint[], clockHz: number): ClockPoint {
  return table.reduce((best, point) =>
    Math.abs(point.clockHz - clockHz) < Math.abs(best.clockHz - clockHz) ? point : best,
  );
}

export function flopsPerS(unit: ComputeSpec, clockHz: number): number {
  return unit.clockTable ? nearestPoint(unit.clockTable, clockHz).flopsPerS : clockHz * unit.cores * unit.flopsPerCycle;
}

/** What a busy unit draws above its static power. */
export function dynamicPowerW(unit: ComputeSpec, clockHz: number): number {
  return unit.clockTable
    ? Math.max(0, nearestPoint(unit.clockTable, clockHz).powerW - unit.idlePowerW)
    : unit.kappa * clockHz * clockHz * clockHz;
}

export function busyPowerW(unit: ComputeSpec, clockHz: number): number {
  return unit.idlePowerW + dynamicPowerW(unit, clockHz);
}

/** The discrete clocks on offer, ascending, or undefined when any clock in a range will do. The cap is not applied. */
export function clockLevelsOf(unit: ComputeSpec): number[] | undefined {
  return unit.clockTable?.map(({ clockHz }) => clockHz) ?? unit.clockLevelsHz;
}

export function topClockHz(unit: ComputeSpec): number {
  return clockLevelsOf(unit)?.at(-1) ?? unit.maxClockHz ?? 0;
}

export function shannonBitsPerS(bandwidthHz: number, signalToNoise: number): number {
  return (bandwidthHz * Math.log1p(signalToNoise)) / Math.LN2;
}

export const NEPERS_PER_DB = Math.LN10 / 10;
const DBM_OF_A_WATT = 30;

/** g/N₀, in hertz per watt. */
export function gainOverNoiseOf(noiseDbmPerHz: number, gainDb: number): number {
  return Math.exp((gainDb - noiseDbmPerHz + DBM_OF_A_WATT) * NEPERS_PER_DB);
}

export interface LinkRates {
  uplinkBitsPerS: number;
  /** Infinite when the server states no transmit power. */
  downlinkBitsPerS: number;
}

/** The Shannon rates of a device's band, before link efficiency. */
export function linkCapacity(
  noiseDbmPerHz: number,
  device: Device,
  server: Server,
  { bandwidthHz, txPowerW }: DeviceSetting,
): LinkRates {
  const gainOverNoise = gainOverNoiseOf(noiseDbmPerHz, device.gainsDb[server.id]);
  return {
    uplinkBitsPerS: shannonBitsPerS(bandwidthHz, (gainOverNoise * txPowerW) / bandwidthHz),
    downlinkBitsPerS: server.txPowerW
      ? shannonBitsPerS(bandwidthHz, (gainOverNoise * server.txPowerW) / server.bandwidthHz)
      : Infinity,
  };
}

export function stabilityBound({ lipschitz, model }: CostContext, samples: number, layers: number): number {
  return (2 * lipschitz * lipschitz) / (samples * (1 - layers / model.layers));
}

/** What the scenario puts in place of the bound. Only `queued` reads it. */
export function statedStability({ costModel, stability }: CostContext): StatedStability | undefined {
  return costModel === 'queued' && stability !== 'bound' ? stability : undefined;
}

/** S. The bound has no value with every layer kept, so there it is the deepest cut's. */
export function stabilityOf(context: CostContext, samples: number, layers: number): number {
  const stated = statedStability(context);
  if (!stated) return stabilityBound(context, samples, layers < context.model.layers ? layers : layers - 1);
  return stated === 'none' ? 0 : valueAtCut(stated, layers);
}

/** One step of a `local` device. */
export function predictLocalStep(context: CostContext, device: Device, clockHz: number): Prediction {
  const { model } = context;
  const localS = deviceFlops(model, device, model.layers) / flopsPerS(device, clockHz);
  const energyJ = (context.costModel === 'paper' ? dynamicPowerW : busyPowerW)(device, clockHz) * localS;
  return {
    localS,
    uplinkS: 0,
    serverS: 0,
    downlinkS: 0,
    delayS: localS,
    deviceEnergyJ: energyJ,
    serverEnergyJ: 0,
    energyJ,
    stability: stabilityOf(context, device.samples, model.layers),
  };
}

/**
 * One step of a device that has exactly its band and its share of a server. Under `paper` the link's times are given,
 * but `delayS` leaves them out. Under `queued` a step depends on the rest of the cell, so only a plan can predict it;
 * with the whole band and a share of 1, this is the step of a device that is alone.
 */
export function predictStep(
  context: CostContext,
  device: Device,
  server: Server,
  setting: DeviceSetting,
  serverClockHz: number,
): Prediction {
  const { model } = context;
  const link = measuredLink(context, device, server.id);
  const capacity = linkCapacity(context.noiseDbmPerHz, device, server, setting);
  const localS = (setting.layers * layerFlops(model, device)) / flopsPerS(device, setting.clockHz);
  const upBitsPerS = link?.uplinkBitsPerS ?? capacity.uplinkBitsPerS * (device.uplinkEfficiency ?? 1);
  const downBitsPerS = link?.downlinkBitsPerS ?? capacity.downlinkBitsPerS * (device.downlinkEfficiency ?? 1);
  const sendingS = uplinkBits(model, device, setting.layers) / upBitsPerS;
  const uplinkS = sendingS + (link?.roundTripS ?? 0);
  const downlinkS = downlinkBits(model, device, setting.layers) / downBitsPerS;
  const serviceS = serverFlops(model, device, setting.layers) / flopsPerS(server, serverClockHz);
  const serverS = serviceS / setting.serverShare;
  const activeJ = dynamicPowerW(device, setting.clockHz) * localS + setting.txPowerW * sendingS;

  const isPaper = context.costModel === 'paper';
  const delayS = isPaper ? localS + serverS : localS + uplinkS + serverS + downlinkS;
  const deviceEnergyJ = isPaper ? activeJ : activeJ + device.idlePowerW * delayS;
  // The paper clocks each slice at x·F, so its energy is κ(xF)²c = x²·κF³·(c/F).
  const serverPowerW = isPaper
    ? setting.serverShare * setting.serverShare * dynamicPowerW(server, serverClockHz)
    : busyPowerW(server, serverClockHz);
  const serverEnergyJ = serverPowerW * serviceS;
  const stability = stabilityOf(context, device.samples, setting.layers);
  return {
    localS,
    uplinkS,
    serverS,
    downlinkS,
    delayS,
    deviceEnergyJ,
    serverEnergyJ,
    energyJ: deviceEnergyJ + serverEnergyJ,
    stability,
  };
}

export function weightedCost(totals: Totals, weights: Weights, scales: Scales): number {
  return (
    weights.delay * (totals.delayS / scales.delayS) +
    weights.energy * (totals.energyJ / scales.energyJ) +
    weights.stability * (totals.stability / scales.stability)
  );
}
