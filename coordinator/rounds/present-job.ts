// Follows the site's job, and opens its rounds from the store when they are first needed.
import { isTrialJob } from '../../shared/api/trial-job.js';
import { SerialQueue } from '../../shared/async/serial-queue.js';
import { isSameJson } from '../../shared/base/equality.js';
import { InputError, messageOf } from '../../shared/base/errors.js';
import { conflictBetween } from '../../shared/protocol/checkpoint.js';
import { type LoraJob, sharingOf } from '../../shared/protocol/job.js';
import { ROUND_ERRORS } from '../../shared/protocol/round.js';
import { LinkError } from '../../shared/transport/link.js';
import type { Site } from '../site/site.js';
import { DamagedError } from '../store/blobs.js';
import { JobRounds } from './job-rounds.js';
import type { RoundStore, StoredRound } from './store.js';

export class PresentJob {
  private rounds: JobRounds | undefined;
  private isStopped = false;
  private readonly damagedJobs = new Set<string>();
  private readonly queue = new SerialQueue();

  constructor(
    private readonly site: Site,
    private readonly store: RoundStore,
  ) {}

  /** Undefined unless that job is running, and shares layers. */
  roundsOf(id: string): Promise<JobRounds | undefined> {
    return this.queue.run(async () => {
      await this.endIfOver();
      const job = this.job();
      const sharing = job && sharingOf(job);
      if (!sharing || job.id !== id || this.isStopped) return undefined;
      this.rounds ??= new JobRounds(this.site, this.store, job, sharing, await this.resume(job));
      return this.rounds;
    });
  }

  /** Throws a `LinkError` with the cure if the round cannot be read. */
  async stored(job: string): Promise<StoredRound | undefined> {
    try {
      const stored = await this.store.load(job);
      this.damagedJobs.delete(job);
      return stored;
    } catch (error) {
      if (!(error instanceof DamagedError || error instanceof InputError)) throw error;
      const text = `The shared adapter of the job "${job}" is damaged on the coordinator's disk, or is from a later release. Restore a backup, or remove it with \`edgesplit train delete ${job} --rounds\`, and the devices will share again from their checkpoints.`;
      if (!this.damagedJobs.has(job)) this.site.record({ kind: 'damaged', text });
      this.damagedJobs.add(job);
      throw new LinkError(ROUND_ERRORS.refused, text);
    }
  }

  /** Call when the settings change. A trial's job leaves nothing behind. */
  follow(): void {
    this.queue
      .run(async () => {
        await this.endIfOver();
        for (const job of this.store.jobs())
          if (isTrialJob(job) && job !== this.site.settings().job?.id) await this.store.remove(job);
      })
      .catch((error) => this.site.log.warn(`The rounds of a past trial stay for now. ${messageOf(error)}`));
  }

  /** Says whether the job had any round. */
  remove(job: string): Promise<boolean> {
    return this.queue.run(async () => {
      await this.endIfOver();
      if (this.job()?.id === job && !this.damagedJobs.has(job))
        throw new InputError(`The job "${job}" is the fleet's present job. Run \`edgesplit train stop\` first.`);
      this.damagedJobs.delete(job);
      if (this.rounds?.job.id === job) await this.end({ keep: false });
      return this.store.remove(job);
    });
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    await this.queue.run(() => this.end({ keep: false }));
  }

  private job(): LoraJob | undefined {
    const { job } = this.site.settings();
    return job?.workload === 'lora' ? job : undefined;
  }

  private async endIfOver(): Promise<void> {
    const { rounds } = this;
    if (rounds && (rounds.isStale || !isSameJson(rounds.job, this.job()))) await this.end({ keep: !rounds.isStale });
  }

  private async end(how: { keep: boolean }): Promise<void> {
    const { rounds } = this;
    this.rounds = undefined;
    await rounds?.end(how);
  }

  private async resume(job: LoraJob): Promise<StoredRound | undefined> {
    const stored = await this.stored(job.id);
    const conflict = stored && conflictBetween({ ...stored.record, ...stored.record.adapter }, job);
    if (conflict) throw new LinkError(ROUND_ERRORS.refused, conflict);
    return stored;
  }
}
