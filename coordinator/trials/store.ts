import type { z } from 'zod';
import { EdgesplitError } from '../../shared/base/errors.js';
import { parseInput } from '../../shared/base/validation.js';
import { type Broker, encodeMessage, type KV } from '../../shared/transport/nats.js';
import { storeName } from '../../shared/transport/subjects.js';
import { createBucket, readBlob, writeBlob } from '../store/blobs.js';
import { readWithRetries } from '../store/cluster-reads.js';
import {
  type Loan,
  loanSchema,
  type Progress,
  progressSchema,
  type RunResult,
  runResultSchema,
  type Setup,
  type StoredTrial,
  setupSchema,
  stepPageSchema,
  type TrialStep,
} from './records.js';

const STEPS_PER_PAGE = 2000;
const LOAN_KEY = 'loan';
const pageName = (id: string, run: number, page: number): string => `${id}/steps-${run}-${page}`;
const progressKey = (id: string): string => `progress.${id}`;

/**
 * What changes is in a KV bucket, and what is large is in an object store. A run exists once the progress counts
 * it, so one that was half written is overwritten unseen.
 */
export class TrialStore {
  private constructor(
    private readonly broker: Broker,
    private readonly replicas: number,
  ) {}

  static async open(broker: Broker, replicas: number): Promise<TrialStore> {
    const store = new TrialStore(broker, replicas);
    await broker.connection.jetstream().views.kv(store.name, { replicas });
    return store;
  }

  private get name(): string {
    return storeName(this.broker.site, 'trials');
  }

  private bucket(client = this.broker.connection.jetstream()): Promise<KV> {
    // Direct reads may come from a replica that lags.
    return client.views.kv(this.name, { bindOnly: true, allow_direct: false });
  }

  private async readKey<Schema extends z.ZodType>(key: string, schema: Schema): Promise<z.output<Schema> | undefined> {
    const entry = await (await this.bucket()).get(key);
    return entry?.operation === 'PUT' ? parseInput(schema, entry.json(), `stored trial record ${key}`) : undefined;
  }

  private async readObject<Schema extends z.ZodType>(name: string, schema: Schema): Promise<z.output<Schema>> {
    const bytes = await readBlob(this.broker, this.name, name);
    if (!bytes) throw new EdgesplitError(`The trial record ${name} is not in JetStream. Restore it from a backup.`);
    return parseInput(schema, JSON.parse(new TextDecoder().decode(bytes)), `stored trial record ${name}`);
  }

  private async writeObject(name: string, value: unknown): Promise<void> {
    // Made on first use, so that a site with no trial has no object store.
    await createBucket(this.broker, this.name, this.replicas);
    await writeBlob(this.broker, this.name, { name }, encodeMessage(value));
  }

  progress(id: string): Promise<Progress | undefined> {
    return this.readKey(progressKey(id), progressSchema);
  }

  /** Oldest first. */
  async list(): Promise<Progress[]> {
    const keys = await readWithRetries(this.broker, async (client) => {
      const found: string[] = [];
      for await (const key of await (await this.bucket(client)).keys(progressKey('*'))) found.push(key);
      return found;
    });
    const trials = await Promise.all(keys.map((key) => this.readKey(key, progressSchema)));
    return trials.filter((trial) => trial !== undefined).sort((a, b) => a.startedAtMs - b.startedAtMs);
  }

  async saveProgress(progress: Progress): Promise<void> {
    await (await this.bucket()).put(progressKey(progress.id), encodeMessage(progress));
  }

  loan(): Promise<Loan | undefined> {
    return this.readKey(LOAN_KEY, loanSchema);
  }

  async saveLoan(loan: Loan | undefined): Promise<void> {
    const bucket = await this.bucket();
    await (loan ? bucket.put(LOAN_KEY, encodeMessage(loan)) : bucket.delete(LOAN_KEY));
  }

  setup(id: string): Promise<Setup> {
    return this.readObject(`${id}/setup`, setupSchema);
  }

  saveSetup(id: string, setup: Setup): Promise<void> {
    return this.writeObject(`${id}/setup`, setup);
  }

  saveRun(id: string, result: RunResult): Promise<void> {
    return this.writeObject(`${id}/run-${result.run}`, result);
  }

  /** In pages, so that a long run is never all in memory. Returns how many. */
  async saveSteps(id: string, run: number, steps: AsyncIterable<TrialStep>): Promise<number> {
    const page: TrialStep[] = [];
    let pages = 0;
    const write = (): Promise<void> =>
      this.writeObject(pageName(id, run, ++pages), { version: 1, steps: page.splice(0) });
    for await (const step of steps) if (page.push(step) === STEPS_PER_PAGE) await write();
    if (page.length > 0) await write();
    return pages;
  }

  async *stepPages(id: string, { run, stepPages }: RunResult): AsyncIterable<TrialStep[]> {
    for (let page = 1; page <= stepPages; page++)
      yield (await this.readObject(pageName(id, run, page), stepPageSchema)).steps;
  }

  /** With the runs of every finished repetition. */
  async trial(progress: Progress): Promise<StoredTrial> {
    const setup = await this.setup(progress.id);
    const count = progress.finishedRuns - (progress.finishedRuns % setup.definition.arms.length);
    const runs: RunResult[] = [];
    for (let run = 1; run <= count; run++)
      runs.push(await this.readObject(`${progress.id}/run-${run}`, runResultSchema));
    return { setup, progress, runs };
  }
}
