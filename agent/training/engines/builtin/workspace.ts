import type { ModelFacts } from '../../models/facts.js';
import type { KeyValueCache } from './cache.js';
import { PANEL_TOKENS, type Panels, roundUp } from './layout.js';
import type { Machine } from './machine.js';
import type { Weights } from './weights.js';

/** The shape and the memory of one pass through some layers and back. */
export class Workspace {
  /** Each row is padded to whole panels. No token sees the padding, which comes after it and has no gradient. */
  readonly paddedTokens: number;
  private readonly panels: number;
  private readonly shared = new Map<unknown, unknown>();

  constructor(
    readonly machine: Machine,
    readonly weights: Weights,
    readonly facts: ModelFacts,
    readonly rows: number,
    readonly tokens: number,
    readonly trains: boolean,
    /** During generation: what the one row's earlier tokens left. */
    readonly cache?: KeyValueCache,
  ) {
    this.paddedTokens = roundUp(tokens, PANEL_TOKENS);
    this.panels = (rows * this.paddedTokens) / PANEL_TOKENS;
  }

  get firstPosition(): number {
    return this.cache?.length ?? 0;
  }

  get isOneToken(): boolean {
    return this.cache !== undefined && this.tokens === 1;
  }

  /** Makes something the first time that any layer asks for it. */
  once<T>(key: unknown, make: () => T): T {
    if (!this.shared.has(key)) this.shared.set(key, make());
    return this.shared.get(key) as T;
  }

  /** A tensor that the next to ask for `name` overwrites. */
  temporary(name: string, width: number): Panels {
    return this.once(`${name} ${width}`, () => this.machine.allocatePanels(this.panels, width));
  }

  /** A tensor that lasts until the way back, if there is one and it `isNeeded` then. */
  kept(name: string, width: number, isNeeded = true): Panels {
    return this.trains && isNeeded ? this.machine.allocatePanels(this.panels, width) : this.temporary(name, width);
  }

  /** Where a token of the unpadded rows is. */
  placeOf(token: number): number {
    return Math.floor(token / this.tokens) * this.paddedTokens + (token % this.tokens);
  }

  /** From rows × tokens × width. */
  write(tensor: Panels, values: Float32Array): Panels {
    this.machine.clear(tensor);
    for (let token = 0; token < this.rows * this.tokens; token++)
      this.machine.writeToken(tensor, this.placeOf(token), values.subarray(token * tensor.width));
    return tensor;
  }

  read(tensor: Panels): Float32Array {
    const values = new Float32Array(this.rows * this.tokens * tensor.width);
    for (let token = 0; token < this.rows * this.tokens; token++)
      this.machine.readToken(tensor, this.placeOf(token), values.subarray(token * tensor.width));
    return values;
  }

  add(left: Panels, right: Panels, output: Panels): Panels {
    this.machine.eachPanel('add', output.width, left, right, output);
    return output;
  }

  /** `width` is that of the norm's gain: less than the tensor's, for a norm of each head. */
  normalise(norm: string, input: Panels, output: Panels, width = input.width): Panels {
    const gain = this.weights.vector(`${norm}.weight`);
    const bias = this.facts.architecture.norm.kind === 'layer' ? this.weights.vector(`${norm}.bias`) : 0;
    this.machine.eachPanel('normalise', input.width / width, width, gain, bias, input, output);
    return output;
  }

  normaliseBackward(norm: string, input: Panels, from: Panels, to: Panels, width = input.width): Panels {
    const gain = this.weights.vector(`${norm}.weight`);
    this.machine.eachPanel('normaliseBackward', input.width / width, width, gain, input, from, to);
    return to;
  }
}
