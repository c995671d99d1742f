import type { LoraMatrices } from '../../models/adapter.js';
import type { Linear } from '../../models/families/family.js';
import { FAMILIES } from '../../models/families/table.js';
import type { FrozenMatrix } from './frozen.js';
import { FEATURE_BYTES, FLOAT_BYTES, PANEL_TOKENS, type Panels, roundUp } from './layout.js';
import type { Workspace } from './workspace.js';

/** One target's part of the adapter, and where its gradient goes. */
export interface Lora {
  rank: number;
  /** Alpha over the rank. */
  scale: number;
  weights: LoraMatrices;
  gradient: LoraMatrices;
}

/** A small matrix in the machine's memory. */
interface Strided {
  address: number;
  rowBytes: number;
  columnBytes: number;
}

const transposed = ({ address, rowBytes, columnBytes }: Strided): Strided => ({
  address,
  rowBytes: columnBytes,
  columnBytes: rowBytes,
});

/** The LoRA branch of a linear map: B A x, with the scale taken into B. */
class LowRankPass {
  private readonly a: Strided;
  private readonly b: Strided;
  private readonly reduced: Panels;

  /** Adds the branch to `output`. `input` must last until `backward`. */
  constructor(
    private readonly space: Workspace,
    private readonly lora: Lora,
    private readonly input: Panels,
    output: Panels,
  ) {
    this.a = this.place(lora.weights.a, input.width, 1);
    this.b = this.place(lora.weights.b, lora.rank, lora.scale);
    this.reduced = space.kept('reduced', lora.rank);
    this.apply(this.a, input, this.reduced, false);
    this.apply(this.b, this.reduced, output, true);
  }

  /** Adds to `inputGradient`. */
  backward(outputGradient: Panels, inputGradient: Panels | undefined): void {
    const { rank, scale, gradient } = this.lora;
    const reducedGradient = this.space.temporary('reduced gradient', rank);
    this.apply(transposed(this.b), outputGradient, reducedGradient, false);
    if (inputGradient) this.apply(transposed(this.a), reducedGradient, inputGradient, true);
    this.sumOverTokens(outputGradient, this.reduced, scale, gradient.b, rank, 1);
    this.sumOverTokens(this.input, reducedGradient, 1, gradient.a, 1, this.input.width);
  }

  private place(values: Float32Array, columns: number, scale: number): Strided {
    const address = this.space.machine.allocate(values.byteLength);
    const placed = this.space.machine.floatsAt(address, values.length);
    if (scale === 1) placed.set(values);
    else for (let index = 0; index < values.length; index++) placed[index] = scale * values[index];
    return { address, rowBytes: columns * FLOAT_BYTES, columnBytes: FLOAT_BYTES };
  }

  private apply({ address, rowBytes, columnBytes }: Strided, input: Panels, output: Panels, adds: boolean): void {
    const operands = [address, rowBytes, columnBytes, input, FEATURE_BYTES, output, FEATURE_BYTES];
    this.space.machine.eachPanel('product', ...operands, output.width, input.width, FEATURE_BYTES, Number(adds));
  }

  /** For each feature of `wide` and each of `narrow`, the sum over tokens of their product. Steps are within `into`. */
  private sumOverTokens(
    wide: Panels,
    narrow: Panels,
    scale: number,
    into: Float32Array,
    wideStep: number,
    narrowStep: number,
  ): void {
    const { machine } = this.space;
    const { kernels, top } = machine;
    const rowFloats = roundUp(narrow.width, PANEL_TOKENS);
    const rowBytes = rowFloats * FLOAT_BYTES;
    const rows = machine.allocate(PANEL_TOKENS * rowBytes);
    const sums = machine.allocate(wide.width * rowBytes);
    kernels.clear(rows, PANEL_TOKENS * rowBytes);
    for (let panel = 0; panel < wide.count; panel++) {
      kernels.panelToRows(narrow.address + panel * narrow.strideBytes, narrow.width, rows, rowBytes);
      const factors = wide.address + panel * wide.strideBytes;
      kernels.product(
        factors,
        FEATURE_BYTES,
        FLOAT_BYTES,
        rows,
        rowBytes,
        sums,
        rowBytes,
        wide.width,
        PANEL_TOKENS,
        rowBytes,
        panel,
      );
    }
    const totals = machine.floatsAt(sums, wide.width * rowFloats);
    for (let row = 0; row < wide.width; row++)
      for (let column = 0; column < narrow.width; column++)
        into[row * wideStep + column * narrowStep] = scale * totals[row * rowFloats + column];
    machine.top = top;
  }
}

/** A frozen linear map, with or without LoRA, used once forward and then at most once backward. */
export class LinearPass {
  private readonly matrix: FrozenMatrix;
  private readonly bias: number | undefined;
  private readonly storesInputsFirst: boolean;
  private lowRank: LowRankPass | undefined;

  constructor(
    private readonly space: Workspace,
    layer: string,
    readonly shape: Linear,
    private readonly lora: Lora | undefined,
  ) {
    this.matrix = space.weights.matrix(`${layer}.${shape.module}.weight`);
    this.bias = shape.hasBias ? space.weights.vector(`${layer}.${shape.module}.bias`) : undefined;
    this.storesInputsFirst = FAMILIES[space.facts.family].storesInputsFirst;
  }

  /** Only LoRA's gradient needs the input again. */
  get needsInput(): boolean {
    return this.lora !== undefined;
  }

  async forward(input: Panels, output: Panels): Promise<Panels> {
    const { space, bias, lora } = this;
    if (bias !== undefined) space.machine.eachPanel('fillWithBias', output.width, bias, output);
    const outputsAre = this.storesInputsFirst ? 'columns' : 'rows';
    await this.matrix.multiply({
      input,
      output,
      outputsAre,
      accumulates: bias !== undefined,
      isOneToken: space.isOneToken,
    });
    if (lora) this.lowRank = new LowRankPass(space, lora, input, output);
    return output;
  }

  /** Without `inputGradient`, finds only LoRA's. */
  async backward(outputGradient: Panels, inputGradient: Panels | undefined, accumulates = false): Promise<void> {
    const outputsAre = this.storesInputsFirst ? 'rows' : 'columns';
    if (inputGradient)
      await this.matrix.multiply({ input: outputGradient, output: inputGradient, outputsAre, accumulates });
    this.lowRank?.backward(outputGradient, inputGradient);
  }
}
