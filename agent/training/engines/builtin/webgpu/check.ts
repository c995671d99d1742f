// Whether the frozen products should run on WebGPU. Drivers give wrong results in silence, and a small product can
// spend longer on its way to the GPU and back than on a CPU, so both are tried out.
import { unlessAborted, withSignal } from '../../../../../shared/async/time.js';
import { messageOf } from '../../../../../shared/base/errors.js';
import { seededRandom, uniform } from '../../../../../shared/base/random.js';
import type { ModelFacts } from '../../../models/facts.js';
import { type FrozenMatrix, type NewMatrix, wasmMatrices } from '../frozen.js';
import { FLOAT_BYTES, PANEL_TOKENS, type Panels, type WeightFormat } from '../layout.js';
import type { Machine } from '../machine.js';
import { RowFormat, type StoredFormat } from '../row-format.js';
import { Gpu } from './gpu.js';
import { GpuMatrix } from './matrix.js';

export interface GpuWish {
  /** Takes it even if it is slower. It must still be right. */
  isForced: boolean;
  /** Those of the model's matrices. The first is the one that is timed. */
  formats: { stored: StoredFormat; held: WeightFormat }[];
}

/** The adapter that is in use, or why none is. Neither, where there is no WebGPU to speak of. */
export type GpuChoice = { name?: string; whyNot?: string };

/** Fills neither a quad nor a tile. */
const CHECKED = { rows: 101, columns: 53, tokens: 16 };
/** Two orders of summing in 32 bits differ by far less, and arithmetic in 16 bits by more. */
const MOST_ERROR = 2e-5;
const TIMED = { tokens: 64, longestSide: 1536, rounds: 4 };
/** Timings on a phone vary, and a GPU costs memory and battery, so it must win clearly. */
const LEAST_SPEEDUP = 1.25;
/** Once it is warm, more rounds cannot make up for this. */
const HOPELESS_SPEEDUP = 0.3;
const CHECK_S = 20;

/** Weights of ordinary size. In 16 bits the sign and the fraction are random, under a fixed exponent. */
function randomWeights(format: StoredFormat, count: number): Uint8Array {
  const random = seededRandom('weights');
  if (format === 'F32')
    return new Uint8Array(Float32Array.from({ length: count }, () => uniform(random, -1, 1)).buffer);
  const [exponent, fraction] = format === 'F16' ? [14 << 10, 0x3ff] : [126 << 7, 0x7f];
  const randomBits = (): number => ((random() * 2 ** 16) & (0x8000 | fraction)) | exponent;
  return new Uint8Array(Uint16Array.from({ length: count }, randomBits).buffer);
}

/** One matrix in both places, and values for its rows' side and its columns'. */
class Rivals {
  private constructor(
    private readonly machine: Machine,
    readonly onWasm: FrozenMatrix,
    readonly onGpu: GpuMatrix,
    private readonly inputs: Panels[],
    private readonly outputs: Panels[],
  ) {}

  static async make(
    { machine, gpu, onWasm }: Places,
    { stored, held }: GpuWish['formats'][number],
    { rows, columns, tokens }: typeof CHECKED,
  ): Promise<Rivals> {
    const format = new RowFormat(machine, columns, stored, held);
    const [inputs, outputs] = [0, 1].map(() =>
      [rows, columns].map((width) => machine.allocatePanels(tokens / PANEL_TOKENS, width)),
    );
    const rivals = new Rivals(
      machine,
      onWasm(rows, format),
      new GpuMatrix(gpu, machine, rows, format),
      inputs,
      outputs,
    );
    const random = seededRandom('values');
    for (const values of inputs.map((input) => rivals.valuesOf(input)))
      for (let index = 0; index < values.length; index++) values[index] = uniform(random, -1, 1);
    const weights = randomWeights(stored, Math.min(rows, CHECKED.rows) * columns);
    for (let first = 0; first < rows; first += CHECKED.rows)
      for (const matrix of [rivals.onWasm, rivals.onGpu])
        await matrix.store(first, weights.subarray(0, (rows - first) * format.storedRowBytes));
    return rivals;
  }

  async multiplyBothWays(matrix: FrozenMatrix): Promise<void> {
    await matrix.multiply({ input: this.inputs[1], output: this.outputs[0], outputsAre: 'rows' });
    await matrix.multiply({ input: this.inputs[0], output: this.outputs[1], outputsAre: 'columns' });
  }

  async resultsOf(matrix: FrozenMatrix): Promise<number[]> {
    for (const output of this.outputs) this.machine.clear(output);
    await this.multiplyBothWays(matrix);
    const results: number[] = [];
    for (const output of this.outputs) {
      const token = new Float32Array(output.width);
      for (let index = 0; index < output.count * PANEL_TOKENS; index++) {
        this.machine.readToken(output, index, token);
        results.push(...token);
      }
    }
    await matrix.readRows([this.inputs[0].width - 1], (row) => results.push(...row));
    return results;
  }

  private valuesOf({ address, count, strideBytes }: Panels): Float32Array {
    return this.machine.floatsAt(address, (count * strideBytes) / FLOAT_BYTES);
  }
}

interface Places {
  machine: Machine;
  gpu: Gpu;
  onWasm: NewMatrix;
}

async function checkResults(places: Places, { formats }: GpuWish): Promise<void> {
  for (const format of formats) {
    const rivals = await Rivals.make(places, format, CHECKED);
    const [expected, actual] = [await rivals.resultsOf(rivals.onWasm), await rivals.resultsOf(rivals.onGpu)];
    rivals.onGpu.destroy();
    const error = Math.hypot(...expected.map((value, index) => value - actual[index])) / Math.hypot(...expected);
    if (!(error <= MOST_ERROR)) throw new Error(`it gave wrong results, off by ${error.toPrecision(2)} of their size`);
  }
}

/** On a narrow and a wide matrix of a layer, with the way there and back. The first round also compiles. */
async function checkSpeed(places: Places, { formats }: GpuWish, { architecture }: ModelFacts): Promise<void> {
  const all: Rivals[] = [];
  for (const { outputs, inputs } of [architecture.attentionOutput, architecture.up]) {
    const [rows, columns] = [outputs, inputs].map((side) => Math.min(side, TIMED.longestSide));
    all.push(await Rivals.make(places, formats[0], { rows, columns, tokens: TIMED.tokens }));
  }
  const leastMs = { onWasm: Infinity, onGpu: Infinity };
  const speedup = (): number => leastMs.onWasm / leastMs.onGpu;
  for (let round = 0; round < TIMED.rounds && !(round > 1 && speedup() < HOPELESS_SPEEDUP); round++)
    for (const place of ['onWasm', 'onGpu'] as const) {
      const startedMs = performance.now();
      for (const rivals of all) await rivals.multiplyBothWays(rivals[place]);
      leastMs[place] = Math.min(leastMs[place], performance.now() - startedMs);
    }
  for (const { onGpu } of all) onGpu.destroy();
  if (!(speedup() >= LEAST_SPEEDUP))
    throw new Error(`it ran at ${speedup().toPrecision(2)} times the speed of WebAssembly, and needs ${LEAST_SPEEDUP}`);
}

/** WebAssembly, unless WebGPU passes. Whatever the check allocates in the machine is freed. */
export async function chooseMatrices(
  machine: Machine,
  facts: ModelFacts,
  wish: GpuWish | undefined,
  offered: GPU | undefined = globalThis.navigator?.gpu,
): Promise<{ newMatrix: NewMatrix; choice: GpuChoice }> {
  const onWasm = wasmMatrices(machine);
  if (!wish || !offered) return { newMatrix: onWasm, choice: {} };
  const { top } = machine;
  let opened: Gpu | undefined;
  const check = async (signal: AbortSignal): Promise<Gpu> => {
    const gpu = await unlessAborted(Gpu.open(offered), signal);
    if (!gpu) throw new Error('the browser has no adapter for it');
    opened = gpu;
    await checkResults({ machine, gpu, onWasm }, wish);
    if (!wish.isForced) await checkSpeed({ machine, gpu, onWasm }, wish, facts);
    return gpu;
  };
  try {
    const timeout = { seconds: CHECK_S, error: () => new Error(`it did not finish a check in ${CHECK_S} s`) };
    const gpu = await withSignal([], (signal) => unlessAborted(check(signal), signal), timeout);
    return { newMatrix: (rows, format) => new GpuMatrix(gpu, machine, rows, format), choice: { name: gpu.name } };
  } catch (error) {
    // A check that is still waiting then fails, and writes nothing more to the machine.
    opened?.close();
    const whyNot = `WebGPU${opened ? ` (${opened.name})` : ''} is not used: ${messageOf(error)}.`;
    return { newMatrix: onWasm, choice: { whyNot } };
  } finally {
    machine.top = top;
  }
}
