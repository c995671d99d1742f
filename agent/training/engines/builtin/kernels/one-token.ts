// Products for a single token, as generation needs them. A panel would waste seven of its eight lanes, so here
// features lie along the lanes, and each weight is used as it is read. The result goes to every lane of a panel.
import { FEATURE_BYTES, FLOAT_BYTES, SEGMENT_BYTES, TILE, VECTOR_BYTES, type WeightFormat } from '../layout.js';
import { type Int, kernel, repeat, type Vector, variable, vector, when } from '../wasm/code.js';
import { HALVES, times } from './products.js';
import { READERS } from './weights.js';

const SEGMENT_VECTORS = SEGMENT_BYTES.F32 / VECTOR_BYTES;

/** In every lane. */
function sumOfLanes(lanes: Vector): Vector {
  const sum = variable(lanes);
  sum.set(sum.add(sum.pickHalves(sum, [4, 5, 6, 7, 0, 1, 2, 3])));
  return sum.add(sum.pickHalves(sum, [2, 3, 0, 1, 6, 7, 4, 5]));
}

function storeFeature(panel: Int, feature: Int, value: Vector, accumulates?: Int): void {
  const address = variable(panel.add(feature.mul(FEATURE_BYTES)));
  const stored = variable(value);
  if (accumulates) when(accumulates, () => stored.set(stored.add(address.loadBroadcast())));
  for (const half of HALVES) address.storeVector(stored, half);
}

/** One tile's outputs. `input` has whole tiles of values, and `sums` is scratch for a vector an output. */
const TILE_PRODUCT = {
  tile: 'int',
  nextTileBytes: 'int',
  tiles: 'int',
  input: 'int',
  sums: 'int',
  output: 'int',
  outputs: 'int',
  accumulates: 'int',
} as const;

const tokenByRows = (format: WeightFormat) =>
  kernel(TILE_PRODUCT, ({ tile, nextTileBytes, tiles, input, sums, output, outputs, accumulates }) => {
    repeat(TILE * VECTOR_BYTES, VECTOR_BYTES, (offset) => sums.add(offset).storeVector(0));
    repeat(tiles, 1, () => {
      const segment = variable(tile);
      repeat(TILE * VECTOR_BYTES, VECTOR_BYTES, (offset) => {
        // Two chains, so that an addition seldom waits for the one before it.
        const chains = [variable(sums.add(offset).loadVector()), variable(0)];
        let read = 0;
        READERS[format](segment, (weights) => {
          const chain = chains[read % 2];
          chain.set(weights.mulAdd(input.loadVector(VECTOR_BYTES * read++), chain));
        });
        sums.add(offset).storeVector(chains[0].add(chains[1]));
        segment.advance(SEGMENT_BYTES[format]);
      });
      tile.advance(nextTileBytes);
      input.advance(SEGMENT_BYTES.F32);
    });
    repeat(outputs, 1, (row) =>
      storeFeature(output, row, sumOfLanes(sums.add(row.mul(VECTOR_BYTES)).loadVector()), accumulates),
    );
  });

const tokenByColumns = (format: WeightFormat) =>
  kernel(TILE_PRODUCT, ({ tile, nextTileBytes, tiles, input, sums, output, outputs, accumulates }) => {
    const totals = times(SEGMENT_VECTORS, () => variable(0));
    repeat(tiles, 1, () => {
      const segment = variable(tile);
      repeat(TILE, 1, () => {
        const factor = variable(input.loadBroadcast());
        let read = 0;
        READERS[format](segment, (weights) => {
          const total = totals[read++];
          total.set(weights.mulAdd(factor, total));
        });
        segment.advance(SEGMENT_BYTES[format]);
        input.advance(FLOAT_BYTES);
      });
      tile.advance(nextTileBytes);
    });
    for (const [index, total] of totals.entries()) sums.storeVector(total, index * VECTOR_BYTES);
    repeat(outputs, 1, (column) =>
      storeFeature(output, column, sums.add(column.mul(FLOAT_BYTES)).loadBroadcast(), accumulates),
    );
  });

/** A panel's first token as a row, and then zeros up to `rowBytes`. */
const firstToken = kernel(
  { panel: 'int', width: 'int', row: 'int', rowBytes: 'int' },
  ({ panel, width, row, rowBytes }) => {
    repeat(rowBytes, VECTOR_BYTES, (offset) => row.add(offset).storeVector(0));
    repeat(width, 1, (feature) =>
      row.add(feature.mul(FLOAT_BYTES)).storeInt(panel.add(feature.mul(FEATURE_BYTES)).loadInt()),
    );
  },
);

/** Rows are read this much at a time, so they must be padded to a multiple of it. */
export const ROW_STEP_BYTES = 4 * VECTOR_BYTES;
const STEP_OFFSETS = times(ROW_STEP_BYTES / VECTOR_BYTES, (index) => index * VECTOR_BYTES);

/** The dot product of `token` with each of `count` rows, as the features of a panel. */
const tokenDots = kernel(
  { rows: 'int', rowStride: 'int', count: 'int', token: 'int', rowBytes: 'int', output: 'int' },
  ({ rows, rowStride, count, token, rowBytes, output }) =>
    repeat(count, 1, (row) => {
      const sum = variable(0);
      repeat(rowBytes, ROW_STEP_BYTES, (start) => {
        const [left, right] = [variable(rows.add(start)), variable(token.add(start))];
        sum.set(STEP_OFFSETS.reduce((total, at) => left.loadVector(at).mulAdd(right.loadVector(at), total), sum));
      });
      storeFeature(output, row, sumOfLanes(sum));
      rows.advance(rowStride);
    }),
);

/** The sum of `count` rows by the first token's `weights`, which are a panel. `sums` is scratch for one row. */
const tokenMix = kernel(
  { rows: 'int', rowStride: 'int', count: 'int', weights: 'int', sums: 'int', width: 'int', output: 'int' },
  ({ rows, rowStride, count, weights, sums, width, output }) => {
    repeat(width.mul(FLOAT_BYTES), ROW_STEP_BYTES, (start) => {
      const totals = STEP_OFFSETS.map(() => variable(vector(0)));
      const row = variable(rows.add(start));
      repeat(count.mul(FEATURE_BYTES), FEATURE_BYTES, (offset) => {
        const weight = variable(weights.add(offset).loadBroadcast());
        for (const [index, total] of totals.entries())
          total.set(row.loadVector(STEP_OFFSETS[index]).mulAdd(weight, total));
        row.advance(rowStride);
      });
      for (const [index, total] of totals.entries()) sums.add(start).storeVector(total, STEP_OFFSETS[index]);
    });
    repeat(width, 1, (feature) => storeFeature(output, feature, sums.add(feature.mul(FLOAT_BYTES)).loadBroadcast()));
  },
);

export const oneTokenKernels = {
  tokenByRowsF32: tokenByRows('F32'),
  tokenByRowsF16: tokenByRows('F16'),
  tokenByRowsBF16: tokenByRows('BF16'),
  tokenByRowsI8: tokenByRows('I8'),
  tokenByColumnsF32: tokenByColumns('F32'),
  tokenByColumnsF16: tokenByColumns('F16'),
  tokenByColumnsBF16: tokenByColumns('BF16'),
  tokenByColumnsI8: tokenByColumns('I8'),
  firstToken,
  tokenDots,
  tokenMix,
};
