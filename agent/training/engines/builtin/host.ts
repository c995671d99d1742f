// The built-in engine as its agent sees it: a thread that is sent weights, and then calls.
import { type StartWorker, WorkerClient } from '../../../../shared/async/worker-client.js';
import { InputError, messageOf } from '../../../../shared/base/errors.js';
import { sum } from '../../../../shared/base/statistics.js';
import { formatSi } from '../../../../shared/base/units.js';
import { type ReadBytes, type StoredTensor, valueCount } from '../../../../shared/models/safetensors.js';
import { EngineCrashError, type EngineHardware, type ModelPart, partOf } from '../../engine.js';
import type { ModelFacts } from '../../models/facts.js';
import { WASM_BYTES } from '../../models/memory.js';
import { weightShapes } from '../../models/shapes.js';
import type { EngineWorker, PredictRequest, WorkerReply, WorkerRequest, WorkerSetup } from '../worker.js';
import { ACTIVATIONS } from './kernels/activations.js';
import { roundUp, SEGMENT_BYTES, TILE } from './layout.js';
import type { StoredFormat } from './row-format.js';
import type { GpuChoice, GpuWish } from './webgpu/check.js';
import { GpuPolicy } from './webgpu/policy.js';
import { heldFormat, type WeightRows } from './weights.js';

export type ThreadSetup = Pick<WorkerSetup, 'weightBits'> & { facts: ModelFacts; threads: number; gpu?: GpuWish };
export type ThreadRequest =
  ({ call: 'start' } & ThreadSetup) | ({ call: 'store' } & WeightRows) | WorkerRequest | PredictRequest;
export type ThreadReply = WorkerReply & { gpu?: GpuChoice };
export type ThreadMessage = ThreadReply | 'progress';

/** What the engine needs from where it runs. */
export interface BuiltinPlatform {
  read: ReadBytes;
  /** Starts a thread that gives its messages to `serve`. */
  startThread: StartWorker<ThreadRequest, ThreadMessage>;
  cores: number;
}

const CHUNK_BYTES = 4 * 2 ** 20;
/** Less than this is not worth loading the rest again for. */
const MOST_SURPLUS_BYTES = 16 * 2 ** 20;
/** Each thread takes about 10 MB, which a device has less of to spare. */
const MOST_DEFAULT_THREADS = { device: 4, server: 8, both: 8 };
/** Below this, handing out the tasks of a layer takes about as long as doing them. */
const LEAST_WEIGHTS_FOR_THREADS = 500_000;
const USE_PYTORCH = 'Use the PyTorch engine: run "edgesplit setup-pytorch".';
const hasSharedMemory = typeof SharedArrayBuffer !== 'undefined';

function checkSupported({ model: { name, facts }, processor }: WorkerSetup): void {
  if (processor?.startsWith('cuda')) throw new InputError(`The built-in engine cannot use CUDA. ${USE_PYTORCH}`);
  const { activation, undescribed } = facts.architecture;
  const lacking = ACTIVATIONS.has(activation.value) ? undescribed.at(0) : activation;
  if (lacking)
    throw new InputError(
      `The built-in engine cannot run ${name}, whose config.json has ${lacking.field} ${JSON.stringify(lacking.value).slice(0, 80)}. ${USE_PYTORCH}`,
    );
}

/** Refuses a part that is too large, before any of it is read. */
function tensorsOf({ model, weightBits }: WorkerSetup, part: ModelPart): Map<string, StoredTensor> {
  const tensors = new Map<string, StoredTensor>();
  for (const name of weightShapes(model.facts, part).keys()) {
    const tensor = model.weights.get(name);
    if (!tensor) throw new InputError(`The model ${model.name} has no tensor ${name}.`);
    tensors.set(name, tensor);
  }
  const matrices = [...tensors.values()].filter(({ shape }) => shape.length === 2);
  const bytesAt = (bits: WorkerSetup['weightBits']): number =>
    sum(
      matrices.map(
        ({ shape, dtype }) =>
          (valueCount(shape.map((size) => roundUp(size, TILE))) / TILE) *
          SEGMENT_BYTES[heldFormat(dtype as StoredFormat, bits)],
      ),
    );
  if (bytesAt(weightBits) < WASM_BYTES) return tensors;
  const fewerBits = ([16, 8] as const).find((bits) => bytesAt(bits) < WASM_BYTES);
  throw new InputError(
    `The built-in engine holds at most 4 GiB, and this part of ${model.name} needs ${formatSi(bytesAt(weightBits), 'B')}. ${fewerBits ? `Set training.weightBits to ${fewerBits}, or u` : 'U'}${USE_PYTORCH.slice(1)}`,
  );
}

function threadCount({ threads, role, model }: WorkerSetup, cores: number): number {
  if (!hasSharedMemory) return 1;
  return (
    threads ?? (model.facts.layerWeights < LEAST_WEIGHTS_FOR_THREADS ? 1 : Math.min(cores, MOST_DEFAULT_THREADS[role]))
  );
}

export class BuiltinWorker implements EngineWorker {
  readonly ready: Promise<EngineHardware>;
  private readonly threads: number;
  /** The stored size of each tensor that the thread has. */
  private readonly held = new Map<string, number>();
  private thread: WorkerClient<ThreadRequest, ThreadMessage> | undefined;
  private readonly gpu: GpuPolicy;
  private isStopped = false;

  constructor(
    private readonly setup: WorkerSetup,
    private readonly platform: BuiltinPlatform,
    private readonly progressed: () => void,
  ) {
    checkSupported(setup);
    this.threads = threadCount(setup, platform.cores);
    const part = partOf(setup.role, setup.model.facts.layers, setup.layers);
    this.gpu = new GpuPolicy(setup);
    this.ready = this.hold(part)
      .catch((error) => (this.gpu.hasGivenUp ? this.hold(part) : Promise.reject(error)))
      .then(() => this.gpu.hardware(this.threads));
  }

  async hold(part: ModelPart): Promise<void> {
    const tensors = tensorsOf(this.setup, part);
    try {
      const surplusBytes = sum([...this.held].map(([name, bytes]) => (tensors.has(name) ? 0 : bytes)));
      // WebAssembly's memory cannot shrink, so only a new thread gives any back.
      if (!this.isAlive() || surplusBytes > MOST_SURPLUS_BYTES) await this.startThread();
      // In shared memory the thread reads it in place, and no copies are left to collect.
      const chunk = new Uint8Array(new (hasSharedMemory ? SharedArrayBuffer : ArrayBuffer)(CHUNK_BYTES));
      for (const [name, tensor] of tensors) if (!this.held.has(name)) await this.send(name, tensor, chunk);
    } catch (error) {
      await this.thread?.close();
      throw error;
    }
  }

  run(request: WorkerRequest | PredictRequest): Promise<WorkerReply> {
    return this.call(request);
  }

  isAlive(): boolean {
    return this.thread?.isRunning ?? false;
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    await this.thread?.close();
  }

  private async startThread(): Promise<void> {
    await this.thread?.close();
    if (this.isStopped) throw new EngineCrashError('The built-in engine was stopped while it loaded.');
    this.held.clear();
    this.thread = new WorkerClient(this.platform.startThread, {
      isNotice: (message) => {
        this.progressed();
        return message === 'progress';
      },
    });
    const { model, weightBits } = this.setup;
    const setup = { facts: model.facts, weightBits, threads: this.threads, gpu: this.gpu.wish() };
    this.gpu.take((await this.call({ call: 'start', ...setup })).gpu ?? {});
  }

  /** A row always fits in `chunk`, since no size in a configuration is above a million. */
  private async send(name: string, tensor: StoredTensor, chunk: Uint8Array): Promise<void> {
    const { path, startByte, shape } = tensor;
    const rowBytes = shape.length === 1 ? tensor.bytes : tensor.bytes / shape[0];
    const stepBytes = Math.floor(chunk.length / rowBytes) * rowBytes;
    for (let done = 0; done < tensor.bytes; done += stepBytes) {
      const bytes = chunk.subarray(0, Math.min(stepBytes, tensor.bytes - done));
      await this.platform.read(path, startByte + done, bytes);
      const format = tensor.dtype as StoredFormat;
      await this.call({ call: 'store', name, format, shape, firstRow: done / rowBytes, bytes });
    }
    this.held.set(name, tensor.bytes);
  }

  private async call(request: ThreadRequest): Promise<ThreadReply> {
    try {
      // A new thread would have no weights.
      if (request.call !== 'start' && !this.isAlive()) throw new Error('its thread has ended');
      return (await this.thread?.call(request)) as ThreadReply;
    } catch (cause) {
      if (!this.isStopped) this.gpu.noteCrash(messageOf(cause));
      throw new EngineCrashError(
        `The built-in engine crashed: ${messageOf(cause)}. If it happens again, use fewer rows, tokens or layers, a lower training.weightBits, or the PyTorch engine.`,
      );
    }
  }
}
