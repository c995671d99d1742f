import { createHash } from 'node:crypto';
import { isTrialJob } from '../../shared/api/trial-job.js';
import { SerialQueue } from '../../shared/async/serial-queue.js';
import { InputError, messageOf } from '../../shared/base/errors.js';
import { sum } from '../../shared/base/statistics.js';
import { formatCount, formatSi } from '../../shared/base/units.js';
import {
  CHECKPOINT_DAMAGED,
  CHECKPOINT_LIMITS,
  type CheckpointHeader,
  conflictBetween,
  decodeCheckpoint,
  type StoredCheckpoint,
  stateBytesOf,
  storedCheckpointSchema,
} from '../../shared/protocol/checkpoint.js';
import { LinkError } from '../../shared/transport/link.js';
import { decodeMessage } from '../../shared/transport/nats.js';
import { storeName } from '../../shared/transport/subjects.js';
import type { Site } from '../site/site.js';
import { createBucket, DamagedError, deleteBlob, listBlobs, readBlob, writeBlob } from '../store/blobs.js';

export type CheckpointLimits = Record<keyof typeof CHECKPOINT_LIMITS, number>;
type StoreSite = Pick<Site, 'broker' | 'replicas' | 'log' | 'record'> & Partial<Pick<Site, 'settings'>>;

/** Hashed, because two long ids would not fit in a subject. */
const nameOf = (job: string, device: string): string =>
  createHash('sha256')
    .update(JSON.stringify([job, device]))
    .digest('hex');

const damageOf = (job: string, device: string): string =>
  `The checkpoint of ${device} in the job "${job}" is damaged on the coordinator's disk. Restore a backup, or start that device afresh with \`edgesplit train delete ${job} --device ${device}\`.`;

/** The newest checkpoint of each device in each job. One is never dropped to make room for another. */
export class CheckpointStore {
  private readonly byDevice = new Map<string, Map<string, StoredCheckpoint>>();
  private readonly queues = new Map<string, SerialQueue>();
  /** The names of objects whose descriptions are damaged. Whose one is shows only when it is asked for. */
  private readonly unreadable = new Set<string>();
  /** Includes what is being written, so that saves side by side cannot pass the limit together. */
  private siteBytes = 0;

  private constructor(
    private readonly site: StoreSite,
    private readonly limits: CheckpointLimits,
  ) {}

  static async open(site: StoreSite, limits: CheckpointLimits = CHECKPOINT_LIMITS): Promise<CheckpointStore> {
    const store = new CheckpointStore(site, limits);
    await createBucket(site.broker, store.bucket, site.replicas);
    const { blobs, damaged } = await listBlobs(site.broker, store.bucket);
    for (const name of damaged) store.unreadable.add(name);
    if (damaged.length > 0)
      store.announce(
        `The descriptions of ${formatCount(damaged.length, 'checkpoint')} are damaged. Each is named when its device resumes.`,
      );
    for (const { name, description = '' } of blobs)
      try {
        const stored = decodeMessage(Buffer.from(description), storedCheckpointSchema, `The checkpoint ${name}`);
        store.remember(stored);
        store.siteBytes += stateBytesOf(stored);
      } catch (error) {
        site.log.warn(`Leaving an object alone. ${messageOf(error)}`);
      }
    return store;
  }

  list(): StoredCheckpoint[] {
    return [...this.byDevice.values()].flatMap((jobs) => [...jobs.values()]);
  }

  find(job: string, device: string): StoredCheckpoint | undefined {
    return this.byDevice.get(device)?.get(job);
  }

  get unreadableCount(): number {
    return this.unreadable.size;
  }

  /** Known so far. Most damage shows only when a checkpoint is read. */
  isDamaged(job: string, device: string): boolean {
    return this.find(job, device)?.damage !== undefined || this.unreadable.has(nameOf(job, device));
  }

  /** Throws a `LinkError` that names the damage and the cure, if any is known. */
  requireSound(job: string, device: string): void {
    if (this.isDamaged(job, device)) throw new LinkError(CHECKPOINT_DAMAGED, damageOf(job, device));
  }

  /** False when the stored one is as new, or its run is over. Throws a `LinkError` with the code `refused` when it can never be stored. */
  wants(device: string, header: CheckpointHeader): boolean {
    if (this.isSpent(header.job)) return false;
    const stored = this.find(header.job, device);
    if (stored) {
      const isSameSize = stateBytesOf(stored) === stateBytesOf(header);
      const conflict = conflictBetween(stored, isSameSize ? header : { ...header, fingerprint: '' });
      if (conflict) throw new LinkError('refused', conflict);
      return header.step > stored.step || stored.damage !== undefined;
    }
    const { deviceJobs, deviceBytes, siteBytes } = this.limits;
    const own = [...(this.byDevice.get(device)?.values() ?? []), header];
    let limit: string | undefined;
    if (!isTrialJob(header.job) && own.filter(({ job }) => !isTrialJob(job)).length > deviceJobs)
      limit = `${deviceJobs} jobs for one device`;
    else if (sum(own.map(stateBytesOf)) > deviceBytes) limit = `${formatSi(deviceBytes, 'B')} for one device`;
    else if (this.siteBytes + stateBytesOf(header) > siteBytes) limit = `${formatSi(siteBytes, 'B')} for the site`;
    if (limit === undefined) return true;
    throw new LinkError(
      'refused',
      `Checkpoints are at the limit of ${limit}. Export an old job, then remove it with \`edgesplit train delete\`.`,
    );
  }

  async save(device: string, bytes: Uint8Array): Promise<void> {
    const { header } = await decodeCheckpoint(bytes, 'The checkpoint');
    await this.inTurn(device, async () => {
      if (!this.wants(device, header)) return;
      const stored = { ...header, device, savedAtMs: Date.now() };
      const addedBytes = this.find(header.job, device) ? 0 : stateBytesOf(header);
      const meta = { name: nameOf(header.job, device), description: JSON.stringify(stored) };
      this.siteBytes += addedBytes;
      try {
        // The store drops the old object only once the new one is whole.
        await writeBlob(this.site.broker, this.bucket, meta, bytes);
      } catch (error) {
        this.siteBytes -= addedBytes;
        throw error;
      }
      this.unreadable.delete(meta.name);
      this.remember(stored);
    });
  }

  load(job: string, device: string): Promise<Uint8Array | undefined> {
    return this.inTurn(device, async () => {
      const stored = this.find(job, device);
      if (!stored && !this.isDamaged(job, device)) return undefined;
      try {
        this.requireSound(job, device);
        const bytes = await readBlob(this.site.broker, this.bucket, nameOf(job, device));
        await decodeCheckpoint(bytes ?? new Uint8Array(), 'The checkpoint');
        return bytes;
      } catch (error) {
        if (!stored || !(error instanceof DamagedError || error instanceof InputError)) throw error;
        stored.damage = damageOf(job, device);
        this.announce(stored.damage, device);
        throw new LinkError(CHECKPOINT_DAMAGED, stored.damage);
      }
    });
  }

  remove(job: string, device: string): Promise<void> {
    return this.inTurn(device, async () => {
      const stored = this.find(job, device);
      if (!stored && !this.isDamaged(job, device)) return;
      await deleteBlob(this.site.broker, this.bucket, nameOf(job, device));
      this.unreadable.delete(nameOf(job, device));
      this.byDevice.get(device)?.delete(job);
      if (stored) this.siteBytes -= stateBytesOf(stored);
    });
  }

  /** Drops what the runs of trials have left. Saves that are under way finish first. */
  async removeSpent(): Promise<void> {
    for (const device of [...this.queues.keys()]) await this.inTurn(device, async () => undefined);
    for (const { job, device } of this.list()) if (this.isSpent(job)) await this.remove(job, device);
  }

  private isSpent(job: string): boolean {
    return isTrialJob(job) && job !== this.site.settings?.().job?.id;
  }

  private get bucket(): string {
    return storeName(this.site.broker.site, 'checkpoints');
  }

  private announce(text: string, agent?: string): void {
    this.site.record({ kind: 'damaged', text, agent });
  }

  private remember(stored: StoredCheckpoint): void {
    const jobs = this.byDevice.get(stored.device) ?? new Map<string, StoredCheckpoint>();
    this.byDevice.set(stored.device, jobs.set(stored.job, stored));
  }

  /** One at a time for each device: a write purges the old chunks, which a read would take for damage. */
  private inTurn<T>(device: string, work: () => Promise<T>): Promise<T> {
    const queue = this.queues.get(device) ?? new SerialQueue();
    this.queues.set(device, queue);
    return queue.run(work);
  }
}
