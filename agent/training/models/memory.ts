import { sum } from '../../../shared/base/statistics.js';
import { type EngineKind, type EngineOptions, type ModelPart, partOf } from '../engine.js';
import { adapterLayerLength } from './adapter.js';
import type { ModelFacts } from './facts.js';
import type { Linear } from './families/family.js';
import { weightShapes } from './shapes.js';

const MIB = 2 ** 20;
/** What a worker holds before it loads a model. */
const RUNTIME_BYTES: Record<EngineKind, number> = { builtin: 64 * MIB, pytorch: 800 * MIB };
/** All that WebAssembly can address. */
export const WASM_BYTES = 4096 * MIB;
/** A layer's passing values, counted in layers' kept values. */
const WORKING_LAYERS = 2;
/** Weights and AdamW's two moments before a step and after it, and the weights and gradients of the call between. */
const ADAPTER_COPIES = 10;
/** The built-in engine keeps a scale with every 48 weights of 8 bits. */
const BYTES_PER_WEIGHT = { 8: 52 / 48, 16: 2, 32: 4 };

export interface DeviceBudget extends Pick<EngineOptions, 'kind' | 'weightBits'> {
  /** What the engine may use. */
  memoryBytes: number;
  rows: number;
  tokens: number;
  /** Of the adapter. Absent leaves the adapter out of the estimate. */
  rank?: number;
}

/** What a token keeps because targets need their inputs again. That of the projections is counted with the layer's. */
function targetInputs({ targets, architecture }: ModelFacts): number {
  const { attentionOutput, gate, up, down } = architecture;
  const isTarget = (linear?: Linear): boolean => targets.some(({ module }) => module === linear?.module);
  return sum(
    [[attentionOutput], [up, gate], [down]].map((readers) => (readers.some(isTarget) ? (readers[0]?.inputs ?? 0) : 0)),
  );
}

/** What one layer keeps of a step for its backward pass. */
function keptBytes(facts: ModelFacts, budget: DeviceBudget): number {
  const { hidden, inner, heads, attentionWidth, architecture } = facts;
  const { gate, norms } = architecture;
  const perToken =
    budget.kind === 'pytorch'
      ? 8 * hidden + 5 * inner + heads * budget.tokens
      : (norms.afterAttention ? 5 : 3) * hidden + (norms.query ? 5 : 3) * attentionWidth + (gate ? 2 : 1) * inner;
  return 4 * budget.rows * budget.tokens * (perToken + targetInputs(facts));
}

/** An estimate, from the weights and from what the backward pass keeps. */
function fits(facts: ModelFacts, part: ModelPart, budget: DeviceBudget): boolean {
  const { kind, weightBits = 32, memoryBytes, rows, tokens } = budget;
  const bits = kind === 'builtin' && facts.storedBits === 16 && weightBits === 32 ? 16 : weightBits;
  const weights = sum([...weightShapes(facts, part).values()].map(([length, width = 1]) => length * width));
  // PyTorch holds the logits, their softmax and its gradient.
  const logitBytes = part.head && kind === 'pytorch' ? 3 * 4 * rows * tokens * facts.vocabulary : 0;
  const adapterBytes = 4 * ADAPTER_COPIES * part.layers * adapterLayerLength(facts, budget.rank ?? 0);
  const stepBytes = (part.layers + WORKING_LAYERS) * keptBytes(facts, budget) + logitBytes;
  const bytes = BYTES_PER_WEIGHT[bits] * weights + stepBytes;
  return bytes + adapterBytes + RUNTIME_BYTES[kind] <= memoryBytes && (kind !== 'builtin' || bytes <= WASM_BYTES);
}

/** A device's `maxLayers`. 0 if no layer fits. */
export function layersThatFit(facts: ModelFacts, budget: DeviceBudget): number {
  let layers = 0;
  while (layers < facts.layers - 1 && fits(facts, partOf('device', facts.layers, layers + 1), budget)) layers++;
  return layers;
}

/** Whether a device can take the placement `local`. */
export function wholeModelFits(facts: ModelFacts, budget: DeviceBudget): boolean {
  return fits(facts, partOf('both', facts.layers), budget);
}
