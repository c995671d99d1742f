// The rounds of the job that is running. Only a stored round is ever shown to an agent.
import {
  type ClosedRound,
  type JobRoundsView,
  type Participant,
  ROUNDS_SHOWN,
  type RoundRecord,
} from '../../shared/api/rounds.js';
import { nowS, unlessAborted } from '../../shared/async/time.js';
import { isSameJson } from '../../shared/base/equality.js';
import { InputError, messageOf } from '../../shared/base/errors.js';
import { clamp } from '../../shared/base/statistics.js';
import { formatCount, formatSi } from '../../shared/base/units.js';
import type { LoraJob, Sharing } from '../../shared/protocol/job.js';
import {
  type AdapterIdentity,
  ROUND_ERRORS,
  type RoundLayers,
  type RoundOutcome,
  type RoundWait,
  type Update,
} from '../../shared/protocol/round.js';
import { LinkError } from '../../shared/transport/link.js';
import type { Site } from '../site/site.js';
import { contributes, isAwaited } from './attendance.js';
import { RoundSum, weightCapOf } from './averaging.js';
import { FleetAdapter, layerBytesOf, layersIn } from './fleet-adapter.js';
import { type Entry, OpenRound } from './open-round.js';
import type { RoundStore, StoredRound } from './store.js';

const CHECK_EVERY_MS = 100;
const LARGEST_ADAPTER_BYTES = 256 * 2 ** 20;
/** Earlier rounds are held in memory, to find what a late device changed. */
const HELD_ROUNDS = { least: 4, most: 32, bytes: 32 * 2 ** 20 };
const EVENTS_PER_ROUND = 5;

type RoundSite = Pick<Site, 'agent' | 'fleet' | 'record' | 'log'>;
type Progress = Pick<Update, 'step' | 'base'>;

const indexesOf = (from: number, count: number): number[] => Array.from({ length: count }, (_, at) => from + at);

export class JobRounds {
  /** A round could not be stored, so what is held here may differ from the store. */
  isStale = false;
  private record: RoundRecord | undefined;
  private identity: AdapterIdentity | undefined;
  private participants = new Map<string, Participant>();
  private readonly held = new Map<number, FleetAdapter>();
  private medianSize: number | undefined;
  private open: OpenRound | undefined;
  private closing: Promise<void> | undefined;
  private isEnded = false;
  private readonly timer = setInterval(() => this.closeIfDue(), CHECK_EVERY_MS).unref();

  constructor(
    private readonly site: RoundSite,
    private readonly store: Pick<RoundStore, 'save'>,
    readonly job: LoraJob,
    private readonly sharing: Sharing,
    stored: StoredRound | undefined,
  ) {
    if (stored) this.take(stored);
  }

  get latest(): number {
    return this.record?.round ?? 0;
  }

  view(): JobRoundsView {
    const { open } = this;
    const latest = this.record ?? null;
    if (open?.startedAtS === undefined) return { latest };
    const deadlineInS = Math.max(0, this.sharing.deadlineS - open.openS);
    return { latest, open: { round: open.round, arrived: open.entries.size, awaited: open.awaited.size, deadlineInS } };
  }

  wants(update: Update): Promise<boolean> {
    return this.betweenCloses(() => this.lacking(update).length > 0);
  }

  add(update: Update, body: Uint8Array): Promise<void> {
    return this.betweenCloses(() => {
      const { device, step, adapter, fromLayer, count } = update;
      const lacking = this.lacking(update);
      if (lacking.length === 0) return;
      const layerBytes = layerBytesOf(adapter);
      if (body.length !== count * layerBytes)
        throw new InputError(`The update came as ${body.length} bytes, but ${count * layerBytes} were expected.`);
      if (!this.identity) this.held.set(0, FleetAdapter.initial(adapter, this.job.seed));
      this.identity ??= adapter;

      const open = this.opened();
      const entry = this.entryOf(device, update) ?? this.enter(open, device, update);
      const sent = layersIn(body, layerBytes);
      for (const index of lacking) entry.layers.add(index);
      open.sum.add({
        device,
        weight: entry.weight,
        steps: step + (this.record?.step ?? 0),
        layers: new Map(lacking.map((index) => [index, sent[index - fromLayer]])),
        base: this.adapterAt(entry.base).layers,
        comparableFrom: this.sharing.share === 'all' ? 0 : (this.participants.get(device)?.update?.fromLayer ?? 0),
      });
      if (this.staysFor(entry)) open.startedAtS ??= nowS();
    });
  }

  /** Resolves when the device may go on. */
  async wait(device: string, call: RoundWait, signal: AbortSignal): Promise<RoundOutcome> {
    const next = await this.betweenCloses(() => this.arrive(device, call));
    if (next === 'missing') return { status: 'missing' };
    if (next) await unlessAborted(next.closed, signal);
    return { status: 'done', round: this.latest };
  }

  layers({ round, fromLayer, count }: RoundLayers): Uint8Array {
    const adapter = this.adapterAt(round);
    if (fromLayer + count > adapter.layers.length)
      throw new InputError(`The adapter has only ${formatCount(adapter.layers.length, 'layer')}.`);
    return adapter.bytesOf(fromLayer, count);
  }

  /** `keep` stores the updates that have come. Without it, their devices give them to the next coordinator. */
  async end({ keep }: { keep: boolean }): Promise<void> {
    this.isEnded = true;
    clearInterval(this.timer);
    if (keep && this.open?.entries.size) this.close(this.open, 'stop');
    this.open?.settle(Promise.reject(new LinkError('lost', 'The round was given up.')));
    this.open = undefined;
    await this.closing;
  }

  /** Nothing may join a round that is being stored, nor start the next before it is. */
  private async betweenCloses<T>(work: () => T): Promise<T> {
    while (this.closing) await this.closing;
    if (this.isEnded) throw new LinkError(ROUND_ERRORS.notAccepted, `The rounds of ${this.job.id} have paused.`);
    return work();
  }

  private adapterAt(round: number): FleetAdapter {
    const adapter = this.held.get(round);
    if (!adapter) throw new LinkError(ROUND_ERRORS.gone, `The coordinator does not hold round ${round}.`);
    return adapter;
  }

  /** A device can be ahead of the store only when the job's rounds were deleted. */
  private baseOf({ base }: Progress): number {
    return Math.min(base, this.latest);
  }

  private entryOf(device: string, { step }: Progress): Entry | undefined {
    const entry = this.open?.entries.get(device);
    return entry?.step === step ? entry : undefined;
  }

  /** An update from the same base as an earlier one contains that one, and a lower step is a replay. */
  private standingOf(device: string, progress: Progress): 'new' | 'repeated' | 'too-old' {
    const base = this.baseOf(progress);
    const last = this.open?.entries.get(device) ?? this.participants.get(device)?.update;
    if (last && (progress.step <= last.step || base <= last.base)) return 'repeated';
    return base === this.latest || this.held.has(base) ? 'new' : 'too-old';
  }

  /** The layers of an update that could be counted and have not come yet. */
  private lacking(update: Update): number[] {
    const { device, adapter, fromLayer, count } = update;
    this.checkIdentity(device, adapter);
    if (fromLayer + count > adapter.layout.layers)
      throw new InputError(`The adapter has only ${formatCount(adapter.layout.layers, 'layer')}.`);
    const entry = this.entryOf(device, update);
    if (!entry && this.standingOf(device, update) !== 'new') return [];
    return indexesOf(fromLayer, count).filter((index) => !entry?.layers.has(index));
  }

  private checkIdentity(device: string, adapter: AdapterIdentity): void {
    const { job, identity = { ...adapter, rank: job.rank, alpha: job.alpha } } = this;
    // The same weights can go by another name, as when a folder has moved.
    if (!isSameJson({ ...adapter, model: '' }, { ...identity, model: '' }))
      throw new LinkError(
        ROUND_ERRORS.refused,
        `The adapter of ${device} differs from the one that the job "${job.id}" shares, in its base weights, rank, alpha or targets. Start with another --id, or remove the job with \`edgesplit train delete\`.`,
      );
    const bytes = layerBytesOf(adapter) * adapter.layout.layers;
    if (bytes > LARGEST_ADAPTER_BYTES)
      throw new LinkError(
        ROUND_ERRORS.refused,
        `An adapter of ${formatSi(bytes, 'B')} is over the limit of ${formatSi(LARGEST_ADAPTER_BYTES, 'B')} for sharing. Lower --rank, or use fewer --targets.`,
      );
  }

  private opened(): OpenRound {
    if (this.open) return this.open;
    const { job, participants } = this;
    const devices = this.site.fleet().agents.filter(contributes);
    const awaited = devices.filter((device) => isAwaited(device, job, participants.get(device.id)));
    const withData = devices.filter((device) => device.job?.job === job.id && device.job.state === 'ready');
    const weightCap = weightCapOf(withData.map(({ facts }) => facts.samples));
    const sum = new RoundSum(job.learningRate);
    this.open = new OpenRound(this.latest + 1, sum, new Set(awaited.map(({ id }) => id)), weightCap);
    return this.open;
  }

  private enter(open: OpenRound, device: string, progress: Progress): Entry {
    const agent = this.site.agent(device);
    const weight = Math.min(contributes(agent) ? agent.facts.samples : 1, open.weightCap);
    const base = this.baseOf(progress);
    const entry = { step: progress.step, base, weight, isLate: base < this.latest, layers: new Set<number>() };
    open.entries.set(device, entry);
    open.sending.add(device);
    return entry;
  }

  /** A late device goes on at once, unless this is its last chance to give the update again. */
  private staysFor({ isLate, step }: Entry): boolean {
    return !isLate || step === this.job.steps;
  }

  /** Returns the round that the device has to wait for, if any. */
  private arrive(device: string, call: RoundWait): OpenRound | 'missing' | undefined {
    const { fromLayer } = call;
    const entry = this.entryOf(device, call);
    const standing = entry ? 'entered' : this.standingOf(device, call);
    if (fromLayer !== null) {
      const layers = this.identity?.layout.layers ?? 0;
      const isWhole = entry && indexesOf(fromLayer, layers - fromLayer).every((index) => entry.layers.has(index));
      if (standing === 'new' || (entry && !isWhole)) return 'missing';
      if (standing === 'too-old')
        this.opened().unusable.set(device, `it began from round ${call.base}, which is no longer held`);
    }
    const { open } = this;
    if (!open) return undefined;
    const pending = open.entries.get(device);
    open.sending.delete(device);
    // A repeat of its last call, after the answer was lost, says nothing about the round that has opened since.
    if (pending || call.step !== this.participants.get(device)?.update?.step) open.awaited.delete(device);
    this.closeIfDue();
    return pending && (this.staysFor(pending) || this.closing) ? open : undefined;
  }

  private closeIfDue(): void {
    const { open, job } = this;
    if (!open || open.entries.size === 0) return;
    const isOverdue = open.openS >= this.sharing.deadlineS;
    for (const id of open.awaited) {
      if (!isAwaited(this.site.agent(id), job, this.participants.get(id))) open.awaited.delete(id);
      else if (!isOverdue) return;
    }
    const isSending = [...open.sending].some((id) => this.site.agent(id)?.online);
    if (isSending && !isOverdue) return;
    this.close(open, isSending || open.awaited.size > 0 ? 'deadline' : 'everyone');
  }

  private close(open: OpenRound, closedBy: ClosedRound['closedBy']): void {
    this.open = undefined;
    const storing = this.finish(open, closedBy).catch((error) => {
      this.isStale = true;
      void this.end({ keep: false });
      const text = `Round ${open.round} of ${this.job.id} could not be stored. ${messageOf(error)}`;
      this.site.log.warn(text);
      throw new LinkError(ROUND_ERRORS.notAccepted, text);
    });
    open.settle(storing);
    this.closing = storing
      .catch(() => undefined)
      .then(() => {
        this.closing = undefined;
      });
  }

  private async finish(open: OpenRound, closedBy: ClosedRound['closedBy']): Promise<void> {
    const { job, record: before, identity } = this;
    if (!identity) return;
    const average = open.sum.finish(this.adapterAt(this.latest).layers, this.medianSize);
    const { updatesByLayer } = average;
    const unusable = [...open.unusable].filter(([device]) => !open.entries.has(device));
    const leftOut = new Map([...unusable, ...average.leftOut]);
    const { closed, devices } = open.describe(this.participants, leftOut, closedBy);
    const firstAveraged = updatesByLayer.findIndex((updates) => updates > 0);
    const record: RoundRecord = {
      version: 1,
      job: job.id,
      round: open.round,
      closedAtMs: closed.closedAtMs,
      share: this.sharing.share,
      adapter: identity,
      settings: job,
      step: devices.reduce((highest, { update }) => Math.max(highest, update?.step ?? 1), 1),
      fromLayer: Math.min(before?.fromLayer ?? updatesByLayer.length, firstAveraged < 0 ? Infinity : firstAveraged),
      contributors: devices.filter(({ rounds }) => rounds > 0).length,
      updatesByLayer,
      history: [...(before?.history ?? []), closed].slice(-ROUNDS_SHOWN),
      devices,
    };
    const stored = { record, adapter: FleetAdapter.of(average.layers) };
    await this.store.save(stored);
    this.take(stored);
    this.medianSize = average.medianSize ?? this.medianSize;
    this.announce(open.round, leftOut);
  }

  private take({ record, adapter }: StoredRound): void {
    this.record = record;
    this.identity = record.adapter;
    this.participants = new Map(record.devices.map((device) => [device.id, device]));
    this.held.set(record.round, adapter);
    const heldRounds = clamp(HELD_ROUNDS.bytes / adapter.bytes.length, HELD_ROUNDS.least, HELD_ROUNDS.most);
    for (const round of this.held.keys()) if (record.round - round >= heldRounds) this.held.delete(round);
  }

  private announce(round: number, leftOut: Map<string, string>): void {
    for (const [agent, reason] of [...leftOut].slice(0, EVENTS_PER_ROUND))
      this.site.record({ kind: 'round', agent, text: `Round ${round} left out the update of ${agent}: ${reason}` });
    const more = leftOut.size - EVENTS_PER_ROUND;
    if (more > 0)
      this.site.record({ kind: 'round', text: `Round ${round} left out ${formatCount(more, 'more update')}` });
  }
}
