import { pause } from '../../../shared/async/time.js';
import { EdgesplitError, messageOf } from '../../../shared/base/errors.js';
import type { FetchOptions } from '../../../shared/models/fetching.js';
import type { LoraJob } from '../../../shared/protocol/job.js';
import type { JobStatus } from '../../../shared/protocol/messages.js';
import type { Processor } from '../../hardware/hardware.js';
import type { Engine, EngineHardware, EngineOptions } from '../engine.js';
import type { Model } from '../models/model.js';
import { withTargets } from '../models/targets.js';
import type { TrainingSettings } from '../settings.js';
import type { WorkloadContext } from '../workload.js';
import { measureSpeed, shapeOf, workOf } from './work.js';

const RETRY_S = { first: 5, most: 300 };
const DETAIL_CHARACTERS = 2000;

function backendOf({ engine }: TrainingSettings, { kind }: EngineHardware): string {
  if (engine === 'pytorch') return engine;
  return kind === 'webgpu' ? kind : 'wasm';
}

/** What a device and a server both do before they train: load in the background, say how far they are, and clean up. */
export class Preparation {
  private readonly closing = new AbortController();
  readonly signal = this.closing.signal;
  private state: Pick<JobStatus, 'state' | 'detail'> = { state: 'preparing' };
  private model: Model | undefined;
  private engine: Engine | undefined;
  private engineKey = '';
  private hardware: EngineHardware | undefined;
  private speed: JobStatus['speed'];

  constructor(
    private readonly job: LoraJob,
    private readonly settings: TrainingSettings,
    private readonly context: WorkloadContext,
  ) {}

  /** A failure is tried again, ever more rarely: a download may get through, or someone may mend the data file. */
  async run(load: () => Promise<void>): Promise<void> {
    for (let waitS = RETRY_S.first; !this.signal.aborted; waitS = Math.min(2 * waitS, RETRY_S.most)) {
      try {
        return await load();
      } catch (error) {
        await this.fail(error);
      }
      await pause(waitS, this.signal);
    }
  }

  /** Says what is being prepared. During a retry, the failure stays on show instead. */
  begin(detail: string): void {
    this.signal.throwIfAborted();
    if (this.state.state !== 'failed') this.report('preparing', detail);
  }

  /** Changes only the detail, as when a device that is ready fetches more layers. */
  note(detail: string | undefined): void {
    if (this.state.state !== 'failed' && detail !== this.state.detail) this.report(this.state.state, detail);
  }

  report(state: JobStatus['state'], detail?: string): void {
    if (this.signal.aborted) return;
    this.state = { state, detail: detail?.slice(0, DETAIL_CHARACTERS) };
    this.context.changed();
  }

  async fail(error: unknown): Promise<void> {
    const isNews = !this.signal.aborted && messageOf(error) !== this.state.detail;
    if (isNews) this.context.log.error(error instanceof EdgesplitError ? {} : { err: error }, messageOf(error));
    this.report('failed', messageOf(error));
    const { engine } = this;
    this.engine = undefined;
    await engine?.close();
  }

  fetching(): FetchOptions {
    return { signal: this.signal, progress: (detail) => this.note(detail) };
  }

  async openModel(): Promise<Model> {
    this.begin(`Fetching the model ${this.job.model}`);
    const { platform, link } = this.context;
    this.model = withTargets(await platform.openModel(this.job.model, { ...this.fetching(), link }), this.job.targets);
    return this.model;
  }

  async openEngine(model: Model, part: Pick<EngineOptions, 'role' | 'maxLayers'>): Promise<Engine> {
    this.begin(`Loading the model ${this.job.model}`);
    const { engine: kind, processor, threads, weightBits } = this.settings;
    const options = { kind, processor, threads, weightBits, ...part };
    const { spareEngine, platform } = this.context;
    this.engineKey = JSON.stringify([model.name, model.fingerprint, model.facts.targets, options]);
    const { progress, signal } = this.fetching();
    this.engine =
      (await spareEngine.take(this.engineKey)) ?? (await platform.openEngine(model, { ...options, progress }, signal));
    this.hardware = this.engine.hardware;
    if (this.hardware.kind === 'cpu' && this.hardware.whyNoGpu) this.context.log.warn(this.hardware.whyNoGpu);
    // `run` then closes the engine that `close` came too early to see.
    this.signal.throwIfAborted();
    return this.engine;
  }

  async measureSpeed(engine: Engine, run: Omit<Parameters<typeof measureSpeed>[1], 'job'>): Promise<void> {
    this.begin('Timing the engine');
    this.speed = { flopsPerS: await measureSpeed(engine, { ...run, job: this.job }, this.signal) };
  }

  status(): Omit<JobStatus, 'job' | 'step'> {
    const { job, model, speed, settings } = this;
    const hardware = this.presentHardware();
    if (!model) return this.state;
    const { facts, fingerprint } = model;
    return {
      ...this.state,
      model: shapeOf(job, facts),
      work: workOf(job, facts),
      family: facts.family,
      fingerprint,
      speed,
      backend: hardware && backendOf(settings, hardware),
      engine: hardware && {
        name: settings.engine,
        weightBits: settings.weightBits,
        ...(hardware.kind === 'cpu' ? { threads: hardware.threads } : { gpu: hardware.name }),
        versions: { ...(globalThis.process && { node: globalThis.process.versions.node }), ...hardware.versions },
      },
    };
  }

  processor(): Processor | undefined {
    const hardware = this.presentHardware();
    if (hardware?.kind === 'webgpu') return { kind: 'cpu', threads: hardware.threads, backend: 'webgpu' };
    if (hardware?.kind !== 'cuda') return hardware && { kind: 'cpu', threads: hardware.threads };
    const { kind, index, uuid, multiprocessors, computeCapability } = hardware;
    return { kind, index, uuid, multiprocessors, computeCapability };
  }

  /** The next job may want it. */
  async releaseEngine(): Promise<void> {
    const { engine } = this;
    this.engine = undefined;
    if (engine) await this.context.spareEngine.keep(this.engineKey, engine);
  }

  async close(): Promise<void> {
    this.closing.abort();
    await this.releaseEngine();
  }

  /** An engine's can change, as when its GPU is lost. */
  private presentHardware(): EngineHardware | undefined {
    return this.engine?.hardware ?? this.hardware;
  }
}
