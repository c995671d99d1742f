// A device's part in rounds. It drives them for its server too, since only it knows which state is real.
import { nowS, sleep, withSignal } from '../../../shared/async/time.js';
import { messageOf } from '../../../shared/base/errors.js';
import type { LoraJob, Sharing } from '../../../shared/protocol/job.js';
import type { DeviceTask } from '../../../shared/protocol/messages.js';
import { ROUND_ERRORS } from '../../../shared/protocol/round.js';
import { LinkError } from '../../../shared/transport/link.js';
import { adapterLayerLength } from '../models/adapter.js';
import type { Model } from '../models/model.js';
import type { BoundaryContext, DeviceContext } from '../workload.js';
import { identityOf } from './layers.js';
import { hasCode, hasRoundAfter, LORA_ERRORS } from './protocol.js';
import { RoundCalls } from './round-calls.js';
import type { SplitState } from './split-state.js';

/** How long a coordinator that fails is tried again, where the job's deadline is shorter. No round follows the last. */
const LEAST_PATIENCE_S = { usual: 5, lastStep: 120 };
const RETRY_S = 0.25;
/** Once a round has been given up, the next is tried only if the coordinator answers within this time. */
const SIGN_OF_LIFE_S = 3;
/** A shorter wait is not worth a word in the status. */
const NOTABLE_WAIT_S = 2;

export interface DeviceRoundsParts extends Pick<DeviceContext, 'id' | 'log'> {
  job: LoraJob;
  sharing: Sharing;
  model: Model;
  split: SplitState;
  contributes: boolean;
}

export class DeviceRounds {
  /** Where the device stood when it last dealt with the fleet. A step or a rollback takes it elsewhere. */
  private synced: { step: number; rollbacks: number } | undefined;
  private startedAtS: number | undefined;
  /** Why the last round was given up. */
  private obstacle: string | undefined;

  constructor(private readonly parts: DeviceRoundsParts) {}

  detail(): string | undefined {
    const isWaiting = this.startedAtS !== undefined && nowS() - this.startedAtS > NOTABLE_WAIT_S;
    return this.obstacle ?? (isWaiting ? `Waiting for the round after step ${this.parts.split.step}` : undefined);
  }

  /**
   * Takes part in the round that is due, or catches up with the fleet after a start or a rollback. A server's failure
   * or refusal is thrown, and the next call tries again. Without the coordinator, a device that has begun trains on.
   */
  async sync(context: BoundaryContext): Promise<void> {
    const { job, split, log } = this.parts;
    const { step, rollbacks } = split;
    const isBehind = this.synced?.rollbacks !== rollbacks;
    const hasRound = hasRoundAfter(step, job) && step !== this.synced?.step;
    split.keepPersonal(this.firstSharedLayer(context.task));
    // A newcomer takes every layer from the fleet, even one that will keep them all to itself.
    const fromLayer = step === 0 ? 0 : this.firstSharedLayer(context.task);
    if ((isBehind || hasRound) && fromLayer < this.parts.model.facts.layers)
      try {
        this.startedAtS = nowS();
        if (this.obstacle && step !== job.steps) await this.requireSignOfLife(context);
        await this.persevere(context, (calls) =>
          hasRoundAfter(step, job) ? this.takePart(fromLayer, calls, context) : this.catchUp(fromLayer, calls, context),
        );
        this.obstacle = undefined;
      } catch (error) {
        if (step === 0 || !hasCode(error, LORA_ERRORS.noRound, ROUND_ERRORS.gone)) throw error;
        const obstacle = `It trains without rounds until the coordinator answers. ${messageOf(error)}`;
        if (!this.obstacle) log.warn(obstacle);
        this.obstacle = obstacle;
      } finally {
        this.startedAtS = undefined;
      }
    this.synced = { step, rollbacks };
  }

  /** The model's depth, when it shares none. */
  private firstSharedLayer({ placement, layers: cut }: DeviceTask): number {
    const { sharing, model, contributes } = this.parts;
    if (contributes && sharing.share === 'all') return 0;
    return contributes && placement !== 'local' ? cut : model.facts.layers;
  }

  private async takePart(fromLayer: number, calls: RoundCalls, context: BoundaryContext): Promise<void> {
    const { id: device, job, model, split } = this.parts;
    const progress = { job: job.id, step: split.step, base: split.round };
    // The server's part goes first: if the server is gone, none of the update is counted.
    await split.contributeServerLayers(context);
    const own = split.ownLayers.slice(fromLayer);
    if (own.length > 0) await calls.give({ ...progress, device, adapter: identityOf(job, model), fromLayer }, own);
    const outcome = await split.whileServed(context.signal, (signal) =>
      this.callsUntil(signal, context).wait({ ...progress, fromLayer }),
    );
    if (outcome.status === 'missing') throw new LinkError(LORA_ERRORS.noRound, 'The coordinator lost the update.');
    // Even a round that it has already: steps that were replayed have been counted, and must not join the next update.
    if (outcome.round > 0) await this.take(outcome.round, fromLayer, calls, context);
  }

  private async catchUp(fromLayer: number, calls: RoundCalls, context: BoundaryContext): Promise<void> {
    const { job, split } = this.parts;
    const round = await calls.latest(job.id);
    if (round > split.round) await this.take(round, fromLayer, calls, context);
  }

  private async take(round: number, fromLayer: number, calls: RoundCalls, context: BoundaryContext): Promise<void> {
    const { job, model, split } = this.parts;
    const count = split.ownLayers.length - fromLayer;
    const layerLength = adapterLayerLength(model.facts, job.rank);
    const weights = count > 0 ? await calls.load({ job: job.id, round, fromLayer, count }, layerLength) : [];
    await split.adopt({ round, fromLayer: this.firstSharedLayer(context.task) }, weights, context);
  }

  /** Time counts from the first failure, so neither a slow transfer nor the wait for the others is cut short. */
  private async persevere(context: BoundaryContext, work: (calls: RoundCalls) => Promise<void>): Promise<void> {
    const { job, sharing, split } = this.parts;
    const patienceS = Math.max(sharing.deadlineS, LEAST_PATIENCE_S[split.step === job.steps ? 'lastStep' : 'usual']);
    const calls = this.callsUntil(context.signal, context);
    for (let giveUpAtS = Infinity; ; await sleep(RETRY_S, context.signal))
      try {
        return await work(calls);
      } catch (error) {
        giveUpAtS = Math.min(giveUpAtS, nowS() + patienceS);
        if (!hasCode(error, LORA_ERRORS.noRound, ROUND_ERRORS.gone) || nowS() >= giveUpAtS) throw error;
      }
  }

  /** The limit holds even while the broker is away, which a call would wait out. */
  private async requireSignOfLife(context: BoundaryContext): Promise<void> {
    const limit = { seconds: SIGN_OF_LIFE_S, error: () => new LinkError('timeout', 'The coordinator did not answer.') };
    await withSignal([context.signal], (signal) => this.callsUntil(signal, context).latest(this.parts.job.id), limit);
  }

  private callsUntil(signal: AbortSignal, context: BoundaryContext): RoundCalls {
    return new RoundCalls(this.parts.sharing, (method, packet, options) =>
      context.callCoordinator(method, packet, { ...options, signal }),
    );
  }
}
