import { EdgesplitError, messageOf } from '../../../shared/base/errors.js';
import { type LoraJob, sharingOf } from '../../../shared/protocol/job.js';
import type { DeviceTask, JobStatus } from '../../../shared/protocol/messages.js';
import { ROUND_ERRORS } from '../../../shared/protocol/round.js';
import type { Processor } from '../../hardware/hardware.js';
import type { OpenTokenRun } from '../data/token-run.js';
import { DivergedError, type Engine } from '../engine.js';
import type { Model } from '../models/model.js';
import type { TrainingSettings } from '../settings.js';
import type { BoundaryContext, DeviceContext, DeviceWorkload, StepContext, StepResult } from '../workload.js';
import { batchesOf, trainedBatches } from './device-batches.js';
import { type LoadedData, loadData, loadEngine } from './device-load.js';
import { DeviceRounds } from './device-rounds.js';
import { checkpointOf, dataOf, resumeFrom } from './device-setup.js';
import { type DeviceSide, evaluate, takeStep } from './device-step.js';
import { Preparation } from './preparation.js';
import { hasCode, isEvaluatedAfter, isSilence, LORA_ERRORS } from './protocol.js';
import { SplitState } from './split-state.js';

interface Training extends Omit<LoadedData, 'warnings'> {
  model: Model;
  /** Absent on a device that only sends tokens. */
  engine: Engine | undefined;
  split: SplitState;
  /** Absent when the job shares nothing. */
  rounds: DeviceRounds | undefined;
}

const isDivergence = (error: unknown): boolean =>
  error instanceof DivergedError || hasCode(error, LORA_ERRORS.diverged);

/** Owns its adapter: it counts the steps, tells the server which state is real, and makes every checkpoint. */
export class LoraDevice implements DeviceWorkload {
  private readonly preparation: Preparation;
  private tokens: OpenTokenRun | undefined;
  /** Present while steps can be taken. */
  private training: Training | undefined;
  private known: ReturnType<DeviceWorkload['facts']> = {};
  private savedStep: number | undefined;
  private losses: JobStatus['losses'];
  private warnings: string[] = [];

  constructor(
    private readonly job: LoraJob,
    private readonly settings: TrainingSettings,
    private readonly context: DeviceContext,
  ) {
    this.preparation = new Preparation(job, settings, context);
    void this.preparation.run(() => this.load());
  }

  status(): Omit<JobStatus, 'job'> {
    const status = this.preparation.status();
    const { job, training, losses } = this;
    const news = this.context.outbox.obstacle(job.id) ?? training?.rounds?.detail() ?? status.detail;
    const detail = status.state === 'failed' ? status.detail : [news ?? [], this.warnings].flat().join(' ');
    return {
      ...status,
      detail: detail || undefined,
      ...(status.state === 'ready' && news && { busyWith: news }),
      step: training?.split.step ?? this.savedStep,
      losses,
      ...(sharingOf(job) && !this.settings.contribute && { contributes: false }),
    };
  }

  facts(): ReturnType<DeviceWorkload['facts']> {
    return this.known;
  }

  processor(): Processor | undefined {
    return this.preparation.processor();
  }

  prepare(context: BoundaryContext): Promise<void> {
    return this.attempt(async (training) => {
      const { split, rounds } = training;
      const { layers, placement = 'split' } = context.task;
      const { maxLayers = 0 } = this.known;
      if (placement === 'split' && layers > maxLayers)
        throw new EdgesplitError(`The plan cuts at ${layers} layers, but this device holds at most ${maxLayers}.`);
      // The last step was taken, but not saved.
      if (this.isLast(split.step)) {
        await split.takeBack(context);
        if (this.isLast(split.step)) await rounds?.sync(context);
        await this.save(training, context);
      }
      if (!this.training) return;
      const isLocal = placement === 'local';
      await training.engine?.hold(
        { layers: isLocal ? training.model.facts.layers : layers, head: isLocal },
        context.signal,
      );
      this.preparation.note(undefined);
      await split.moveTo(context);
      await rounds?.sync(context);
    });
  }

  step(context: StepContext): Promise<StepResult> {
    return this.attempt(async (training) => {
      const { dataset, split } = training;
      const batches = batchesOf(split.step + 1, dataset, this.job);
      const outcome = await takeStep(this.sideOf(training, context.task), batches, context);
      split.commit(outcome);
      return { step: split.step, loss: outcome.loss };
    });
  }

  settle(context: BoundaryContext, evaluated: (loss: number) => void): Promise<void> {
    return this.attempt(async (training) => {
      const { step } = training.split;
      let isRoundOpen = false;
      await training.rounds?.sync(context).catch((error) => {
        // The layers move first, and `prepare` then goes on with the round.
        if (!hasCode(error, LORA_ERRORS.notAccepted)) throw error;
        training.split.noteFailure(error);
        isRoundOpen = true;
      });
      let unevaluated: unknown;
      if (isEvaluatedAfter(step, this.job))
        try {
          await this.evaluate(training, context, evaluated);
        } catch (error) {
          if (isDivergence(error) || context.signal.aborted) throw error;
          // The checkpoint matters more, so it comes first.
          unevaluated = error;
        }
      const periodOf = (each: number): number => Math.floor(each / this.job.checkpointEverySteps);
      if (!isRoundOpen && (this.isLast(step) || periodOf(step) > periodOf(this.savedStep ?? 0))) {
        await training.split.gather(context);
        await this.save(training, context);
      }
      if (unevaluated) throw new EdgesplitError(`There was no evaluation. ${messageOf(unevaluated)}`);
    });
  }

  /** If the layers cannot be collected, the session stays: nothing is lost as long as the job may go on. */
  async suspend(context: BoundaryContext): Promise<void> {
    if (!this.training) return;
    await this.attempt(async (training) => {
      const { split } = training;
      try {
        await split.gather(context).catch((error) => {
          if (!isSilence(error) || context.signal.aborted) throw error;
          split.noteFailure(error);
          return split.gather(context);
        });
        await split.leave();
      } finally {
        // Even with the server gone, a handover may have left a whole state that is newer than the checkpoint.
        await this.save(training, context);
      }
    });
  }

  async close(): Promise<void> {
    void this.training?.split.leave('The job ended before the last layers could be collected from the server.');
    this.tokens?.close();
    await this.preparation.close();
  }

  private sideOf({ model, engine, size, split }: Training, task: DeviceTask): DeviceSide {
    const loaded = (): Engine => {
      if (!engine) throw new EdgesplitError('This device runs no layer. Add split or local to its placements.');
      return engine;
    };
    return { job: this.job, facts: model.facts, size, engine: loaded, ...split.sides(task) };
  }

  private isLast(step: number): boolean {
    return step >= (this.job.steps ?? Infinity);
  }

  private async load(): Promise<void> {
    const { job, settings, context, preparation } = this;
    const data = dataOf(job, settings, context.id);
    const model = await preparation.openModel();
    preparation.begin('Asking the coordinator for a checkpoint');
    const { signal, progress } = preparation.fetching();
    const start = resumeFrom(await context.outbox.restore(job.id, preparation.signal, progress), job, model);
    this.savedStep = start.step;
    if (this.isLast(start.step)) return this.finish();

    preparation.begin('Reading the data');
    this.tokens?.close();
    this.tokens = await context.platform.openTokens(model, data, { signal, progress });
    // `close` came too early to see them.
    if (preparation.signal.aborted) return this.tokens.close();
    const parts = { job, settings, context, preparation, model };
    const { dataset, size, warnings } = loadData(parts, this.tokens);
    const { engine, placements, maxLayers } = await loadEngine(parts, size);
    this.warnings = warnings;
    this.known = {
      // A plan counts the rows of a step.
      batch: size.batch * (job.accumulation ?? 1),
      tokens: size.tokens,
      maxLayers,
      placements: context.stated.placements && placements,
      samples: context.stated.samples ?? dataset.samples,
    };
    const { id, log } = context;
    const split = new SplitState(job, model, size, context, start);
    const sharing = sharingOf(job);
    const rounds =
      sharing && new DeviceRounds({ id, log, job, sharing, model, split, contributes: settings.contribute });
    this.training = { model, engine, dataset, size, split, rounds };
    if (start.step > 0) log.info(`Resuming the job ${job.id} after step ${start.step}`);
    if (sharing?.share === 'all' && settings.contribute)
      log.info('Other devices get what this one learns, averaged with the rest. --no-contribute keeps it out.');
    preparation.report('ready');
  }

  private async evaluate(
    training: Training,
    context: BoundaryContext,
    evaluated: (loss: number) => void,
  ): Promise<void> {
    const { dataset, split } = training;
    const side = this.sideOf(training, context.task);
    const batches = dataset.heldOutBatches(this.settings.evaluationBatches);
    const heldOut = await evaluate(side, batches, context);
    if (heldOut === null) return;
    evaluated(heldOut);
    split.noteHeldOutLoss(heldOut);
    const trained = await evaluate(side, trainedBatches(split.step, batches.length, training, this.job), context);
    if (trained !== null) this.losses = { step: split.step, training: trained, heldOut };
  }

  /** Runs one part of the loop, and acts on the failures that a plain retry would only repeat. */
  private async attempt<T>(work: (training: Training) => Promise<T>): Promise<T> {
    const { training } = this;
    if (!training) throw new EdgesplitError(`The job is ${this.status().state} on this device.`);
    try {
      return await work(training);
    } catch (error) {
      training.split.noteFailure(error);
      if (isDivergence(error) || hasCode(error, ROUND_ERRORS.refused)) {
        const kept = this.savedStep ? `The checkpoint of step ${this.savedStep} is kept.` : 'It has no checkpoint yet.';
        const failure = new EdgesplitError(`${messageOf(error)} It stopped after step ${training.split.step}. ${kept}`);
        this.training = undefined;
        void training.split.leave(messageOf(error));
        await this.preparation.fail(failure);
      }
      throw error;
    }
  }

  private async save(training: Training, context: BoundaryContext): Promise<void> {
    const { split } = training;
    const whole = split.lastWhole;
    if (whole.step === this.savedStep) return;
    await this.context.outbox.save(checkpointOf(whole, this.job, training), context.signal);
    this.savedStep = whole.step;
    if (!this.isLast(whole.step)) return;
    void split.leave();
    void this.finish();
  }

  /** `finished` promises that the last checkpoint can be exported. */
  private async finish(): Promise<void> {
    this.training = undefined;
    this.preparation.report('preparing', 'Storing the last checkpoint');
    const stored = this.context.outbox
      .stored(this.job.id, this.preparation.signal)
      .then(() => this.preparation.report('finished'));
    await Promise.all([stored, this.preparation.releaseEngine()]);
  }
}
