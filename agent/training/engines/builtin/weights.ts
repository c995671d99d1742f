import type { EngineOptions } from '../../engine.js';
import type { FrozenMatrix, NewMatrix } from './frozen.js';
import { SEGMENT_BYTES, TILE, type WeightFormat } from './layout.js';
import type { Machine } from './machine.js';
import { RowFormat, type StoredFormat } from './row-format.js';

/** Some whole rows of a tensor, as its file has them. A vector is one row. */
export interface WeightRows {
  name: string;
  format: StoredFormat;
  shape: number[];
  firstRow: number;
  bytes: Uint8Array;
}

export function heldFormat(stored: StoredFormat, weightBits: EngineOptions['weightBits']): WeightFormat {
  if (weightBits === 8) return 'I8';
  return weightBits === 16 && stored === 'F32' ? 'BF16' : stored;
}

/** The base weights that are loaded, by name. Gains and biases are few, and have 32 bits. */
export class Weights {
  private readonly matrices = new Map<string, FrozenMatrix>();
  private readonly vectors = new Map<string, number>();

  constructor(
    private readonly machine: Machine,
    private readonly newMatrix: NewMatrix,
    private readonly weightBits: EngineOptions['weightBits'],
  ) {}

  async store({ name, format, shape, firstRow, bytes }: WeightRows): Promise<void> {
    const [rows, columns] = shape;
    if (shape.length === 1) {
      this.vectors.set(name, this.widen(format, rows, bytes));
      return;
    }
    if (firstRow === 0) {
      const rowFormat = new RowFormat(this.machine, columns, format, heldFormat(format, this.weightBits));
      this.matrices.set(name, this.newMatrix(rows, rowFormat));
    }
    await this.matrix(name).store(firstRow, bytes);
  }

  matrix(name: string): FrozenMatrix {
    return loaded(name, this.matrices);
  }

  /** Its address. */
  vector(name: string): number {
    return loaded(name, this.vectors);
  }

  private widen(format: StoredFormat, length: number, bytes: Uint8Array): number {
    const { machine } = this;
    const segments = Math.ceil(length / TILE);
    const address = machine.allocate(segments * SEGMENT_BYTES.F32);
    const staged = machine.allocate(segments * SEGMENT_BYTES[format]);
    machine.bytes.set(bytes, staged);
    machine.kernels[`widen${format}`](staged, address, SEGMENT_BYTES.F32, segments);
    machine.top = staged;
    return address;
  }
}

function loaded<T>(name: string, tensors: Map<string, T>): T {
  const tensor = tensors.get(name);
  if (tensor === undefined) throw new Error(`the tensor ${name} is not loaded`);
  return tensor;
}
