import type { Adapter, EngineOptions, Tokens } from '../../engine.js';
import type { ModelFacts } from '../../models/facts.js';
import type { PredictRequest, WorkerReply, WorkerRequest } from '../worker.js';
import { KeyValueCache } from './cache.js';
import { type NewMatrix, wasmMatrices } from './frozen.js';
import { lastLogits, runHead } from './head.js';
import { type LayerPass, runLayer } from './layer.js';
import type { Panels } from './layout.js';
import { Machine, type MachineOptions } from './machine.js';
import { type WeightRows, Weights } from './weights.js';
import { Workspace } from './workspace.js';

export interface DecoderOptions extends MachineOptions, Pick<EngineOptions, 'weightBits'> {
  /** Called after each layer and each slab of the head. */
  progressed(): void;
  /** Where the frozen products run. Absent is WebAssembly. */
  matrices?(machine: Machine): NewMatrix | Promise<NewMatrix>;
}

/** A text that is being generated. */
interface Sequence {
  adapter: Adapter;
  cache: KeyValueCache;
}

/**
 * The built-in engine: whatever part of a model it was given, and the calls on it. It takes one call at a time.
 * Its memory holds the weights, above them what the last `forward` or `predict` kept, and then the call under way.
 */
export class Decoder {
  private kept:
    | { startAddress: number; forward?: { space: Workspace; passes: LayerPass[] }; sequence?: Sequence }
    | undefined;

  private constructor(
    private readonly facts: ModelFacts,
    private readonly machine: Machine,
    private readonly weights: Weights,
    private readonly progressed: () => void,
  ) {}

  static async start(facts: ModelFacts, options: DecoderOptions): Promise<Decoder> {
    const machine = await Machine.start(facts.architecture, options);
    const weights = new Weights(machine, await (options.matrices ?? wasmMatrices)(machine), options.weightBits);
    return new Decoder(facts, machine, weights, options.progressed);
  }

  /** Drops what was kept. */
  store(rows: WeightRows): Promise<void> {
    this.dropKept();
    return this.weights.store(rows);
  }

  run(request: WorkerRequest | PredictRequest): Promise<WorkerReply> {
    if (request.call === 'predict') return this.predict(request);
    if (request.call === 'forward') return this.forward(request);
    return request.call === 'backward' ? this.backward(request) : this.finish(request);
  }

  private async forward(request: WorkerRequest): Promise<WorkerReply> {
    this.dropKept();
    const startAddress = this.machine.top;
    const space = this.workspace(request.tokens, true);
    const { passes, output } = await this.runLayers(space, request, 0, await this.embed(request.tokens));
    this.kept = { startAddress, forward: { space, passes } };
    return { loss: 0, arrays: [space.read(output)] };
  }

  private async backward({ values }: WorkerRequest): Promise<WorkerReply> {
    if (!this.kept?.forward) throw new Error('backward has no forward before it');
    const { space, passes } = this.kept.forward;
    const gradient = space.write(space.temporary('gradient', this.facts.hidden), values);
    const arrays = await this.runBack(passes, gradient, false);
    this.dropKept();
    return { loss: 0, arrays };
  }

  private async finish(request: WorkerRequest): Promise<WorkerReply> {
    const { top } = this.machine;
    const trains = request.call === 'finish';
    const space = this.workspace(request.tokens, trains);
    const cut = this.facts.layers - request.adapter.layers.length;
    const { passes, output } = await this.runLayers(space, request, cut, request.values);
    const gradient = trains ? space.temporary('gradient', this.facts.hidden) : undefined;
    const loss = await runHead(space, output, request.tokens.ids, gradient, this.progressed);
    const arrays = gradient ? await this.runBack(passes, gradient, true) : [];
    if (gradient) arrays.unshift(space.read(gradient));
    this.machine.top = top;
    return { loss, arrays };
  }

  private async predict({ ids, after }: PredictRequest): Promise<WorkerReply> {
    const { machine, facts } = this;
    if ('adapter' in after) {
      this.dropKept();
      const sequence = { adapter: after.adapter, cache: new KeyValueCache(machine, facts) };
      this.kept = { startAddress: machine.top, sequence };
    }
    if (!this.kept?.sequence) throw new Error('predict has no tokens to go on from');
    const { adapter, cache } = this.kept.sequence;
    if ('tokens' in after) cache.length = after.tokens;
    cache.makeRoomFor(ids.length);
    const space = new Workspace(machine, this.weights, facts, 1, ids.length, false, cache);
    let hidden = space.write(
      space.temporary('residual', facts.hidden),
      await this.embed({ rows: 1, ids }, cache.length),
    );
    for (let layer = 0; layer < facts.layers; layer++) {
      hidden = (await runLayer(space, layer, adapter, adapter.layers.at(layer), hidden)).output;
      this.progressed();
    }
    cache.length += ids.length;
    return { loss: 0, arrays: [await lastLogits(space, hidden)] };
  }

  private workspace({ rows, ids }: Tokens, trains: boolean): Workspace {
    return new Workspace(this.machine, this.weights, this.facts, rows, ids.length / rows, trains);
  }

  private dropKept(): void {
    if (this.kept) this.machine.top = this.kept.startAddress;
    this.kept = undefined;
  }

  private async embed({ rows, ids }: Tokens, firstPosition = 0): Promise<Float32Array> {
    const { hidden, architecture } = this.facts;
    const scale = Math.fround(architecture.embeddingScale);
    const embedded = new Float32Array(ids.length * hidden);
    if (architecture.positionEmbeddings) {
      const positions = ids.map((_, index) => firstPosition + (index % (ids.length / rows)));
      await this.weights
        .matrix(architecture.positionEmbeddings)
        .readRows(positions, (position, index) => embedded.set(position, index * hidden));
    }
    await this.weights.matrix(architecture.tokenEmbeddings).readRows(ids, (token, index) => {
      for (let feature = 0; feature < hidden; feature++) embedded[index * hidden + feature] += scale * token[feature];
    });
    return embedded;
  }

  private async runLayers(space: Workspace, { adapter }: WorkerRequest, firstLayer: number, input: Float32Array) {
    const passes: LayerPass[] = [];
    let output = space.write(space.kept('residual', this.facts.hidden), input);
    for (const [offset, lora] of adapter.layers.entries()) {
      const pass = await runLayer(space, firstLayer + offset, adapter, lora, output);
      passes.push(pass);
      output = pass.output;
      this.progressed();
    }
    return { passes, output };
  }

  private async runBack(passes: LayerPass[], gradient: Panels, wantsInputGradient: boolean): Promise<Float32Array[]> {
    const gradients: Float32Array[] = [];
    for (let index = passes.length - 1; index >= 0; index--) {
      gradients.unshift(await passes[index].backward(gradient, wantsInputGradient || index > 0));
      this.progressed();
    }
    return gradients;
  }
}
