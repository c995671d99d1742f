import type { FrozenMatrix, Product, RowReader } from '../frozen.js';
import { FEATURE_BYTES, FLOAT_BYTES, featuresOf, PANEL_TOKENS, type Panels, roundUp, TILE } from '../layout.js';
import type { Machine } from '../machine.js';
import type { RowFormat } from '../row-format.js';
import type { Gpu } from './gpu.js';
import { QUAD, WORKGROUP } from './shader.js';

const SHAPE_BYTES = 32;
const MOST_READ_BYTES = 4 * 2 ** 20;

const quadsOf = ({ width }: Panels): number => Math.ceil(width / QUAD);
/** On the GPU a panel has whole quads, and nothing between it and the next. */
const panelBytesOf = (tensor: Panels): number => quadsOf(tensor) * QUAD * FEATURE_BYTES;

/** A matrix in a GPU's memory. One that is too large for a buffer is held in parts of whole rows. */
export class GpuMatrix implements FrozenMatrix {
  private readonly rowBytes: number;
  private readonly partRows: number;
  private readonly parts: GPUBuffer[];

  constructor(
    private readonly gpu: Gpu,
    private readonly machine: Machine,
    rows: number,
    private readonly format: RowFormat,
  ) {
    this.rowBytes = format.segments * format.segmentBytes;
    this.partRows = TILE * Math.max(1, Math.floor(gpu.mostBufferBytes / this.rowBytes / TILE));
    this.parts = Array.from({ length: Math.ceil(rows / this.partRows) }, (_, part) =>
      gpu.device.createBuffer({
        size: Math.min(this.partRows, roundUp(rows, QUAD) - part * this.partRows) * this.rowBytes,
        usage: GPUBufferUsage.STORAGE | GPUBufferUsage.COPY_DST | GPUBufferUsage.COPY_SRC,
      }),
    );
  }

  store(firstRow: number, stored: Uint8Array): Promise<void> {
    const { machine, format, rowBytes } = this;
    const rows = stored.length / format.storedRowBytes;
    const held = machine.allocate(rows * rowBytes);
    format.hold(stored, (row) => held + row * rowBytes, format.segmentBytes);
    for (const { part, first, count, before } of this.spans(firstRow, rows)) {
      const start = held + before * rowBytes;
      // A copy, since not every browser takes a view of shared memory.
      this.gpu.device.queue.writeBuffer(part, first * rowBytes, machine.bytes.slice(start, start + count * rowBytes));
    }
    machine.top = held;
    return this.gpu.settle();
  }

  async readRows(rows: ArrayLike<number>, use: RowReader): Promise<void> {
    const { machine, format, rowBytes, partRows } = this;
    const together = Math.ceil(MOST_READ_BYTES / rowBytes);
    const held = machine.allocate(rowBytes);
    for (let first = 0; first < rows.length; first += together) {
      const count = Math.min(together, rows.length - first);
      const copy = (commands: GPUCommandEncoder, result: GPUBuffer): void => {
        for (let index = 0; index < count; index++) {
          const row = rows[first + index];
          const part = this.parts[Math.floor(row / partRows)];
          commands.copyBufferToBuffer(part, (row % partRows) * rowBytes, result, index * rowBytes, rowBytes);
        }
      };
      await this.gpu.read(count * rowBytes, copy, (result) => {
        for (let index = 0; index < count; index++) {
          machine.bytes.set(new Uint8Array(result, index * rowBytes, rowBytes), held);
          use(format.widen(held, format.segmentBytes), first + index);
        }
      });
    }
    machine.top = held;
  }

  async multiply({ input, output, outputsAre, firstRow = 0, accumulates = false }: Product): Promise<void> {
    const byRows = outputsAre === 'rows';
    const widest = Math.max(panelBytesOf(input), panelBytesOf(output));
    const together = Math.max(1, Math.floor(this.gpu.mostBufferBytes / widest));
    for (let firstPanel = 0; firstPanel < output.count; firstPanel += together) {
      const [from, to] = [input, output].map((tensor) => ({
        ...tensor,
        address: tensor.address + firstPanel * tensor.strideBytes,
        count: Math.min(together, output.count - firstPanel),
      }));
      for (const { part, first, count, before } of this.spans(firstRow, (byRows ? output : input).width))
        await this.multiplyPart(part, {
          input: byRows ? from : featuresOf(from, before, count),
          output: byRows ? featuresOf(to, before, count) : to,
          outputsAre,
          firstRow: first,
          accumulates: accumulates || (!byRows && before > 0),
        });
    }
  }

  destroy(): void {
    for (const part of this.parts) part.destroy();
  }

  /** Where some rows lie: in each part, from its row `first`, with `before` of them in the earlier parts. */
  private *spans(
    firstRow: number,
    rows: number,
  ): Generator<{ part: GPUBuffer; first: number; count: number; before: number }> {
    for (let before = 0; before < rows; ) {
      const first = (firstRow + before) % this.partRows;
      const count = Math.min(rows - before, this.partRows - first);
      yield { part: this.parts[Math.floor((firstRow + before) / this.partRows)], first, count, before };
      before += count;
    }
  }

  private valuesOf({ address, strideBytes, width }: Panels, panel: number): Float32Array {
    return this.machine.floatsAt(address + panel * strideBytes, width * PANEL_TOKENS);
  }

  private multiplyPart(
    part: GPUBuffer,
    { input, output, outputsAre, firstRow = 0, accumulates }: Product,
  ): Promise<void> {
    const { gpu } = this;
    const { device } = gpu;
    const { count } = output;
    const packed = new Float32Array((count * panelBytesOf(input)) / FLOAT_BYTES);
    for (let panel = 0; panel < count; panel++)
      packed.set(this.valuesOf(input, panel), (panel * packed.length) / count);
    const outputBytes = count * panelBytesOf(output);
    const buffers = [
      gpu.scratch('shape', SHAPE_BYTES),
      part,
      gpu.scratch('input', packed.byteLength),
      gpu.scratch('output', outputBytes),
    ];
    const [shape, , from, to] = buffers;
    const rowWords = this.rowBytes / FLOAT_BYTES;
    device.queue.writeBuffer(shape, 0, Uint32Array.of(quadsOf(input), quadsOf(output), count, firstRow, rowWords));
    device.queue.writeBuffer(from, 0, packed);

    const run = (commands: GPUCommandEncoder, result: GPUBuffer): void => {
      const pipeline = gpu.pipeline(this.format.held, outputsAre);
      const entries = buffers.map((buffer, binding) => ({ binding, resource: { buffer } }));
      const pass = commands.beginComputePass();
      pass.setPipeline(pipeline);
      pass.setBindGroup(0, device.createBindGroup({ layout: pipeline.getBindGroupLayout(0), entries }));
      pass.dispatchWorkgroups(Math.ceil(quadsOf(output) / WORKGROUP[0]), Math.ceil(count / WORKGROUP[1]));
      pass.end();
      commands.copyBufferToBuffer(to, 0, result, 0, outputBytes);
    };
    return gpu.read(outputBytes, run, (result) => {
      for (let panel = 0; panel < count; panel++) {
        const into = this.valuesOf(output, panel);
        const values = new Float32Array(result, panel * panelBytesOf(output), into.length);
        if (accumulates) for (let index = 0; index < into.length; index++) into[index] += values[index];
        else into.set(values);
      }
    });
  }
}
