// The calls by which a device or a server gives its layers to a round, and fetches the fleet's.
import { messageOf } from '../../../shared/base/errors.js';
import { clamp } from '../../../shared/base/statistics.js';
import { parseInput } from '../../../shared/base/validation.js';
import type { Sharing } from '../../../shared/protocol/job.js';
import {
  latestRoundSchema,
  ROUND_CALLS,
  ROUND_ERRORS,
  type RoundLayers,
  type RoundOutcome,
  type RoundWait,
  roundOutcomeSchema,
  type Update,
  updateWantedSchema,
} from '../../../shared/protocol/round.js';
import { type CallOptions, LinkError, type Packet } from '../../../shared/transport/link.js';
import type { LayerState } from '../adamw.js';
import { hasCode, LORA_ERRORS } from './protocol.js';
import { decodeWeights, encodeWeights } from './tensors.js';

/** Without progress. A coordinator that holds a call says that it does, which is progress. */
const TIMEOUT_S = { small: 3, held: 12, transfer: 30 };
const ANSWER = 'The answer from the coordinator';

export type CallCoordinator = (method: string, packet: Partial<Packet>, options: CallOptions) => Promise<Packet>;

/** Any failure but `refused` and `round-gone` gets the code `no-round`, so that no server is blamed for it. */
export class RoundCalls {
  /** A longer one spares a busy coordinator the probes of a large fleet, but must not outlast a short deadline. */
  private readonly heldTimeoutS: number;

  constructor(
    { deadlineS }: Sharing,
    private readonly callCoordinator: CallCoordinator,
  ) {
    this.heldTimeoutS = clamp(deadlineS, TIMEOUT_S.small, TIMEOUT_S.held);
  }

  async latest(job: string): Promise<number> {
    const { header } = await this.call(ROUND_CALLS.latest, { header: { job } }, TIMEOUT_S.small);
    return parseInput(latestRoundSchema, header, ANSWER).round;
  }

  async give(update: Omit<Update, 'count'>, layers: LayerState[]): Promise<void> {
    const header: Update = { ...update, count: layers.length };
    const offer = await this.call(ROUND_CALLS.offer, { header }, this.heldTimeoutS);
    if (parseInput(updateWantedSchema, offer.header, ANSWER).isWanted)
      await this.call(ROUND_CALLS.update, { header, body: encodeWeights(layers) }, TIMEOUT_S.transfer);
  }

  async wait(header: RoundWait): Promise<RoundOutcome> {
    return parseInput(
      roundOutcomeSchema,
      (await this.call(ROUND_CALLS.wait, { header }, this.heldTimeoutS)).header,
      ANSWER,
    );
  }

  async load(header: RoundLayers, layerLength: number): Promise<Float32Array[]> {
    const { body } = await this.call(ROUND_CALLS.load, { header }, TIMEOUT_S.transfer);
    return decodeWeights(body, header.count, layerLength);
  }

  private call(method: string, packet: Partial<Packet>, timeoutS: number): Promise<Packet> {
    return this.callCoordinator(method, packet, { timeoutS }).catch((error) => {
      if (!(error instanceof LinkError) || hasCode(error, ROUND_ERRORS.refused, ROUND_ERRORS.gone)) throw error;
      throw new LinkError(LORA_ERRORS.noRound, messageOf(error));
    });
  }
}
