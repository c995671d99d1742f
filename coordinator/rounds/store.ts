// Each job's latest round, as one object: the record's length in 4 bytes, the record as JSON, and then the weights.
import { type RoundRecord, type RoundSummary, roundRecordSchema, roundSummarySchema } from '../../shared/api/rounds.js';
import { SerialQueue } from '../../shared/async/serial-queue.js';
import { concatBytes } from '../../shared/base/bytes.js';
import { messageOf } from '../../shared/base/errors.js';
import { parseInput } from '../../shared/base/validation.js';
import { storeName } from '../../shared/transport/subjects.js';
import type { Site } from '../site/site.js';
import { createBucket, deleteBlob, listBlobs, readBlob, writeBlob } from '../store/blobs.js';
import { FleetAdapter, layerBytesOf } from './fleet-adapter.js';

const LENGTH_BYTES = 4;

export interface StoredRound {
  record: RoundRecord;
  adapter: FleetAdapter;
}

type StoreSite = Pick<Site, 'broker' | 'replicas' | 'log'>;

const summaryIn = (description: string): RoundSummary =>
  parseInput(roundSummarySchema, JSON.parse(description), 'A stored round');

function encode({ record, adapter }: StoredRound): Uint8Array {
  const json = Buffer.from(JSON.stringify(record));
  const length = Buffer.alloc(LENGTH_BYTES);
  length.writeUInt32LE(json.length);
  return concatBytes([length, json, adapter.bytes]);
}

function decode(bytes: Uint8Array): StoredRound {
  const weightsAt = LENGTH_BYTES + new DataView(bytes.buffer, bytes.byteOffset).getUint32(0, true);
  const json = new TextDecoder().decode(bytes.subarray(LENGTH_BYTES, weightsAt));
  const record = parseInput(roundRecordSchema, JSON.parse(json), 'A stored round');
  return { record, adapter: new FleetAdapter(new Uint8Array(bytes.subarray(weightsAt)), layerBytesOf(record.adapter)) };
}

export class RoundStore {
  /** By job. Undefined where the description cannot be read. */
  private readonly summaries = new Map<string, RoundSummary | undefined>();
  /** A write purges the old chunks, which a read would take for damage. */
  private readonly queue = new SerialQueue();
  private readonly bucket: string;

  private constructor(private readonly site: StoreSite) {
    this.bucket = storeName(site.broker.site, 'rounds');
  }

  static async open(site: StoreSite): Promise<RoundStore> {
    const store = new RoundStore(site);
    const { blobs, damaged } = await listBlobs(site.broker, store.bucket);
    for (const job of damaged) store.summaries.set(job, undefined);
    for (const { name, description = '' } of blobs)
      try {
        store.summaries.set(name, summaryIn(description));
      } catch (error) {
        store.summaries.set(name, undefined);
        site.log.warn(`Leaving the rounds of ${name} alone. ${messageOf(error)}`);
      }
    return store;
  }

  jobs(): string[] {
    return [...this.summaries.keys()];
  }

  list(): RoundSummary[] {
    return [...this.summaries.values()].filter((summary) => summary !== undefined);
  }

  load(job: string): Promise<StoredRound | undefined> {
    return this.queue.run(async () => {
      const bytes = await readBlob(this.site.broker, this.bucket, job);
      if (bytes && !this.summaries.has(job)) this.summaries.set(job, undefined);
      const stored = bytes && decode(bytes);
      if (stored) this.summaries.set(job, roundSummarySchema.parse(stored.record));
      return stored;
    });
  }

  /** Only over the round before it, so that of two coordinators only one can store a round. */
  save(stored: StoredRound): Promise<void> {
    const { broker, replicas } = this.site;
    const summary = roundSummarySchema.parse(stored.record);
    const follows = (description: string | undefined): boolean =>
      (description === undefined ? 0 : summaryIn(description).round) === summary.round - 1;
    return this.queue.run(async () => {
      if (summary.round === 1) await createBucket(broker, this.bucket, replicas);
      const meta = { name: summary.job, description: JSON.stringify(summary) };
      await writeBlob(broker, this.bucket, meta, encode(stored), follows);
      this.summaries.set(summary.job, summary);
    });
  }

  /** Says whether the job had any round. */
  remove(job: string): Promise<boolean> {
    return this.queue.run(async () => {
      await deleteBlob(this.site.broker, this.bucket, job);
      return this.summaries.delete(job);
    });
  }
}
