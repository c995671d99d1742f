// Tensors as bytes. Every platform that runs an agent is little-endian, so typed arrays are copied as they are.
import { concatBytes } from '../../../shared/base/bytes.js';
import { InputError } from '../../../shared/base/errors.js';
import type { LoraJob } from '../../../shared/protocol/job.js';
import type { LayerState } from '../adamw.js';

type WireBits = LoraJob['wireBits'];

const bytesOf = (array: ArrayBufferView): Uint8Array =>
  new Uint8Array(array.buffer, array.byteOffset, array.byteLength);

/** A copy, since a typed array can view only aligned bytes. */
function bufferOf(bytes: Uint8Array, expectedBytes: number, what: string): ArrayBuffer {
  if (bytes.length !== expectedBytes)
    throw new InputError(`${what} came as ${bytes.length} bytes, but ${expectedBytes} were expected.`);
  return new Uint8Array(bytes).buffer;
}

/** At 8 bits, this many values share a scale. One scale for a whole token would let an outlier flatten the rest. */
const BLOCK_VALUES = 32;
const SCALE_BYTES = 2;
const LARGEST_CODE = 127;

export const bytesPerValue = (bits: WireBits): number => (bits === 8 ? 1 + SCALE_BYTES / BLOCK_VALUES : bits / 8);

/** bfloat16 has the range of 32 bits, so large activations and tiny gradients both fit. */
function toBfloat16(values: Float32Array, rounding: 'nearest' | 'up'): Uint16Array {
  const words = new Uint32Array(values.buffer, values.byteOffset, values.length);
  const halves = new Uint16Array(values.length);
  for (let index = 0; index < words.length; index++) {
    // A tie goes to the even one.
    const bias = rounding === 'up' ? 0xffff : 0x7fff + ((words[index] >>> 16) & 1);
    halves[index] = (words[index] + bias) >>> 16;
  }
  return halves;
}

function fromBfloat16(halves: Uint16Array): Float32Array {
  const words = new Uint32Array(halves.length);
  for (let index = 0; index < halves.length; index++) words[index] = halves[index] << 16;
  return new Float32Array(words.buffer);
}

/** Every block's scale as bfloat16, and then one signed byte for each value. */
function encodeBlocks(values: Float32Array): Uint8Array {
  const largest = new Float32Array(Math.ceil(values.length / BLOCK_VALUES));
  for (let index = 0; index < values.length; index++) {
    const block = Math.floor(index / BLOCK_VALUES);
    largest[block] = Math.max(largest[block], Math.abs(values[index]));
  }
  // Rounded up, so that a block's largest value still has a code.
  const sent = toBfloat16(
    largest.map((value) => value / LARGEST_CODE),
    'up',
  );
  const scales = fromBfloat16(sent);
  const codes = new Int8Array(values.length);
  for (let index = 0; index < values.length; index++)
    codes[index] = Math.round(values[index] / scales[Math.floor(index / BLOCK_VALUES)]);
  return concatBytes([bytesOf(sent), bytesOf(codes)]);
}

function decodeBlocks(bytes: Uint8Array, count: number): Float32Array {
  const blocks = Math.ceil(count / BLOCK_VALUES);
  const buffer = bufferOf(bytes, SCALE_BYTES * blocks + count, 'The values at the cut');
  const scales = fromBfloat16(new Uint16Array(buffer, 0, blocks));
  const codes = new Int8Array(buffer, SCALE_BYTES * blocks);
  const values = new Float32Array(count);
  for (let index = 0; index < count; index++) values[index] = codes[index] * scales[Math.floor(index / BLOCK_VALUES)];
  return values;
}

export function encodeValues(values: Float32Array, bits: WireBits): Uint8Array {
  if (bits === 8) return encodeBlocks(values);
  return bytesOf(bits === 32 ? values : toBfloat16(values, 'nearest'));
}

export function decodeValues(bytes: Uint8Array, count: number, bits: WireBits): Float32Array {
  if (bits === 8) return decodeBlocks(bytes, count);
  const buffer = bufferOf(bytes, (count * bits) / 8, 'The values at the cut');
  return bits === 32 ? new Float32Array(buffer) : fromBfloat16(new Uint16Array(buffer));
}

/** What a device sends in place of activations when the server runs every layer. */
export function encodeTokens(labels: Int32Array, inputs: Int32Array): Uint8Array {
  return concatBytes([bytesOf(labels), bytesOf(inputs)]);
}

export function decodeTokens(bytes: Uint8Array, tokens: number): { labels: Int32Array; inputs: Int32Array } {
  const ids = new Int32Array(bufferOf(bytes, 2 * tokens * Int32Array.BYTES_PER_ELEMENT, 'The tokens'));
  return { labels: ids.subarray(0, tokens), inputs: ids.subarray(tokens) };
}

export function encodeActivations(labels: Int32Array, activations: Float32Array, bits: WireBits): Uint8Array {
  return concatBytes([bytesOf(labels), encodeValues(activations, bits)]);
}

export function decodeActivations(
  bytes: Uint8Array,
  tokens: number,
  hidden: number,
  bits: WireBits,
): { labels: Int32Array; activations: Float32Array } {
  const labelBytes = tokens * Int32Array.BYTES_PER_ELEMENT;
  return {
    labels: new Int32Array(bufferOf(bytes.subarray(0, labelBytes), labelBytes, 'The labels')),
    activations: decodeValues(bytes.subarray(labelBytes), tokens * hidden, bits),
  };
}

/** The size of one layer's state, for an adapter of `layerLength` numbers a layer. */
export const layerStateBytes = (layerLength: number): number => 3 * Float32Array.BYTES_PER_ELEMENT * layerLength;

export function encodeLayers(layers: LayerState[]): Uint8Array {
  return concatBytes(layers.flatMap((layer) => [layer.weights, layer.firstMoment, layer.secondMoment].map(bytesOf)));
}

export function decodeLayers(bytes: Uint8Array, count: number, layerLength: number): LayerState[] {
  const values = new Float32Array(bufferOf(bytes, count * layerStateBytes(layerLength), 'The layers'));
  const part = (index: number): Float32Array => values.subarray(index * layerLength, (index + 1) * layerLength);
  return Array.from({ length: count }, (_, layer) => ({
    weights: part(3 * layer),
    firstMoment: part(3 * layer + 1),
    secondMoment: part(3 * layer + 2),
  }));
}

/** For a round, which takes no optimiser state. */
export function encodeWeights(layers: LayerState[]): Uint8Array {
  return concatBytes(layers.map(({ weights }) => bytesOf(weights)));
}

export function decodeWeights(bytes: Uint8Array, count: number, layerLength: number): Float32Array[] {
  const expectedBytes = count * layerLength * Float32Array.BYTES_PER_ELEMENT;
  const values = new Float32Array(bufferOf(bytes, expectedBytes, "The fleet's layers"));
  return Array.from({ length: count }, (_, layer) => values.slice(layer * layerLength, (layer + 1) * layerLength));
}
