import { FLOAT_BYTES, type Panels, roundUp, TILE } from './layout.js';
import type { Machine } from './machine.js';
import type { RowFormat } from './row-format.js';
import { BLOCK_BYTES, FORMATS, PANELS_PER_TASK } from './tasks.js';

export interface Product {
  input: Panels;
  output: Panels;
  /** Which side of the matrix, as it is stored, the output's features belong to. */
  outputsAre: 'rows' | 'columns';
  /** For a slab of the matrix: where it starts, which is a multiple of `TILE`. The tensors give its length. */
  firstRow?: number;
  /** Adds to the output, and does not replace it. */
  accumulates?: boolean;
  /** Only the first token counts. The output's others may be any finite numbers. */
  isOneToken?: boolean;
}

/** `values` may be overwritten once it returns. */
export type RowReader = (values: Float32Array, index: number) => void;

/** A matrix of base weights. It is all that differs between WebAssembly and WebGPU. */
export interface FrozenMatrix {
  /** Takes whole rows, as their file has them. */
  store(firstRow: number, stored: Uint8Array): void | Promise<void>;
  readRows(rows: ArrayLike<number>, use: RowReader): void | Promise<void>;
  multiply(product: Product): void | Promise<void>;
}

export type NewMatrix = (rows: number, format: RowFormat) => FrozenMatrix;

/** A matrix in the machine's own memory. */
class TiledMatrix implements FrozenMatrix {
  private readonly tileBytes: number;
  private readonly tiles: number;

  constructor(
    private readonly machine: Machine,
    private readonly blocks: number,
    rows: number,
    private readonly format: RowFormat,
  ) {
    this.tileBytes = TILE * format.segmentBytes;
    const bandBytes = format.segments * this.tileBytes;
    const bands = Math.ceil(rows / TILE);
    this.tiles = machine.allocate(bands * bandBytes);
    machine.kernels.clear(this.tiles + (bands - 1) * bandBytes, bandBytes);
  }

  store(firstRow: number, stored: Uint8Array): void {
    this.format.hold(stored, (row) => this.firstSegment(firstRow + row), this.tileBytes);
  }

  readRows(rows: ArrayLike<number>, use: RowReader): void {
    for (let index = 0; index < rows.length; index++)
      use(this.format.widen(this.firstSegment(rows[index]), this.tileBytes), index);
  }

  multiply({ input, output, outputsAre, firstRow = 0, accumulates = false, isOneToken }: Product): void {
    const { machine, tileBytes, format } = this;
    const byRows = outputsAre === 'rows';
    const bandBytes = format.segments * tileBytes;
    const outputTiles = Math.ceil(output.width / TILE);
    const weights = [
      this.firstSegment(firstRow),
      FORMATS.indexOf(format.held),
      byRows ? bandBytes : tileBytes,
      byRows ? tileBytes : bandBytes,
      Number(byRows),
      this.blocks,
      Number(accumulates),
    ];
    if (!isOneToken) {
      const tensors = [input, output].flatMap(({ address, strideBytes, width }) => [address, strideBytes, width]);
      const tasks = outputTiles * Math.ceil(output.count / PANELS_PER_TASK);
      machine.threads.run('frozenProduct', tasks, [...weights, output.count, ...tensors]);
      return;
    }
    const rowBytes = roundUp(input.width, TILE) * FLOAT_BYTES;
    const row = machine.allocate(rowBytes);
    machine.kernels.firstToken(input.address, input.width, row, rowBytes);
    machine.threads.run('frozenTokenProduct', outputTiles, [
      ...weights,
      row,
      input.width,
      output.address,
      output.width,
    ]);
    machine.top = row;
  }

  private firstSegment(row: number): number {
    const { segments, segmentBytes } = this.format;
    return this.tiles + Math.floor(row / TILE) * segments * this.tileBytes + (row % TILE) * segmentBytes;
  }
}

export function wasmMatrices(machine: Machine): NewMatrix {
  const blocks = machine.allocate(machine.threads.count * BLOCK_BYTES);
  return (rows, format) => new TiledMatrix(machine, blocks, rows, format);
}
