// A browser that has joined a site. It keeps an agent running, and starts it anew when its owner's choices change.
import { pause, withSignal } from '../../shared/async/time.js';
import { EdgesplitError, messageOf } from '../../shared/base/errors.js';
import type { Checkpoint } from '../../shared/protocol/checkpoint.js';
import type { Job } from '../../shared/protocol/job.js';
import type { StepRecord } from '../../shared/protocol/measurement.js';
import { DEMO_MODEL } from '../training/models/demo-name.js';
import type { JobView, JoinedView, RestCause, Surroundings, View } from './messages.js';
import { type Profile, type StoredText, store } from './profile.js';
import { Session, type SessionParts } from './session.js';
import { StepHistory } from './step-history.js';
import type { TabTraining } from './training.js';

const RESTART_S = 10;
const CARRIER_NAMES = { websocket: 'WebSocket', fetch: 'HTTP requests, since WebSocket failed' };

/** As the coordinator's events and the dashboard give them. */
const REST_REASONS = {
  paused: 'its owner has paused it',
  busy: 'its owner is using its adapter',
  hidden: 'its page is out of sight',
};

export function jobViewOf(job: Job, fitsWhole: boolean | undefined): JobView {
  const model = job.workload === 'lora' ? job.model : undefined;
  return { model, needsText: model !== undefined && model !== DEMO_MODEL, fitsWhole };
}

export interface MemberParts extends Pick<SessionParts, 'folders' | 'engine'> {
  surroundings(): Surroundings;
}

export class Member {
  private session: Session | undefined;
  private readonly history = new StepHistory();
  private readonly closing = new AbortController();
  private restarting = new AbortController();
  private readonly running: Promise<void>;
  private failure: Extract<View, { reason: string }> | undefined;
  private isBusy = false;

  constructor(
    public profile: Profile,
    private text: StoredText | undefined,
    private readonly parts: MemberParts,
  ) {
    this.running = this.keepRunning();
  }

  view(): View {
    if (this.failure) return this.failure;
    const { session, profile, text } = this;
    const { isOnline = false, job, jobStatus, task, resting } = session?.agent?.owner.status() ?? {};
    const status = jobStatus?.job === job?.id ? jobStatus : undefined;
    const cause = this.restCause();
    const battery: JoinedView['rest'] = resting === undefined ? undefined : { cause: 'battery', reason: resting };
    return {
      phase: 'joined',
      site: profile.membership.site,
      id: profile.membership.id,
      isOnline,
      job: job
        ? {
            ...jobViewOf(job, session?.training.fitsWhole(job)),
            state: status?.state ?? 'preparing',
            detail: status?.detail,
            step: status?.step,
            steps: job.workload === 'lora' ? job.steps : null,
            layers: (job.workload === 'lora' ? status : job)?.model?.layers,
          }
        : null,
      task:
        task?.role === 'device'
          ? { placement: task.placement ?? 'split', server: task.server, layers: task.layers }
          : null,
      rest: cause ? { cause, reason: REST_REASONS[cause] } : battery,
      steps: this.history.of(job?.id),
      text: text && { name: text.name, bytes: text.bytes.length },
      keepsText: profile.keepsText,
      hasAdapter: this.adapterJob() !== undefined,
      engine: session?.hardware.engineName(),
      via: session?.link && CARRIER_NAMES[session.link.via],
      isStorageLasting: this.parts.folders.pieces.isLasting,
    };
  }

  /** Call when the surroundings have changed. */
  applyRest(): void {
    const cause = this.restCause();
    this.session?.agent?.owner.rest(cause && REST_REASONS[cause]);
  }

  async setPaused(isPaused: boolean): Promise<void> {
    const stored = this.change({ isPaused });
    this.applyRest();
    await stored;
  }

  async setKeepsText(keepsText: boolean): Promise<void> {
    const stored = this.change({ keepsText });
    this.restarting.abort();
    await stored;
  }

  async setText(text: StoredText): Promise<void> {
    await store('text', text);
    this.text = text;
    this.restarting.abort();
  }

  /** Training rests meanwhile, so the checkpoint has every step, and the engine is free. */
  async withCheckpoint<T>(
    use: (checkpoint: Checkpoint, training: TabTraining, isEngineOpen: boolean) => Promise<T>,
    signal: AbortSignal,
  ): Promise<T> {
    const { session } = this;
    const owner = session?.agent?.owner;
    const job = this.adapterJob();
    if (!session || !owner?.status().isOnline)
      throw new EdgesplitError('The coordinator keeps your adapter, and cannot be reached. Try again when connected.');
    this.isBusy = true;
    this.applyRest();
    try {
      const checkpoint = job === undefined ? undefined : await owner.checkpointAtRest(job, signal);
      if (!checkpoint) throw new EdgesplitError('No step has been saved, or the operator has deleted the adapter.');
      return await use(checkpoint, session.training, owner.status().jobStatus?.state === 'ready');
    } finally {
      this.isBusy = false;
      this.applyRest();
    }
  }

  /** Resolves when the agent has saved and said goodbye. */
  stop(): Promise<void> {
    this.closing.abort();
    return this.running;
  }

  private restCause(): Exclude<RestCause, 'battery'> | undefined {
    if (this.profile.isPaused) return 'paused';
    if (this.isBusy) return 'busy';
    return this.parts.surroundings().isAboutToSleep ? 'hidden' : undefined;
  }

  /** The present job once it has a step, or else the last one that had. */
  private adapterJob(): string | undefined {
    const { job, jobStatus } = this.session?.agent?.owner.status() ?? {};
    return job?.workload === 'lora' && jobStatus?.step ? jobStatus.job : this.profile.trainedJob;
  }

  private change(choices: Partial<Profile>): Promise<void> {
    this.profile = { ...this.profile, ...choices };
    return store('profile', this.profile);
  }

  private noteStep(record: StepRecord): void {
    this.history.add(record);
    // If this cannot be stored, the adapter can still be downloaded for as long as its job runs.
    if (record.loss !== null && record.job !== this.profile.trainedJob)
      this.change({ trainedJob: record.job }).catch(() => undefined);
  }

  private newSession(): Session {
    const { folders, engine, surroundings } = this.parts;
    return new Session({
      ...this.profile,
      text: this.text,
      engine,
      folders,
      isPaused: () => this.profile.isPaused && !this.isBusy,
      battery: () => surroundings().battery,
      stepRecorded: (record) => this.noteStep(record),
      refused: (error) => {
        this.failure = { phase: 'removed', reason: error.message };
        this.closing.abort();
        // It can save nothing more, so it need not try.
        void this.session?.agent?.crash();
      },
    });
  }

  private async keepRunning(): Promise<void> {
    while (!this.closing.signal.aborted) {
      this.restarting = new AbortController();
      this.failure = undefined;
      await withSignal([this.closing.signal, this.restarting.signal], async (stop) => {
        try {
          this.session = this.newSession();
          await this.session.run(() => this.applyRest(), stop);
        } catch (error) {
          if (!stop.aborted) this.failure = { phase: 'broken', reason: messageOf(error) };
        }
        this.session = undefined;
        await pause(RESTART_S, stop);
      });
    }
  }
}
