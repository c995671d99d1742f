import type { AdapterIdentity } from '../../shared/protocol/round.js';
import { adapterLayerLength, initialAdapterLayer } from '../../shared/protocol/round-zero.js';

export const layerBytesOf = ({ layout, rank }: AdapterIdentity): number =>
  Float32Array.BYTES_PER_ELEMENT * adapterLayerLength(layout, rank);

/** Views into `bytes`, or into a copy where they are not aligned. */
export function layersIn(bytes: Uint8Array, layerBytes: number): Float32Array[] {
  const { BYTES_PER_ELEMENT } = Float32Array;
  const { buffer, byteOffset } = bytes.byteOffset % BYTES_PER_ELEMENT === 0 ? bytes : new Uint8Array(bytes);
  return Array.from(
    { length: bytes.length / layerBytes },
    (_, index) => new Float32Array(buffer, byteOffset + index * layerBytes, layerBytes / BYTES_PER_ELEMENT),
  );
}

/** Every layer's weights after one round, in one buffer, so that a thousand downloads share it. Never changed. */
export class FleetAdapter {
  readonly layers: Float32Array[];

  constructor(
    readonly bytes: Uint8Array,
    private readonly layerBytes: number,
  ) {
    this.layers = layersIn(bytes, layerBytes);
  }

  static of(layers: Float32Array[]): FleetAdapter {
    const values = new Float32Array(layers.length * layers[0].length);
    for (const [index, layer] of layers.entries()) values.set(layer, index * layer.length);
    return new FleetAdapter(new Uint8Array(values.buffer), layers[0].byteLength);
  }

  static initial({ layout, rank }: AdapterIdentity, seed: number): FleetAdapter {
    return FleetAdapter.of(
      Array.from({ length: layout.layers }, (_, index) => initialAdapterLayer(layout, rank, seed, index)),
    );
  }

  bytesOf(fromLayer: number, count: number): Uint8Array {
    return this.bytes.subarray(fromLayer * this.layerBytes, (fromLayer + count) * this.layerBytes);
  }
}
