// Models, tokens and engines in a tab.
import { sleep } from '../../shared/async/time.js';
import { EdgesplitError } from '../../shared/base/errors.js';
import type { FetchOptions } from '../../shared/models/fetching.js';
import type { ReadBytes } from '../../shared/models/safetensors.js';
import type { Job } from '../../shared/protocol/job.js';
import type { Link } from '../../shared/transport/link.js';
import type { OpenTokenRun, TrainingData } from '../training/data/token-run.js';
import type { Engine, EngineOptions } from '../training/engine.js';
import { type BuiltinPlatform, BuiltinWorker } from '../training/engines/builtin/host.js';
import { superviseEngine } from '../training/engines/supervise.js';
import { DEMO_MODEL } from '../training/models/demo-name.js';
import { wholeModelFits } from '../training/models/memory.js';
import { type Model, modelFrom } from '../training/models/source.js';
import { CoordinatorSource } from '../training/models/source-coordinator.js';
import type { OpenModelOptions, TrainingPlatform } from '../training/platform.js';
import { DemoSource } from './demo-source.js';
import type { Folder } from './files/folder.js';
import { TabPieces } from './files/pieces.js';
import type { StoredText } from './profile.js';
import { tokensOf } from './text.js';
import { tabThread } from './thread.js';

const MIB = 2 ** 20;
/** No browser says when it will end a tab. Safari does not tell the memory either, and may end one at 400 MB. */
const TAB_MEMORY = { shareOfDevice: 0.25, unknownBytes: 512 * MIB };
/** As a device's training leaves a margin. */
const SHARE_FOR_MODEL = 0.8;
/** What a step takes beside the weights, for when only their size is known. */
const WORKING_BYTES = 128 * MIB;
const PAUSED_POLL_S = 0.25;
const USUAL_STEP = { rows: 1, tokens: 64 };

/** Without lasting storage, a model's files lie in memory beside the engine's copy. */
function tabMemoryBytes({ isLasting }: Pick<Folder, 'isLasting'>): number {
  const { deviceMemory: gibibytes } = navigator as { deviceMemory?: number };
  const bytes = gibibytes ? TAB_MEMORY.shareOfDevice * gibibytes * 1024 * MIB : TAB_MEMORY.unknownBytes;
  return isLasting ? bytes : bytes / 2;
}

export const mayFitWhole = (weightBytes: number, folder: Folder): boolean =>
  weightBytes + WORKING_BYTES <= SHARE_FOR_MODEL * tabMemoryBytes(folder);

export class TabTraining implements TrainingPlatform {
  /** The last ones opened. The engine may have been closed since. */
  model: Model | undefined;
  engine: Engine | undefined;
  private readonly pieces: TabPieces;
  private demo: DemoSource | undefined;

  constructor(
    private readonly folder: Folder,
    private readonly text: StoredText | undefined,
    private readonly mayDownload: () => boolean,
  ) {
    this.pieces = new TabPieces(folder);
  }

  async openModel(name: string, { link, ...options }: OpenModelOptions = {}): Promise<Model> {
    if (name === DEMO_MODEL) {
      this.demo ??= new DemoSource();
      this.model = await modelFrom(name, this.demo, options);
      return this.model;
    }
    if (!link) throw new EdgesplitError(`A tab gets ${name} only from its coordinator.`);
    const call: Link['call'] = async (to, method, packet, calling) => {
      while (!this.mayDownload()) await sleep(PAUSED_POLL_S, calling?.signal);
      return link.call(to, method, packet, calling);
    };
    const model = await modelFrom(name, new CoordinatorSource(name, { call }, this.pieces), options);
    await this.pieces.dropTensorsBut([...model.weights.values()].map(({ path }) => path));
    this.model = model;
    return model;
  }

  async openTokens(model: Model, data: TrainingData, options: FetchOptions = {}): Promise<OpenTokenRun> {
    return tokensOf(model, data, this.text, options);
  }

  async openEngine(model: Model, options: EngineOptions, signal?: AbortSignal): Promise<Engine> {
    this.engine = await this.openOwnEngine(model, options, signal);
    return this.engine;
  }

  /** An engine that training does not use. The caller closes it. */
  openOwnEngine(model: Model, options: EngineOptions, signal?: AbortSignal): Promise<Engine> {
    const read: ReadBytes = (model.name === DEMO_MODEL && this.demo ? this.demo : this.pieces).read;
    const platform: BuiltinPlatform = {
      read,
      startThread: tabThread('engine'),
      cores: navigator.hardwareConcurrency || 1,
    };
    return superviseEngine(
      { startWorker: (setup, progressed) => new BuiltinWorker(setup, platform, progressed) },
      model,
      options,
      signal,
    );
  }

  freeMemoryBytes(): number {
    return tabMemoryBytes(this.folder);
  }

  /** Undefined until the job's model is open. */
  fitsWhole(job: Job): boolean | undefined {
    if (job.workload !== 'lora' || this.model?.name !== job.model) return undefined;
    const memoryBytes = SHARE_FOR_MODEL * this.freeMemoryBytes();
    return wholeModelFits(this.model.facts, { kind: 'builtin', memoryBytes, ...USUAL_STEP });
  }
}
