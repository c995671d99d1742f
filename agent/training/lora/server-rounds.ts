// A server's part in rounds. Its layers go straight to and from the coordinator, and never over a device's link.
import { SerialQueue } from '../../../shared/async/serial-queue.js';
import { InputError } from '../../../shared/base/errors.js';
import { parseInput } from '../../../shared/base/validation.js';
import type { LoraJob, Sharing } from '../../../shared/protocol/job.js';
import type { IncomingCall, Link } from '../../../shared/transport/link.js';
import { COORDINATOR } from '../../../shared/transport/subjects.js';
import { adapterLayerLength } from '../models/adapter.js';
import type { Model } from '../models/model.js';
import { identityOf, withWeights } from './layers.js';
import { adoptSchema, contributeSchema, hasRoundAfter } from './protocol.js';
import { RoundCalls } from './round-calls.js';
import type { ServerSession } from './server-session.js';

/** The coordinator refuses a peer that has more than eight calls open. */
const UPLOADS_AT_ONCE = 4;

export class ServerRounds {
  private readonly uploads = Array.from({ length: UPLOADS_AT_ONCE }, () => new SerialQueue());
  /** One download serves every device. */
  private fetched: { round: number; weights: Promise<Float32Array[]> } | undefined;

  constructor(
    private readonly job: LoraJob,
    private readonly sharing: Sharing,
    private readonly model: Model,
    private readonly link: Pick<Link, 'call'>,
    private readonly closing: AbortSignal,
  ) {}

  async contribute({ from: device, header, signal }: IncomingCall, session: ServerSession): Promise<void> {
    const { job, model } = this;
    const { base, ...position } = parseInput(contributeSchema, header, 'The call');
    const { step, layers } = session.at(position);
    if (!hasRoundAfter(step, job)) throw new InputError(`No round follows step ${step}.`);
    const update = { job: job.id, device, step, base, adapter: identityOf(job, model), fromLayer: position.cut };
    const shortest = this.uploads.reduce((best, queue) => (queue.length < best.length ? queue : best));
    await shortest.run(() => this.callsUntil(signal).give(update, layers));
  }

  async adopt({ header }: IncomingCall, session: ServerSession): Promise<void> {
    const { round, nextRevision, ...position } = parseInput(adoptSchema, header, 'The call');
    const { step, layers } = session.at(position);
    const weights = (await this.weightsOf(round)).slice(position.cut);
    session.proposeRound(position, nextRevision, { step, layers: withWeights(layers, weights) });
  }

  private weightsOf(round: number): Promise<Float32Array[]> {
    if (this.fetched?.round === round) return this.fetched.weights;
    const { job, model } = this;
    const wanted = { job: job.id, round, fromLayer: 0, count: model.facts.layers };
    const weights = this.callsUntil(this.closing).load(wanted, adapterLayerLength(model.facts, job.rank));
    this.fetched = { round, weights };
    weights.catch(() => {
      if (this.fetched?.weights === weights) this.fetched = undefined;
    });
    return weights;
  }

  private callsUntil(signal: AbortSignal): RoundCalls {
    return new RoundCalls(this.sharing, (method, packet, options) =>
      this.link.call(COORDINATOR, method, packet, { ...options, signal }),
    );
  }
}
