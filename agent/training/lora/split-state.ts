import { sleep, withSignal } from '../../../shared/async/time.js';
import { messageOf } from '../../../shared/base/errors.js';
import type { CheckpointHeader } from '../../../shared/protocol/checkpoint.js';
import type { LoraJob } from '../../../shared/protocol/job.js';
import type { DeviceTask } from '../../../shared/protocol/messages.js';
import { LinkError, type Packet } from '../../../shared/transport/link.js';
import type { LayerState } from '../adamw.js';
import type { StepSize } from '../data/dataset.js';
import { adapterLayerLength } from '../models/adapter.js';
import type { Model } from '../models/model.js';
import type { BoundaryContext, DeviceContext } from '../workload.js';
import type { StepOutcome } from './device-step.js';
import { checkLayers, type Snapshot, withWeights } from './layers.js';
import { checkedSchema, hasCode, isSilence, LORA_CALLS, LORA_ERRORS, type Position } from './protocol.js';
import { decodeLayers, encodeLayers } from './tensors.js';

/** How long a server gets to show that it lives before the device relies on it, and one that has just gone silent. */
const CHECK_TIMEOUT_S = { usual: 10, afterSilence: 2 };
const CLOSE_TIMEOUT_S = 2;
/** Well within the time for which a server that is stopping holds its layers. */
const WATCH_EVERY_S = 2;

/** A snapshot with what a checkpoint says about it. A rollback takes all of it back together. */
export type DeviceState = Snapshot & Pick<CheckpointHeader, 'shared' | 'losses'>;

interface SessionHandle extends Pick<Position, 'revision' | 'gradientScale'> {
  id: string;
  server: string;
  /** The server is sure to hold every layer from this one on. */
  cut: number;
  /** How the last step or handover ended, if badly. */
  trouble?: 'refused' | 'silent';
}

/**
 * Where a device's adapter is. `held` has the first layers and the session the last, at the same step, and together
 * they cover the model. With no session, `held` has them all. That stays true when any call fails, or when its answer
 * is lost.
 */
export class SplitState {
  /** How often it has gone back to an earlier state. */
  rollbacks = 0;
  private held: DeviceState;
  private revisions = 0;
  private session: SessionHandle | undefined;
  private readonly layerLength: number;

  constructor(
    private readonly job: LoraJob,
    private readonly model: Model,
    private readonly size: StepSize,
    private readonly context: Pick<DeviceContext, 'link' | 'rolledBack'>,
    /** The last state of all layers that the device has seen: where it returns to when a server is lost. */
    private whole: DeviceState,
  ) {
    this.held = whole;
    this.layerLength = adapterLayerLength(model.facts, job.rank);
  }

  get step(): number {
    return this.held.step;
  }

  /** The last round that it took. */
  get round(): number {
    return this.held.shared?.round ?? 0;
  }

  get lastWhole(): DeviceState {
    return this.whole;
  }

  /** Those before the cut, or every layer when there is no session. */
  get ownLayers(): LayerState[] {
    return this.held.layers.slice(0, this.session?.cut);
  }

  /** The device's side of the next step, and the header that names the server's, unless the device runs every layer. */
  sides({ placement }: Pick<DeviceTask, 'placement'>): { own: Snapshot; position?: Position } {
    if (placement === 'local') return { own: this.held };
    if (!this.session) throw new LinkError(LORA_ERRORS.noSession, 'No server holds the last layers.');
    return { own: { step: this.step, layers: this.ownLayers }, position: this.positionIn(this.session) };
  }

  /** Completes a step. The server follows when the next call names the new step. */
  commit({ next, loss, gradientScale }: StepOutcome): void {
    const { losses } = this.held;
    this.hold({ ...this.held, ...next, losses: { ...losses, first: losses?.first ?? loss, last: loss } });
    if (!this.session) return;
    this.session.trouble = undefined;
    this.session.gradientScale = gradientScale;
  }

  noteHeldOutLoss(loss: number): void {
    const { losses } = this.held;
    this.annotate({ losses: { ...losses, heldOutFirst: losses?.heldOutFirst ?? loss, heldOutLast: loss } });
  }

  /** The first `count` layers are no longer the fleet's, so an export must not replace them with a later round's. */
  keepPersonal(count: number): void {
    const { shared } = this.held;
    if (shared && shared.fromLayer < count) this.annotate({ shared: { ...shared, fromLayer: count } });
  }

  /** Has the server, if there is one, give the layers past the cut to the round. */
  async contributeServerLayers(context: BoundaryContext): Promise<void> {
    const { session } = this;
    if (!session) return;
    const header = { ...this.positionIn(session), base: this.round };
    await context.call(session.server, LORA_CALLS.contribute, { header });
  }

  /**
   * For a long wait. It ends with `not-accepted` if the server stops serving this device, as a step would, so that the
   * layers are fetched while they are still there.
   */
  async whileServed<T>(stop: AbortSignal, wait: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { session } = this;
    if (!session) return wait(stop);
    const over = new AbortController();
    const watch = async (signal: AbortSignal): Promise<never> => {
      for (;;) {
        await sleep(WATCH_EVERY_S, signal);
        const packet = { header: this.positionIn(session) };
        // Any other trouble shows when the round is taken.
        const answer = await this.context.link
          .call(session.server, LORA_CALLS.check, packet, { timeoutS: CHECK_TIMEOUT_S.usual, signal })
          .catch(() => undefined);
        if (checkedSchema.safeParse(answer?.header).data?.isAssigned === false)
          throw new LinkError(LORA_ERRORS.notAccepted, `${session.server} no longer serves this device.`);
      }
    };
    return withSignal([stop, over.signal], (signal) =>
      Promise.race([wait(signal), watch(signal)]).finally(() => over.abort()),
    );
  }

  /** Takes a round on both sides, or on neither. `weights` are for the last of the device's own layers. */
  async adopt(
    shared: NonNullable<DeviceState['shared']>,
    weights: Float32Array[],
    context: BoundaryContext,
  ): Promise<void> {
    const { session } = this;
    if (session) {
      const nextRevision = ++this.revisions;
      const header = { ...this.positionIn(session), round: shared.round, nextRevision };
      await context.call(session.server, LORA_CALLS.adopt, { header });
      session.revision = nextRevision;
    }
    this.hold({ ...this.held, shared, layers: withWeights(this.ownLayers, weights) });
  }

  /** Learns from a failed call what has become of the server. */
  noteFailure(error: unknown): void {
    if (!this.session) return;
    if (hasCode(error, LORA_ERRORS.noSession)) void this.leave(messageOf(error));
    else if (hasCode(error, LORA_ERRORS.notAccepted)) this.session.trouble = 'refused';
    else if (isSilence(error)) this.session.trouble = 'silent';
  }

  /** Moves only the layers that change sides. With the old server gone, it goes back to the last whole state. */
  async moveTo(context: BoundaryContext): Promise<void> {
    const { server, layers: cut, placement } = context.task;
    // A server that refuses steps may be about to stop, so the layers are fetched without waiting for a new plan.
    if (this.session?.server === server && this.session.trouble !== 'refused')
      return this.moveCut(this.session, cut, context);
    await this.takeBack(context);
    if (placement !== 'local') await this.open(context);
  }

  /** Ends the session with every layer on the device. It gives up steps only when the server cannot supply them. */
  async takeBack(context: BoundaryContext): Promise<void> {
    let isServerUp = false;
    try {
      await this.gather(context, () => {
        isServerUp = true;
      });
      void this.leave();
    } catch (error) {
      // A transfer that broke off, from a server that had just answered, is worth another try.
      if (context.signal.aborted || !(error instanceof LinkError) || (isServerUp && isSilence(error))) throw error;
      void this.leave(error.message);
    }
  }

  /** Brings a copy of the server's layers to the device, which makes `lastWhole` the present state. */
  async gather(context: BoundaryContext, serverAnswered?: () => void): Promise<void> {
    const { session } = this;
    if (!session || this.whole === this.held) return;
    await this.check(session, context);
    serverAnswered?.();
    await this.collect(session, this.model.facts.layers, context);
    checkLayers(this.held.layers);
    this.whole = this.held;
  }

  /**
   * Ends the session. Steps since the last `gather` are dropped on both sides, to be replayed, and reported with
   * `reason`. A server that does not hear frees the layers later by itself, so nothing need wait for this.
   */
  async leave(reason = 'The server was left before its layers had been collected.'): Promise<void> {
    const { session, step: fromStep } = this;
    this.session = undefined;
    if (this.held !== this.whole) this.rollbacks++;
    this.held = this.whole;
    if (this.step < fromStep) this.context.rolledBack({ fromStep, toStep: this.step, reason });
    if (!session) return;
    await this.context.link
      .call(session.server, LORA_CALLS.close, { header: { session: session.id } }, { timeoutS: CLOSE_TIMEOUT_S })
      .catch(() => undefined);
  }

  private annotate(notes: Omit<DeviceState, keyof Snapshot>): void {
    const isWhole = this.whole === this.held;
    this.held = { ...this.held, ...notes };
    if (isWhole) this.whole = this.held;
  }

  private hold(state: DeviceState): void {
    if (!this.session) {
      checkLayers(state.layers);
      this.whole = state;
    }
    this.held = state;
  }

  private async check(session: SessionHandle, { task, signal: stop }: BoundaryContext): Promise<void> {
    const isSilent = session.trouble === 'silent';
    const timeoutS = isSilent ? CHECK_TIMEOUT_S.afterSilence : CHECK_TIMEOUT_S.usual;
    // A call waits out a broker that is away. A device that is about to train alone has waited once already.
    const error = (): Error => new LinkError('timeout', `${session.server} does not answer.`);
    const limit = isSilent && task.placement === 'local' ? { seconds: timeoutS, error } : undefined;
    const packet = { header: this.positionIn(session) };
    await withSignal(
      [stop],
      (signal) => this.context.link.call(session.server, LORA_CALLS.check, packet, { timeoutS, signal }),
      limit,
    );
  }

  private positionIn({ id, cut, revision, gradientScale }: SessionHandle): Position {
    return { session: id, completed: this.step, cut, revision, gradientScale };
  }

  private async moveCut(session: SessionHandle, cut: number, context: BoundaryContext): Promise<void> {
    if (cut < session.cut) {
      const header = { ...this.positionIn(session), cut, count: session.cut - cut };
      const body = encodeLayers(this.held.layers.slice(cut, session.cut));
      await context.call(session.server, LORA_CALLS.give, { header, body });
    } else await this.collect(session, cut, context);
    session.cut = cut;
  }

  private async collect(session: SessionHandle, upTo: number, context: BoundaryContext): Promise<void> {
    const { layers } = this.held;
    const count = upTo - layers.length;
    if (count <= 0) return;
    const header = { ...this.positionIn(session), cut: layers.length, count };
    const { body } = await context.call(session.server, LORA_CALLS.collect, { header });
    this.held = { ...this.held, layers: [...layers, ...decodeLayers(body, count, this.layerLength)] };
  }

  private async open(context: BoundaryContext): Promise<void> {
    const session = { id: crypto.randomUUID(), server: context.task.server, cut: context.task.layers };
    const packet: Packet = {
      header: { ...this.positionIn(session), job: this.job, fingerprint: this.model.fingerprint, ...this.size },
      body: encodeLayers(this.step === 0 && this.round === 0 ? [] : this.held.layers.slice(session.cut)),
    };
    await context.call(session.server, LORA_CALLS.open, packet);
    this.session = session;
  }
}
