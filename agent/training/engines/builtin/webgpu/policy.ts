// What an engine asks of each of its threads about WebGPU, and what it remembers of their answers.
import { EdgesplitError } from '../../../../../shared/base/errors.js';
import { EngineCrashError, type EngineHardware } from '../../../engine.js';
import type { WorkerSetup } from '../../worker.js';
import type { StoredFormat } from '../row-format.js';
import { heldFormat } from '../weights.js';
import type { GpuChoice, GpuWish } from './check.js';

/** A layer this small is done on the CPU before one product could come back, so the check would only delay the start. */
const LEAST_LAYER_WEIGHTS = 500_000;

/** Outlasts a worker, so that a GPU that fails cannot stop a job for good. The key is the engine's own model. */
const crashes = new WeakMap<object, string>();

export class GpuPolicy {
  /** Whether the next thread would do without a GPU that the last one crashed on. */
  hasGivenUp = false;
  private choice: GpuChoice | undefined;

  constructor(private readonly setup: WorkerSetup) {
    const crash = crashes.get(setup.model);
    if (crash !== undefined) this.choice = { whyNot: crash };
  }

  private get isForced(): boolean {
    return this.setup.processor === 'webgpu';
  }

  /** The first thread decides, and a later one follows it. */
  wish(): GpuWish | undefined {
    const { model, processor, weightBits } = this.setup;
    const isWorthChecking = processor !== 'cpu' && model.facts.layerWeights >= LEAST_LAYER_WEIGHTS;
    const isSettled = this.isForced || this.choice?.name !== undefined;
    if (!isSettled && (this.choice || !isWorthChecking)) return undefined;
    const stored = new Set(
      [...model.weights.values()].filter(({ shape }) => shape.length === 2).map(({ dtype }) => dtype),
    );
    const formats = (['BF16', 'F16', 'F32'] satisfies StoredFormat[])
      .filter((format) => stored.has(format))
      .map((format) => ({ stored: format, held: heldFormat(format, weightBits) }));
    return { isForced: isSettled, formats };
  }

  take(choice: GpuChoice): void {
    const whyNot = choice.whyNot ?? 'WebGPU is not offered here: it needs a browser that has it, on a secure page.';
    if (choice.name === undefined && this.isForced)
      throw new EdgesplitError(`${whyNot} Set the processor to auto or cpu.`);
    if (choice.name === undefined && this.choice?.name !== undefined) throw new EngineCrashError(whyNot);
    this.choice = { ...this.choice, ...choice };
  }

  noteCrash(cause: string): void {
    if (this.choice?.name === undefined || this.isForced) return;
    const whyNot = `WebGPU (${this.choice.name}) is no longer used, since the engine crashed on it: ${cause}.`;
    crashes.set(this.setup.model, whyNot);
    this.choice = { whyNot };
    this.hasGivenUp = true;
  }

  hardware(threads: number): EngineHardware {
    const { name, whyNot } = this.choice ?? {};
    if (name !== undefined) return { kind: 'webgpu', name, threads };
    return { kind: 'cpu', threads, ...(whyNot && { whyNoGpu: whyNot }) };
  }
}
