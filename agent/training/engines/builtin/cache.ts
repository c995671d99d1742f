import type { ModelFacts } from '../../models/facts.js';
import { cachedRowBytes } from './cache-tasks.js';
import { PANEL_TOKENS, roundUp } from './layout.js';
import type { Machine } from './machine.js';

const GROWTH_TOKENS = 256;

/**
 * The keys and values of the tokens that generation has read: a block of rows for the keys of each head of each
 * layer, and then one for its values. It lies on top of the machine's memory between calls, so it grows in place.
 */
export class KeyValueCache {
  /** How many tokens it holds. */
  length = 0;
  blockBytes = 0;
  private readonly address: number;
  private readonly layerBlocks: number;

  constructor(
    private readonly machine: Machine,
    private readonly facts: ModelFacts,
  ) {
    this.address = machine.top;
    this.layerBlocks = 2 * facts.architecture.keyValueHeads;
  }

  firstBlockOf(layer: number): number {
    return this.address + layer * this.layerBlocks * this.blockBytes;
  }

  /** Frees all that lies above the cache. */
  makeRoomFor(moreTokens: number): void {
    const { machine, address, blockBytes } = this;
    const rowBytes = cachedRowBytes(this.facts.architecture.headWidth);
    const blocks = this.facts.layers * this.layerBlocks;
    const neededTokens = this.length + roundUp(moreTokens, PANEL_TOKENS);
    this.blockBytes = Math.max(blockBytes, roundUp(neededTokens, GROWTH_TOKENS) * rowBytes);
    machine.top = address;
    machine.allocate(blocks * this.blockBytes);
    if (this.blockBytes === blockBytes) return;
    for (let block = blocks - 1; block > 0; block--) {
      const from = address + block * blockBytes;
      machine.bytes.copyWithin(address + block * this.blockBytes, from, from + this.length * rowBytes);
    }
  }
}
