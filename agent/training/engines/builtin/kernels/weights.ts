// Conversions between 32-bit floats and the formats that weights are held in, one segment (a tile's row) at a time.
import { FLOAT_BYTES, SEGMENT_BYTES, TILE, VECTOR_BYTES, type WeightFormat } from '../layout.js';
import { type Int, intLanes, kernel, repeat, type Vector, variable, vector } from '../wasm/code.js';
import { times } from './products.js';

const LARGEST_BYTE = 127;

const loadAll = (address: Int, bytes: number): Vector[] =>
  times(bytes / VECTOR_BYTES, (index) => address.loadVector(index * VECTOR_BYTES));

/** Calls `use` with each 16-bit value in the upper half of a lane, four values at a time. */
function eachRaised(segment: Int, use: (bits: Vector) => void): void {
  for (const loaded of loadAll(segment, 2 * TILE)) {
    const halves = variable(loaded);
    use(vector(0).pickHalves(halves, [0, 8, 1, 9, 2, 10, 3, 11]));
    use(vector(0).pickHalves(halves, [4, 12, 5, 13, 6, 14, 7, 15]));
  }
}

/** Avoids subnormal floats, which some processors take a hundred times longer over. */
function fromFloat16(raised: Vector): Vector {
  const bits = variable(raised);
  const magnitude = variable(bits.shiftLeft(1).shiftRight(4));
  const exponent = variable(magnitude.and(intLanes(31 << 23)));
  const normal = magnitude.addInts(intLanes(112 << 23));
  const subnormal = magnitude.addInts(intLanes(113 << 23)).sub(2 ** -14);
  const notFinite = exponent.intsEqual(intLanes(31 << 23)).and(intLanes(255 << 23));
  return subnormal
    .where(exponent.intsEqual(intLanes(0)), normal)
    .or(notFinite)
    .or(bits.and(intLanes(1 << 31)));
}

/** Each calls `use` with a segment's values in order, four at a time. */
export const READERS: Record<WeightFormat, (segment: Int, use: (floats: Vector) => void) => void> = {
  F32: (segment, use) => loadAll(segment, SEGMENT_BYTES.F32).forEach(use),
  BF16: eachRaised,
  F16: (segment, use) => eachRaised(segment, (bits) => use(fromFloat16(bits))),
  I8: (segment, use) => {
    const scale = variable(segment.loadBroadcast(TILE));
    for (const bytes of loadAll(segment, TILE))
      for (const ints of variable(bytes).widenBytes()) use(ints.intsToFloats().mul(scale));
  },
};

/** Reads consecutive segments, and writes each at `stride` from the one before. */
const eachSegment = (fromBytes: number, convert: (from: Int, to: Int) => void) =>
  kernel({ from: 'int', to: 'int', stride: 'int', segments: 'int' }, ({ from, to, stride, segments }) =>
    repeat(segments, 1, () => {
      convert(from, to);
      from.advance(fromBytes);
      to.advance(stride);
    }),
  );

const widen = (format: WeightFormat) =>
  eachSegment(SEGMENT_BYTES[format], (from, to) => {
    let written = 0;
    READERS[format](from, (floats) => to.storeVector(floats, VECTOR_BYTES * written++));
  });

const copy = (bytes: number) =>
  eachSegment(bytes, (from, to) => {
    for (const [index, values] of loadAll(from, bytes).entries()) to.storeVector(values, index * VECTOR_BYTES);
  });

/** To the nearest, and to the even one of two. */
const narrowToBF16 = eachSegment(TILE * FLOAT_BYTES, (from, to) => {
  const rounded = loadAll(from, TILE * FLOAT_BYTES).map((bits) =>
    bits.addInts(intLanes(0x7fff)).addInts(bits.shiftRight(16).and(intLanes(1))),
  );
  for (let pair = 0; pair < rounded.length / 2; pair++) {
    const upperHalves = times(8, (lane) => 2 * lane + 1);
    to.storeVector(rounded[2 * pair].pickHalves(rounded[2 * pair + 1], upperHalves), pair * VECTOR_BYTES);
  }
});

const narrowToI8 = eachSegment(TILE * FLOAT_BYTES, (from, to) => {
  const values = loadAll(from, TILE * FLOAT_BYTES);
  const largest = variable(values.reduce((most, each) => most.max(each.abs()), vector(1e-20)));
  largest.set(largest.max(largest.pickHalves(largest, [4, 5, 6, 7, 0, 1, 2, 3])));
  largest.set(largest.max(largest.pickHalves(largest, [2, 3, 0, 1, 6, 7, 4, 5])));
  const scale = variable(largest.div(LARGEST_BYTE));
  for (let group = 0; group < TILE / VECTOR_BYTES; group++) {
    const [first, second, third, fourth] = values.slice(4 * group).map((each) => each.div(scale).roundToInts());
    to.storeVector(first.narrowToBytes(second, third, fourth), group * VECTOR_BYTES);
  }
  to.storeInt(scale.firstLane(), TILE);
});

export const weightKernels = {
  widenF32: widen('F32'),
  widenF16: widen('F16'),
  widenBF16: widen('BF16'),
  widenI8: widen('I8'),
  copy16: copy(SEGMENT_BYTES.F16),
  narrowToBF16,
  narrowToI8,
};
