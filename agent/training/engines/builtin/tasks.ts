// The pieces into which work is divided among threads. Each output is computed whole by one task, in one order, so
// results do not depend on the number of threads. A task's arguments are numbers, since they cross shared memory.
import { attend, attendBackward } from './attention-tasks.js';
import { attendCached } from './cache-tasks.js';
import type { Kernels, TaskThread } from './kernels/index.js';
import { BLOCK_DEPTH, BLOCK_TILES, FEATURE_BYTES, FLOAT_BYTES, SEGMENT_BYTES, TILE } from './layout.js';

export const FORMATS = ['F32', 'F16', 'BF16', 'I8'] as const;
const WIDENERS = FORMATS.map((format) => `widen${format}` as const);
export const BLOCK_BYTES = TILE * BLOCK_DEPTH * FLOAT_BYTES;
/** More panels would not fit in the second-level cache, and fewer would widen the weights more often. */
export const PANELS_PER_TASK = 32;

/** One tile's outputs, for some panels. */
function frozenProduct({ kernels, index }: TaskThread, task: number, values: Float64Array): void {
  const [tiles, format, outputTileBytes, inputTileBytes, byRows, blocks, accumulates, panels] = values;
  const [input, inputStride, inputs, output, outputStride, outputs] = values.subarray(8);
  const outputTiles = Math.ceil(outputs / TILE);
  const outputTile = task % outputTiles;
  const firstPanel = Math.floor(task / outputTiles) * PANELS_PER_TASK;
  const block = blocks + index * BLOCK_BYTES;
  const widen = kernels[WIDENERS[format]];
  const multiply = byRows ? kernels.blockByRows : kernels.blockByColumns;
  const rowBytes = (byRows ? BLOCK_DEPTH : TILE) * FLOAT_BYTES;
  const nextTileBytes = byRows ? SEGMENT_BYTES.F32 : TILE * SEGMENT_BYTES.F32;
  for (let first = 0; first < inputs; first += BLOCK_DEPTH) {
    const depth = Math.min(BLOCK_DEPTH, inputs - first);
    for (let tile = 0; tile < BLOCK_TILES && tile * TILE < depth; tile++) {
      const from = tiles + outputTile * outputTileBytes + (first / TILE + tile) * inputTileBytes;
      widen(from, block + tile * nextTileBytes, rowBytes, TILE);
    }
    multiply(
      block,
      Math.min(TILE, outputs - outputTile * TILE),
      depth,
      input + firstPanel * inputStride + first * FEATURE_BYTES,
      inputStride,
      output + firstPanel * outputStride + outputTile * TILE * FEATURE_BYTES,
      outputStride,
      Math.min(PANELS_PER_TASK, panels - firstPanel),
      first > 0 ? 1 : accumulates,
    );
  }
}

const TOKEN_KERNELS = [
  FORMATS.map((format) => `tokenByColumns${format}` as const),
  FORMATS.map((format) => `tokenByRows${format}` as const),
];

/** One tile's outputs, for a single token whose `input` is a row. */
function frozenTokenProduct({ kernels, index }: TaskThread, outputTile: number, values: Float64Array): void {
  const [tiles, format, outputTileBytes, inputTileBytes, byRows, blocks, accumulates, input, inputs, output, outputs] =
    values;
  kernels[TOKEN_KERNELS[byRows][format]](
    tiles + outputTile * outputTileBytes,
    inputTileBytes,
    Math.ceil(inputs / TILE),
    input,
    blocks + index * BLOCK_BYTES,
    output + outputTile * TILE * FEATURE_BYTES,
    Math.min(TILE, outputs - outputTile * TILE),
    accumulates,
  );
}

/** The kernels that are run once for each panel. */
export const PANEL_KERNELS = [
  'add',
  'fillWithBias',
  'normalise',
  'normaliseBackward',
  'rotate',
  'activate',
  'activateBackward',
  'foldLogits',
  'product',
] as const satisfies (keyof Kernels)[];

/** `values` are the kernel's index, and then each argument's first value and its step from panel to panel. */
function eachPanel({ kernels }: TaskThread, panel: number, values: Float64Array): void {
  const given: number[] = [];
  for (let at = 1; at < values.length; at += 2) given.push(values[at] + panel * values[at + 1]);
  kernels[PANEL_KERNELS[values[0]]](...given);
}

export const TASKS = { frozenProduct, frozenTokenProduct, eachPanel, attend, attendBackward, attendCached };
export type TaskName = keyof typeof TASKS;
