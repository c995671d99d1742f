import type { TrialStatus } from '../../shared/api/trial.js';
import { sleep } from '../../shared/async/time.js';
import { EdgesplitError, InputError, messageOf } from '../../shared/base/errors.js';
import type { EmulatedFleet, Site } from '../site/site.js';
import { BorrowedSettings, returnSettings } from './borrowed-settings.js';
import { runOrder } from './order.js';
import type { Progress, Setup } from './records.js';
import { performRun } from './run.js';
import type { RunContext } from './run-start.js';
import { emptyScene, Script } from './script.js';
import { checkConditions } from './setup.js';
import { Stage } from './stage.js';
import type { TrialStore } from './store.js';
import { awaitAgents, isReady } from './waiting.js';

/** A broker that restarts fails a few requests. The repetition is then tried again. */
const MOST_ATTEMPTS = 5;
const RETRY_S = 3;

class NoStepsError extends EdgesplitError {}

type Ending = Pick<TrialStatus, 'state' | 'detail'>;

/** Runs one trial from where it stands to its end. */
export class Runner {
  /** Never rejects. By then the fleet and its settings are as they were, if they can be. */
  readonly ended: Promise<void>;
  private readonly ending = new AbortController();
  private outcome?: Ending;

  constructor(
    private readonly site: Site,
    private readonly fleet: EmulatedFleet | undefined,
    private readonly store: TrialStore,
    private readonly setup: Setup,
    public progress: Progress,
    private readonly isResuming: boolean,
  ) {
    this.ended = this.conduct().catch((error) => site.log.warn(`Trial ${progress.id}: ${messageOf(error)}`));
  }

  stop(detail: string): Promise<void> {
    return this.end({ state: 'stopped', detail });
  }

  /** Leaves the trial marked as running, for the next coordinator that leads. */
  handOver(): Promise<void> {
    return this.end({ state: 'running', detail: 'Waiting for a coordinator' });
  }

  private end(outcome: Ending): Promise<void> {
    this.outcome ??= outcome;
    this.ending.abort();
    return this.ended;
  }

  private async conduct(): Promise<void> {
    const { site, store, progress } = this;
    let settings: BorrowedSettings | undefined;
    let stage: Stage | undefined;
    site.record({ kind: 'trial', text: `Trial ${progress.id} ${this.isResuming ? 'resumed' : 'started'}` });
    try {
      await returnSettings(site, store);
      if (this.isResuming) await this.awaitFleet();
      checkConditions(this.setup, site.settings());
      const setsCostModel = this.setup.definition.arms.some(({ costModel }) => costModel);
      settings = new BorrowedSettings(site, store, { trial: progress.id, setsCostModel }, () => {
        void this.stop('The settings were changed during a run');
      });
      stage = new Stage(this.fleet, settings);
      await settings.borrow();
      await this.runAll(settings, stage);
      this.outcome = { state: 'finished', detail: '' };
    } catch (error) {
      this.outcome ??= { state: 'failed', detail: messageOf(error) };
    }

    const { state, detail } = this.outcome;
    const complain = (error: unknown): void =>
      site.log.warn(`Trial ${progress.id} left a change behind: ${messageOf(error)}`);
    stage?.showGains(emptyScene());
    await stage?.showAgents(emptyScene()).catch(complain);
    await settings?.giveBack().catch(complain);
    // A coordinator that has lost the lead must not write over its successor.
    if (state === 'running') return;
    await this.save({ state, detail });
    site.record({ kind: 'trial', text: `Trial ${progress.id} ${state}${detail && `: ${detail}`}` });
  }

  private async awaitFleet(): Promise<void> {
    const { site, setup } = this;
    const sinceMs = Date.now();
    this.progress = { ...this.progress, detail: 'waiting for the fleet' };
    await awaitAgents(
      { site, signal: this.ending.signal },
      setup.members.map(({ id }) => id),
      (agent) => isReady(agent) && (agent?.lastSeenAtMs ?? 0) > sinceMs,
    );
  }

  private async save(change: Partial<Progress>): Promise<void> {
    const progress = { ...this.progress, ...change };
    await this.store.saveProgress(progress);
    this.progress = progress;
  }

  /** Runs are compared within a repetition, which is fair only if they ran back to back. */
  private async rewind(): Promise<void> {
    const { finishedRuns, interruptions } = this.progress;
    const arms = this.setup.definition.arms.length;
    const repeatedRuns = finishedRuns % arms;
    const interruption = { atMs: Date.now(), repetition: Math.floor(finishedRuns / arms) + 1, repeatedRuns };
    await this.save({ finishedRuns: finishedRuns - repeatedRuns, interruptions: [...interruptions, interruption] });
  }

  private async runAll(settings: BorrowedSettings, stage: Stage): Promise<void> {
    const { site, setup, store } = this;
    const { signal } = this.ending;
    const context: RunContext = {
      site,
      setup,
      trial: this.progress.id,
      script: new Script(setup.definition, setup.drainsInPlaceOfFailures),
      stage,
      settings,
      signal,
      saveSteps: (run, steps) => store.saveSteps(this.progress.id, run, steps),
    };
    for (let attempt = 1, mustRewind = this.isResuming; this.progress.finishedRuns < this.progress.totalRuns; ) {
      try {
        if (mustRewind) await this.rewind();
        await this.runRepetition(context);
        attempt = 1;
        mustRewind = false;
      } catch (error) {
        if (signal.aborted || error instanceof InputError || error instanceof NoStepsError || attempt === MOST_ATTEMPTS)
          throw error;
        site.log.warn(`Trial ${this.progress.id}: ${messageOf(error)}. Starting the repetition again.`);
        attempt++;
        mustRewind = true;
        do await sleep(RETRY_S, signal);
        while (!site.broker.connected);
      }
    }
  }

  private async runRepetition(context: RunContext): Promise<void> {
    const { arms, repetitions, seed } = this.setup.definition;
    const repetition = this.progress.finishedRuns / arms.length + 1;
    let steps = 0;
    for (const index of runOrder(arms.length, repetitions, seed)[repetition - 1]) {
      const run = this.progress.finishedRuns + 1;
      this.progress = { ...this.progress, detail: `repetition ${repetition} of ${repetitions}: ${arms[index].name}` };
      const result = await performRun(context, { arm: arms[index], repetition, run });
      context.signal.throwIfAborted();
      for (const device of result.devices) steps += device.steps;
      if (steps === 0 && run % arms.length === 0)
        throw new NoStepsError(
          `No device completed a step in repetition ${repetition}. ${this.site.fleet().waitingFor ?? 'Check that the job is still running, and that lengthS is longer than a step.'}`,
        );
      await this.store.saveRun(this.progress.id, result);
      await this.save({ finishedRuns: run });
    }
  }
}
