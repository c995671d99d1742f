import { SEGMENT_BYTES, TILE, type WeightFormat } from './layout.js';
import type { Machine } from './machine.js';

export type StoredFormat = Exclude<WeightFormat, 'I8'>;

/** Turns a matrix's rows, as their file has them, into the segments that they are held as, and those into floats. */
export class RowFormat {
  readonly segments: number;
  readonly segmentBytes: number;
  readonly storedRowBytes: number;
  /** One row in 32 bits. */
  private readonly row: number;

  constructor(
    private readonly machine: Machine,
    readonly columns: number,
    private readonly stored: StoredFormat,
    readonly held: WeightFormat,
  ) {
    this.segments = Math.ceil(columns / TILE);
    this.segmentBytes = SEGMENT_BYTES[held];
    this.storedRowBytes = (columns * SEGMENT_BYTES[stored]) / TILE;
    this.row = machine.allocate(this.segments * SEGMENT_BYTES.F32);
  }

  /** `addressOf` gives the place of each row's first segment. The others follow at `strideBytes`. */
  hold(rows: Uint8Array, addressOf: (row: number) => number, strideBytes: number): void {
    const { machine, segments, stored, held, storedRowBytes } = this;
    const { kernels, top } = machine;
    const staged = machine.allocate(segments * SEGMENT_BYTES[stored]);
    kernels.clear(staged, segments * SEGMENT_BYTES[stored]);
    for (let start = 0; start < rows.length; start += storedRowBytes) {
      machine.bytes.set(rows.subarray(start, start + storedRowBytes), staged);
      const to = addressOf(start / storedRowBytes);
      if (held === stored) (held === 'F32' ? kernels.widenF32 : kernels.copy16)(staged, to, strideBytes, segments);
      else {
        kernels[`widen${stored}`](staged, this.row, SEGMENT_BYTES.F32, segments);
        (held === 'I8' ? kernels.narrowToI8 : kernels.narrowToBF16)(this.row, to, strideBytes, segments);
      }
    }
    machine.top = top;
  }

  /** The next call overwrites the result. */
  widen(firstSegment: number, strideBytes: number): Float32Array {
    const widen = this.machine.kernels[`widen${this.held}`];
    for (let segment = 0; segment < this.segments; segment++)
      widen(firstSegment + segment * strideBytes, this.row + segment * SEGMENT_BYTES.F32, 0, 1);
    return this.machine.floatsAt(this.row, this.columns);
  }
}
