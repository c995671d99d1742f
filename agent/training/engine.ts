import { EdgesplitError } from '../../shared/base/errors.js';

export const ENGINE_KINDS = ['builtin', 'pytorch'] as const;
export type EngineKind = (typeof ENGINE_KINDS)[number];

/** A label that does not count towards the loss, such as padding at the end of a row. */
export const NO_LABEL = -100;

/** `rows` sequences of equal length, row after row. */
export interface Tokens {
  rows: number;
  ids: Int32Array;
}

/**
 * The LoRA weights of consecutive layers, one array a layer. Each holds, for every target of the model in turn,
 * A (rank × inputs) and then B (outputs × rank). A target's output gains `alpha / rank × B A x`.
 */
export interface Adapter {
  rank: number;
  alpha: number;
  layers: Float32Array[];
}

export interface ServerResult {
  /** Mean cross-entropy over the labels that count, in nats. */
  loss: number;
  /** In the shape of the adapter's `layers`. */
  gradients: Float32Array[];
  /** In the shape of the activations. */
  cutGradient: Float32Array;
}

/** Is given the next token's logits, which it may change. */
export type ChooseToken = (logits: Float32Array) => number | undefined;

/** The adapter that leaves the base model as it is, for `generate`. */
export const NO_ADAPTER: Adapter = { rank: 1, alpha: 1, layers: [] };

/** Which base weights an engine holds. */
export interface ModelPart {
  embeddings: boolean;
  /** How many of the first layers. */
  layers: number;
  head: boolean;
}

export type EngineHardware = EngineProcessor & {
  /** Of the software that an engine runs on, if that is not ours: `python`, `torch`, and with a GPU `cuda`. */
  versions?: Record<string, string>;
};

type EngineProcessor =
  | { kind: 'cpu'; threads: number; whyNoGpu?: string }
  /** The built-in engine with its frozen products on a GPU. `threads` do the rest. */
  | { kind: 'webgpu'; name: string; threads: number }
  | {
      kind: 'cuda';
      index: number;
      name: string;
      uuid?: string;
      multiprocessors?: number;
      /** Such as `8.7`. */
      computeCapability?: string;
      freeMemoryBytes?: number;
    };

/**
 * Holds base weights and nothing of any adapter: each result depends only on the call's arguments, which are left
 * unchanged. So one engine serves many devices, and a step that is dropped leaves no trace. Calls run one at a time.
 *
 * The adapter's length gives the cut. A device passes the model's first layers, and a server its last.
 * Activations are rows × tokens × width. Labels are already shifted: each is the token that follows its position.
 *
 * Each call first loads whatever weights it lacks. A call whose `signal` aborts fails at once; if it has begun, the
 * worker still finishes it, so that the weights stay loaded. `close` ends that too.
 */
export interface Engine {
  readonly kind: EngineKind;
  readonly hardware: EngineHardware;
  /** Loads ahead of need what a device's cut takes, with the embeddings, and frees the rest where it can. */
  hold(part: Omit<ModelPart, 'embeddings'>, signal?: AbortSignal): Promise<void>;
  /** Device: embeds the tokens and runs the first layers. */
  forward(adapter: Adapter, tokens: Tokens, signal?: AbortSignal): Promise<Float32Array>;
  /** Device: the adapter's gradients. Repeats `forward` only if the last one had other arguments. */
  backward(adapter: Adapter, tokens: Tokens, cutGradient: Float32Array, signal?: AbortSignal): Promise<Float32Array[]>;
  /** Server: the last layers, the loss, and the way back to the cut. */
  finish(adapter: Adapter, activations: Float32Array, labels: Tokens, signal?: AbortSignal): Promise<ServerResult>;
  /** Server: the loss alone, for evaluation. */
  loss(adapter: Adapter, activations: Float32Array, labels: Tokens, signal?: AbortSignal): Promise<number>;
  /**
   * Built-in engine only. Reads `prompt`, and then each token that `choose` gives, until that gives none or the row is
   * as long as the model takes. An adapter with no layers is the base model. It is all one call, and others wait for
   * it. What a prompt shares with the last call's tokens is not computed again, unless a `forward` came between.
   */
  generate(adapter: Adapter, prompt: Int32Array, choose: ChooseToken, signal?: AbortSignal): Promise<void>;
  close(): Promise<void>;
}

export interface EngineOptions {
  kind: EngineKind;
  /** What is loaded at first: for a device the embeddings and `maxLayers` layers, for a server every layer and the head. */
  role: 'device' | 'server' | 'both';
  maxLayers?: number;
  /**
   * `auto` is the default. In PyTorch it takes the first CUDA GPU if there is one; otherwise `cpu` or `cuda:N`. In the
   * built-in engine it takes WebGPU where that is offered, right and faster; `webgpu` takes it even where it is slower.
   */
  processor?: string;
  /** On a CPU only. Absent lets the engine choose. */
  threads?: number;
  /**
   * The most bits that a base weight is held in; adapters always have 32. Absent keeps the model's own in the built-in
   * engine, and is 32 in PyTorch. Only the built-in engine has 8.
   */
  weightBits?: 8 | 16 | 32;
  /** Told how far the fetching of weights is, whenever some are loaded. */
  progress?(detail: string): void;
}

/** The worker died during a call. The next call starts a new one, so the step can be tried again. */
export class EngineCrashError extends EdgesplitError {
  override name = 'EngineCrashError';
}

/** A loss, activation or gradient is NaN or infinite. Trying the same step again gives the same. */
export class DivergedError extends EdgesplitError {
  override name = 'DivergedError';
}

/** What a role needs. `cut` matters only to a device: `both` is the whole model, and a server has every layer. */
export function partOf(role: EngineOptions['role'], modelLayers: number, cut = modelLayers): ModelPart {
  const layers = role === 'device' ? Math.max(0, Math.min(cut, modelLayers)) : modelLayers;
  return { embeddings: role !== 'server', layers, head: role !== 'device' };
}

/** A step with an adapter of every layer, as the placements `local` and `server` take it. Equal to any split step. */
export async function wholeModelStep(
  engine: Engine,
  adapter: Adapter,
  tokens: Tokens,
  labels: Tokens,
  signal?: AbortSignal,
): Promise<Omit<ServerResult, 'cutGradient'>> {
  const { loss, gradients } = await engine.finish(
    adapter,
    await embed(engine, adapter, tokens, signal),
    labels,
    signal,
  );
  return { loss, gradients };
}

export async function wholeModelLoss(
  engine: Engine,
  adapter: Adapter,
  tokens: Tokens,
  labels: Tokens,
  signal?: AbortSignal,
): Promise<number> {
  return engine.loss(adapter, await embed(engine, adapter, tokens, signal), labels, signal);
}

const embed = (engine: Engine, adapter: Adapter, tokens: Tokens, signal?: AbortSignal): Promise<Float32Array> =>
  engine.forward({ ...adapter, layers: [] }, tokens, signal);
