import type { Adapter, EngineHardware, EngineOptions, ModelPart, Tokens } from '../engine.js';
import type { Model } from '../models/source.js';

/** What a worker loads. */
export interface WorkerSetup extends Omit<EngineOptions, 'maxLayers' | 'progress'> {
  model: Model;
  /** How many of the first layers. */
  layers: number;
}

/** `backward` belongs to the `forward` before it, and uses up what that kept. */
export interface WorkerRequest {
  call: 'forward' | 'backward' | 'finish' | 'loss';
  adapter: Adapter;
  /** Labels on a server. */
  tokens: Tokens;
  /** Activations on a server, their gradient for `backward`, and empty for `forward`. */
  values: Float32Array;
}

/** Runs more tokens of one row through the whole model. The worker keeps their keys and values until a `forward`. */
export interface PredictRequest {
  call: 'predict';
  ids: Int32Array;
  /** The start of a row with this adapter, or the first `tokens` of the row that is kept. */
  after: { adapter: Adapter } | { tokens: number };
}

/** The values at the cut, unless the call gives none, and then each layer's gradient. For `predict`, the last logits. */
export interface WorkerReply {
  loss: number;
  arrays: Float32Array[];
}

/** A thread or a process that holds the weights. It is given one checked request at a time. */
export interface EngineWorker {
  /** Settles once the weights are loaded. */
  ready: Promise<EngineHardware>;
  /** Rejects with an `EngineCrashError` if the worker dies. */
  run(request: WorkerRequest | PredictRequest): Promise<WorkerReply>;
  /**
   * Loads what it lacks of `part`, whose tensors are on this machine, and frees the rest. It may drop what `forward`
   * or `predict` kept.
   */
  hold(part: ModelPart): Promise<void>;
  isAlive(): boolean;
  stop(): Promise<void>;
}
