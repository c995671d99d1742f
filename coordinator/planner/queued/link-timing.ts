import {
  type CostContext,
  downlinkBits,
  gainOverNoiseOf,
  measuredLink,
  uplinkBits,
} from '../../../shared/planning/cost.js';
import type { Device, Server } from '../../../shared/planning/scenario.js';

/** A step's time on one link, in the parts that a cell treats differently. A part that the link lacks is 0. */
export interface LinkTiming {
  /** What no other device affects: the round trip, and each direction that has a measured rate. */
  roundTripS: number;
  measuredUpS: number;
  measuredDownS: number;
  /** The radio's uplink on the whole band, at one nat per second and hertz. */
  upNatS: number;
  /** The signal to noise ratio of one watt over the whole band. */
  snrPerW: number;
  /** The radio's downlink on the whole band. */
  downS: number;
}

/** It depends on `layers` only in whether that is 0. */
export function linkTiming(context: CostContext, device: Device, server: Server, layers: number): LinkTiming {
  const { roundTripS = 0, uplinkBitsPerS, downlinkBitsPerS } = measuredLink(context, device, server.id) ?? {};
  const upBits = uplinkBits(context.model, device, layers);
  const downBits = downlinkBits(context.model, device, layers);
  const snrPerW = gainOverNoiseOf(context.noiseDbmPerHz, device.gainsDb[server.id]) / server.bandwidthHz;
  const natS = (bits: number, efficiency = 1): number => (bits * Math.LN2) / (server.bandwidthHz * efficiency);
  return {
    roundTripS,
    measuredUpS: uplinkBitsPerS ? upBits / uplinkBitsPerS : 0,
    measuredDownS: downlinkBitsPerS ? downBits / downlinkBitsPerS : 0,
    upNatS: uplinkBitsPerS ? 0 : natS(upBits, device.uplinkEfficiency),
    snrPerW,
    downS:
      downlinkBitsPerS || !server.txPowerW
        ? 0
        : natS(downBits, device.downlinkEfficiency) / Math.log1p(snrPerW * server.txPowerW),
  };
}
