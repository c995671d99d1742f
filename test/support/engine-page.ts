// Runs the built-in engine in a page of the tests, on a model whose files the test serves.
import { type EngineOptions, wholeModelStep } from '../../agent/training/engine.js';
import { wasmMatrices } from '../../agent/training/engines/builtin/frozen.js';
import { BuiltinWorker } from '../../agent/training/engines/builtin/host.js';
import { Machine } from '../../agent/training/engines/builtin/machine.js';
import { RowFormat } from '../../agent/training/engines/builtin/row-format.js';
import { Gpu } from '../../agent/training/engines/builtin/webgpu/gpu.js';
import { GpuMatrix } from '../../agent/training/engines/builtin/webgpu/matrix.js';
import { superviseEngine } from '../../agent/training/engines/supervise.js';
import type { ModelFacts } from '../../agent/training/models/facts.js';
import type { Model } from '../../agent/training/models/source.js';

export interface PageRun {
  model: Pick<Model, 'name' | 'facts'> & { weights: [string, unknown][] };
  options: Partial<EngineOptions>;
  fault?: string;
  adapter: { rank: number; alpha: number; layers: number[][] };
  tokens: number[];
  labels: number[];
}

async function step({ model: given, options, fault = '', ...inputs }: PageRun) {
  const file = new Uint8Array(await (await fetch(`/weights?${encodeURIComponent(given.name)}`)).arrayBuffer());
  const model = { ...given, weights: new Map(given.weights), fetchTensors: async () => undefined };
  const platform = {
    cores: 1,
    read: async (_path: string, start: number, into: Uint8Array) => into.set(file.subarray(start, start + into.length)),
    startThread: ({ replied, died }) => {
      const worker = new Worker(`/engine-worker.js?fault=${fault}`, { type: 'module' });
      worker.onmessage = ({ data }) => (data.crash ? died(new Error(data.crash)) : replied(data));
      return { post: (request) => worker.postMessage(request), terminate: async () => worker.terminate() };
    },
  };
  const startWorker = (setup, progressed) => new BuiltinWorker(setup, platform, progressed);
  const engine = await superviseEngine({ startWorker }, model, { kind: 'builtin', role: 'both', ...options });
  const adapter = { ...inputs.adapter, layers: inputs.adapter.layers.map((layer) => Float32Array.from(layer)) };
  const [tokens, labels] = [inputs.tokens, inputs.labels].map((ids) => ({ rows: 2, ids: Int32Array.from(ids) }));
  const firstHardware = engine.hardware;
  let crash: string | undefined;
  const once = () => wholeModelStep(engine, adapter, tokens, labels);
  const { loss, gradients } = await once().catch((error) => {
    crash = error.message;
    return once();
  });
  const logits: number[][] = [];
  await engine.generate(adapter, tokens.ids.subarray(0, 3), (next) => (logits.push([...next]) < 2 ? 1 : undefined));
  await engine.close();
  const results = [[loss], ...gradients.map((layer) => [...layer]), ...logits];
  return { firstHardware, hardware: engine.hardware, crash, results };
}

/** Products with a slab of a matrix, and some of its rows: in WebAssembly, and on a GPU whose buffers are tiny. */
async function inParts({ architecture }: ModelFacts) {
  const machine = await Machine.start(architecture, { threads: 1, startHelper: () => undefined });
  const format = new RowFormat(machine, 50, 'F32', 'F32');
  const gpu = (await Gpu.open(navigator.gpu, 40_000)) as Gpu;
  const wave = (length: number) => Float32Array.from({ length }, (_, index) => Math.sin(index * index));
  const results: number[][][] = [];
  for (const matrix of [wasmMatrices(machine)(301, format), new GpuMatrix(gpu, machine, 301, format)]) {
    const own: number[][] = [];
    await matrix.store(0, new Uint8Array(wave(301 * 50).buffer));
    await matrix.readRows([300, 0, 96], (row) => own.push([...row]));
    for (const outputsAre of ['rows', 'columns'] as const) {
      const widths = outputsAre === 'rows' ? [50, 253] : [253, 50];
      const [input, output] = widths.map((width) => machine.allocatePanels(9, width));
      for (const { address, strideBytes } of [input, output])
        machine.floatsAt(address, (9 * strideBytes) / 4).set(wave((9 * strideBytes) / 4));
      await matrix.multiply({ input, output, outputsAre, firstRow: 48, accumulates: outputsAre === 'rows' });
      const token = new Float32Array(output.width);
      for (let index = 0; index < 72; index++) {
        machine.readToken(output, index, token);
        own.push([...token]);
      }
    }
    results.push(own);
  }
  gpu.close();
  return results;
}

Object.assign(globalThis, { step, inParts });
