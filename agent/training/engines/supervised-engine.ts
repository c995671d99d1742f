import { SerialQueue } from '../../../shared/async/serial-queue.js';
import { unlessAborted, withSignal } from '../../../shared/async/time.js';
import { isSameJson } from '../../../shared/base/equality.js';
import { EdgesplitError, InputError } from '../../../shared/base/errors.js';
import {
  type Adapter,
  type ChooseToken,
  type Engine,
  type EngineHardware,
  type EngineKind,
  type EngineOptions,
  type ModelPart,
  partOf,
  type ServerResult,
  type Tokens,
} from '../engine.js';
import { weightShapes } from '../models/shapes.js';
import { checkFinite, checkRequest } from './check-request.js';
import type { EngineWorker, WorkerReply, WorkerRequest, WorkerSetup } from './worker.js';

const NO_VALUES = new Float32Array(0);
/** A prompt is read this many tokens at a time, which bounds the memory and the wait after an abort. */
const PROMPT_PIECE_TOKENS = 256;

function sameBytes(a: Float32Array | Int32Array, b: Float32Array | Int32Array): boolean {
  const [left, right] = [a, b].map((array) => new Int32Array(array.buffer, array.byteOffset, array.length));
  if (left.length !== right.length) return false;
  for (let index = 0; index < left.length; index++) if (left[index] !== right[index]) return false;
  return true;
}

function sameAdapter(a: Adapter, b: Adapter): boolean {
  return (
    a.alpha === b.alpha &&
    a.layers.length === b.layers.length &&
    a.layers.every((layer, index) => sameBytes(layer, b.layers[index]))
  );
}

function sameInputs(a: WorkerRequest, b: WorkerRequest): boolean {
  return a.tokens.rows === b.tokens.rows && sameBytes(a.tokens.ids, b.tokens.ids) && sameAdapter(a.adapter, b.adapter);
}

/** What both engines share: checks, one call at a time, weights loaded when needed, and a new worker after a crash. */
export class SupervisedEngine implements Engine {
  readonly kind: EngineKind;
  private readonly queue = new SerialQueue();
  /** The request whose intermediate values the worker still holds. */
  private lastForward: WorkerRequest | undefined;
  /** The row whose keys and values the worker still holds. */
  private lastRow: { adapter: Adapter; ids: number[] } | undefined;
  private readonly closing = new AbortController();

  constructor(
    private setup: WorkerSetup,
    private readonly startWorker: (setup: WorkerSetup) => EngineWorker,
    private worker: EngineWorker,
    public hardware: EngineHardware,
    private readonly progress?: EngineOptions['progress'],
  ) {
    this.kind = setup.kind;
  }

  hold({ layers, head }: Omit<ModelPart, 'embeddings'>, signal?: AbortSignal): Promise<void> {
    const part = partOf(head ? 'both' : 'device', this.setup.model.facts.layers, layers);
    return this.inTurn(() => this.load(part, signal), signal);
  }

  async forward(adapter: Adapter, tokens: Tokens, signal?: AbortSignal): Promise<Float32Array> {
    return (await this.submit('forward', adapter, tokens, NO_VALUES, signal)).arrays[0];
  }

  async backward(
    adapter: Adapter,
    tokens: Tokens,
    cutGradient: Float32Array,
    signal?: AbortSignal,
  ): Promise<Float32Array[]> {
    return (await this.submit('backward', adapter, tokens, cutGradient, signal)).arrays;
  }

  async finish(
    adapter: Adapter,
    activations: Float32Array,
    labels: Tokens,
    signal?: AbortSignal,
  ): Promise<ServerResult> {
    const { loss, arrays } = await this.submit('finish', adapter, labels, activations, signal);
    return { loss, cutGradient: arrays[0], gradients: arrays.slice(1) };
  }

  async loss(adapter: Adapter, activations: Float32Array, labels: Tokens, signal?: AbortSignal): Promise<number> {
    return (await this.submit('loss', adapter, labels, activations, signal)).loss;
  }

  async generate(adapter: Adapter, prompt: Int32Array, choose: ChooseToken, signal?: AbortSignal): Promise<void> {
    const { facts, name } = this.setup.model;
    if (![0, facts.layers].includes(adapter.layers.length))
      throw new InputError(`The adapter has ${adapter.layers.length} layers, but ${name} has ${facts.layers}.`);
    const request = this.checked('forward', adapter, { rows: 1, ids: prompt }, NO_VALUES);
    await this.inTurn(async () => {
      await this.load(partOf('both', facts.layers), signal);
      const ids = [...request.tokens.ids];
      for (;;) {
        const token = choose(await this.predict(request.adapter, ids, signal));
        if (token === undefined || ids.length === facts.maxTokens) return;
        if (!(Number.isInteger(token) && token >= 0 && token < facts.vocabulary))
          throw new InputError(`Token ${token} is not in the vocabulary of ${name}.`);
        ids.push(token);
      }
    }, signal);
  }

  /** Does not wait for calls under way: they fail. */
  async close(): Promise<void> {
    this.closing.abort(new EdgesplitError('The training engine was closed.'));
    await this.worker.stop();
  }

  private checked(
    call: WorkerRequest['call'],
    { rank, alpha, layers }: Adapter,
    { rows, ids }: Tokens,
    values: Float32Array,
  ): WorkerRequest {
    // Copies, so that the caller may change its arrays, and a view does not take its whole buffer to the worker.
    const adapter = { rank, alpha, layers: layers.map((layer) => layer.slice()) };
    const request = { call, adapter, tokens: { rows, ids: ids.slice() }, values: values.slice() };
    checkRequest(request, this.setup);
    return request;
  }

  private submit(
    call: WorkerRequest['call'],
    adapter: Adapter,
    tokens: Tokens,
    values: Float32Array,
    signal?: AbortSignal,
  ): Promise<WorkerReply> {
    const request = this.checked(call, adapter, tokens, values);
    return this.inTurn(async () => {
      await this.load(this.partWith(request), signal);
      return this.run(request);
    }, signal);
  }

  private inTurn<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const done = this.queue.run(() => {
      signal?.throwIfAborted();
      this.closing.signal.throwIfAborted();
      return work();
    });
    return withSignal([this.closing.signal, signal], (either) => unlessAborted(done, either));
  }

  private get held(): ModelPart {
    return partOf(this.setup.role, this.setup.model.facts.layers, this.setup.layers);
  }

  /** What is held, and what the request needs besides. */
  private partWith({ call, adapter }: WorkerRequest): ModelPart {
    const { held } = this;
    return call === 'forward' || call === 'backward'
      ? { ...held, embeddings: true, layers: Math.max(held.layers, adapter.layers.length) }
      : { ...held, head: true, layers: this.setup.model.facts.layers };
  }

  /** Leaves a living worker that holds `part`. */
  private async load(part: ModelPart, signal?: AbortSignal): Promise<void> {
    const { model } = this.setup;
    if (this.worker.isAlive() && isSameJson(this.held, part)) return;
    await withSignal([this.closing.signal, signal], (either) =>
      model.fetchTensors(weightShapes(model.facts, part).keys(), { signal: either, progress: this.progress }),
    );
    const role = part.head ? (part.embeddings ? 'both' : 'server') : 'device';
    const setup: WorkerSetup = { ...this.setup, role, layers: part.layers };
    this.forgetKept();
    if (this.worker.isAlive()) await this.worker.hold(part);
    else {
      await this.worker.stop();
      this.closing.signal.throwIfAborted();
      this.worker = this.startWorker(setup);
      this.hardware = await this.worker.ready;
    }
    this.setup = setup;
  }

  private forgetKept(): void {
    this.lastForward = undefined;
    this.lastRow = undefined;
  }

  /** The logits after `ids`. The worker is sent only the tokens that it has not read. */
  private async predict(adapter: Adapter, ids: number[], signal?: AbortSignal): Promise<Float32Array> {
    const { lastRow } = this;
    const known = lastRow && (lastRow.adapter === adapter || sameAdapter(lastRow.adapter, adapter)) ? lastRow.ids : [];
    let read = 0;
    while (read < ids.length - 1 && known[read] === ids[read]) read++;
    for (;;) {
      signal?.throwIfAborted();
      this.forgetKept();
      const piece = Int32Array.from(ids.slice(read, read + PROMPT_PIECE_TOKENS));
      const after = read === 0 ? { adapter } : { tokens: read };
      const [logits] = (await this.worker.run({ call: 'predict', ids: piece, after })).arrays;
      read += piece.length;
      this.lastRow = { adapter, ids: ids.slice(0, read) };
      if (read < ids.length) continue;
      checkFinite('a logit', [logits]);
      return logits;
    }
  }

  private async run(request: WorkerRequest): Promise<WorkerReply> {
    const { call } = request;
    const kept = this.lastForward;
    if (call === 'forward' || call === 'backward') this.forgetKept();
    if (call === 'backward' && !(kept && sameInputs(kept, request)))
      await this.worker.run({ ...request, call: 'forward', values: NO_VALUES });
    const reply = await this.worker.run(request);
    if (call === 'forward') this.lastForward = request;
    checkFinite('the loss', [[reply.loss]]);
    checkFinite(call === 'forward' ? 'an activation' : 'a gradient', reply.arrays);
    return reply;
  }
}
