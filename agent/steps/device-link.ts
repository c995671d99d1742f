// A device's calls over its radio: at its reserved rate, at the link's own speed, or through an emulated cell's air.
import { z } from 'zod';
import { sleep } from '../../shared/async/time.js';
import type { Link as StatedLink } from '../../shared/planning/scenario.js';
import type { DeviceTask } from '../../shared/protocol/messages.js';
import { type AirClaim, type AirTimes, airTimesSchema } from '../../shared/protocol/step-answer.js';
import type { Answer, CallOptions, Link, Packet } from '../../shared/transport/link.js';
import { COORDINATOR } from '../../shared/transport/subjects.js';
import { ratesOver } from '../hardware/emulator/cell.js';
import type { Hardware, Pacing } from '../hardware/hardware.js';

/** A call fails after this long without progress. */
const STALL_S = 15;
/** A released server cannot say that it is still working, so it gets this multiple of the predicted time. */
const PREDICTION_SLACK = 3;
/**
 * A server plays a transfer at the gain that it began with. Below this fraction of the planned rate, the device paces
 * the bytes itself, so that the transfer can stall, or speed up again, with its link.
 */
const COLLAPSED_RATE = 1 / 20;

const playedSchema = z.object({ air: airTimesSchema });

export interface TimedAnswer extends Answer {
  /** The mean band that each transfer had, on an emulated radio that shares one. */
  bands?: { uplinkBandHz: number; downlinkBandHz: number };
}

export class DeviceLink {
  private lastBands: TimedAnswer['bands'];

  constructor(
    private readonly link: Pick<Link, 'call'>,
    private readonly hardware: Hardware,
    private readonly stated: ReadonlyMap<string, StatedLink>,
  ) {}

  /** For what bypasses the server, such as a checkpoint. In a shared band it gets what the last step got. */
  pacing(): Pacing {
    const claim = this.hardware.airClaim?.();
    if (!claim || !this.lastBands) return this.hardware.pacing();
    return ratesOver(claim, this.lastBands.uplinkBandHz, this.lastBands.downlinkBandHz);
  }

  async call(
    to: string,
    method: string,
    packet: Partial<Packet>,
    { task, signal }: { task: DeviceTask; signal: AbortSignal },
  ): Promise<TimedAnswer> {
    const options = { signal, timeoutS: STALL_S, expectedS: PREDICTION_SLACK * task.predicted.delayS };
    const paced = this.paced(options);
    const claim = this.hardware.airClaim?.();
    if (!claim) return this.link.call(to, method, packet, paced);

    // An emulated link with a stated rate is a wire in that direction, and takes none of the band.
    const { roundTripS = 0, uplinkBitsPerS, downlinkBitsPerS } = this.stated.get(to) ?? {};
    const inBand = {
      ...claim,
      ...(uplinkBitsPerS && { signalHz: null }),
      ...(downlinkBitsPerS && { downlinkBitsPerHz: null }),
    };
    const bestBitsPerS = ratesOver(inBand, claim.wholeHz, claim.wholeHz).uplinkBitsPerS ?? Infinity;
    await sleep(roundTripS, signal);
    const answer =
      bestBitsPerS < COLLAPSED_RATE * task.uplinkBitsPerS
        ? await this.link.call(to, method, packet, paced)
        : await this.callThroughAir(to, method, packet, inBand, { ...options, uplinkBitsPerS, downlinkBitsPerS });
    return { ...answer, uplinkS: answer.uplinkS + roundTripS };
  }

  callCoordinator(method: string, packet: Partial<Packet>, options: CallOptions): Promise<Answer> {
    return this.link.call(COORDINATOR, method, packet, this.paced(options));
  }

  private paced(options: CallOptions): CallOptions {
    return {
      ...options,
      uplinkBitsPerS: () => this.pacing().uplinkBitsPerS,
      downlinkBitsPerS: () => this.pacing().downlinkBitsPerS,
    };
  }

  private async callThroughAir(
    to: string,
    method: string,
    { header, body }: Partial<Packet>,
    claim: AirClaim,
    options: CallOptions,
  ): Promise<TimedAnswer> {
    const answer = await this.link.call(
      to,
      method,
      { header: Object.assign({}, header, { air: claim }), body },
      options,
    );
    const played = playedSchema.safeParse(answer.header).data?.air;
    const { uplink, downlink } = played ?? timesOnClaimAlone(claim, body?.length ?? 0, answer.body.length);
    const airS = uplink.seconds + downlink.seconds;
    // A released server plays no band.
    if (!played) await sleep(airS, options.signal);
    this.lastBands = { uplinkBandHz: uplink.bandHz, downlinkBandHz: downlink.bandHz };
    return {
      ...answer,
      uplinkS: answer.uplinkS + uplink.seconds,
      heldS: played ? Math.max(0, answer.heldS - airS) : answer.heldS,
      downlinkS: answer.downlinkS + downlink.seconds,
      bands: this.lastBands,
    };
  }
}

function timesOnClaimAlone(claim: AirClaim, sentBytes: number, receivedBytes: number): AirTimes {
  const { claimHz: bandHz } = claim;
  const { uplinkBitsPerS, downlinkBitsPerS } = ratesOver(claim, bandHz, bandHz);
  return {
    uplink: { seconds: (8 * sentBytes) / (uplinkBitsPerS ?? Infinity), bandHz },
    downlink: { seconds: (8 * receivedBytes) / (downlinkBitsPerS ?? Infinity), bandHz },
  };
}
