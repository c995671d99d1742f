import type { WeightFormat } from '../layout.js';
import { productShader } from './shader.js';

/** Every adapter binds this much, and phones often no more. */
const MOST_BUFFER_BYTES = 128 * 2 ** 20;
const ERROR_KINDS = ['out-of-memory', 'validation', 'internal'] as const;

type Scratch = 'shape' | 'input' | 'output' | 'result';

/** A WebGPU device, with the pipelines and buffers that all matrices share. It does one thing at a time. */
export class Gpu {
  private readonly pipelines = new Map<string, GPUComputePipeline>();
  private readonly scratches = new Map<Scratch, GPUBuffer>();
  private loss: string | undefined;

  private constructor(
    readonly device: GPUDevice,
    readonly name: string,
    readonly mostBufferBytes: number,
  ) {
    void device.lost.then(({ message }) => {
      this.loss = `the device was lost (${message})`;
    });
    this.watchErrors();
  }

  /** Undefined if the browser has no adapter to give. */
  static async open(offered: GPU, mostBufferBytes = MOST_BUFFER_BYTES): Promise<Gpu | undefined> {
    const adapter = await offered.requestAdapter({ powerPreference: 'high-performance' });
    if (!adapter) return undefined;
    const { vendor, architecture, description } = adapter.info ?? {};
    const name = description || [vendor, architecture].filter(Boolean).join(' ') || 'unnamed';
    return new Gpu(await adapter.requestDevice(), name.slice(0, 100), mostBufferBytes);
  }

  pipeline(format: WeightFormat, outputsAre: 'rows' | 'columns'): GPUComputePipeline {
    const key = `${format} ${outputsAre}`;
    const { device } = this;
    const pipeline =
      this.pipelines.get(key) ??
      device.createComputePipeline({
        layout: 'auto',
        compute: { module: device.createShaderModule({ code: productShader(format, outputsAre) }), entryPoint: 'main' },
      });
    this.pipelines.set(key, pipeline);
    return pipeline;
  }

  /** At least this large, and holding whatever it last did. */
  scratch(name: Scratch, bytes: number): GPUBuffer {
    const kept = this.scratches.get(name);
    if (kept && kept.size >= bytes) return kept;
    kept?.destroy();
    const { UNIFORM, STORAGE, COPY_DST, COPY_SRC, MAP_READ } = GPUBufferUsage;
    const usages = {
      shape: UNIFORM | COPY_DST,
      input: STORAGE | COPY_DST,
      output: STORAGE | COPY_SRC,
      result: MAP_READ | COPY_DST,
    };
    const buffer = this.device.createBuffer({ size: bytes, usage: usages[name] });
    this.scratches.set(name, buffer);
    return buffer;
  }

  /** Runs commands that fill a buffer of `bytes`, and lends that to `use`. */
  async read(
    bytes: number,
    record: (commands: GPUCommandEncoder, result: GPUBuffer) => void,
    use: (result: ArrayBuffer) => void,
  ): Promise<void> {
    const result = this.scratch('result', bytes);
    const commands = this.device.createCommandEncoder();
    record(commands, result);
    this.device.queue.submit([commands.finish()]);
    await this.checked(result.mapAsync(GPUMapMode.READ, 0, bytes));
    use(result.getMappedRange(0, bytes));
    result.unmap();
  }

  /** Waits for what was written, so that copies of it do not pile up. */
  settle(): Promise<void> {
    return this.checked(this.device.queue.onSubmittedWorkDone());
  }

  close(): void {
    this.loss = 'the device was closed';
    this.device.destroy();
  }

  private watchErrors(): void {
    for (const kind of ERROR_KINDS) this.device.pushErrorScope(kind);
  }

  /** WebGPU skips a command that fails and carries on, so a result counts only if nothing failed before it. */
  private async checked(work: Promise<unknown>): Promise<void> {
    const popped = Promise.all(ERROR_KINDS.map(() => this.device.popErrorScope()));
    this.watchErrors();
    const [errors, [outcome]] = await Promise.all([popped, Promise.allSettled([work])]);
    const failure = errors.findLast(Boolean)?.message ?? this.loss ?? (outcome.status === 'rejected' && outcome.reason);
    if (failure) throw new Error(`WebGPU failed: ${String(failure).split('\n')[0].slice(0, 300)}`);
  }
}
