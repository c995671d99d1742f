// A sweep's load that is real training: a device's half of a step, over and over.
import { layerFlops } from '../../../shared/planning/cost.js';
import type { StatedFacts } from '../../hardware/hardware.js';
import { openEngine } from '../../training/engines/open.js';
import { initialAdapterLayer } from '../../training/models/adapter.js';
import { openModel } from '../../training/models/model.js';
import type { TrainingSettings } from '../../training/settings.js';
import type { Load } from './sweep.js';

const MOST_LAYERS = 4;
const RANK = 8;

export async function openEngineLoad(
  modelName: string,
  { engine: kind, processor, threads, weightBits }: TrainingSettings,
  { batch = 1, tokens: statedTokens = 64, maxLayers = Infinity }: StatedFacts,
): Promise<Load> {
  const model = await openModel(modelName);
  const { facts } = model;
  const layers = Math.min(MOST_LAYERS, facts.layers - 1, maxLayers);
  const tokens = Math.min(statedTokens, facts.maxTokens);
  const engine = await openEngine(model, { kind, processor, threads, weightBits, role: 'device', maxLayers: layers });
  const adapter = {
    rank: RANK,
    alpha: 2 * RANK,
    layers: Array.from({ length: layers }, (_, index) => initialAdapterLayer(facts, RANK, 1, index)),
  };
  const inputs = {
    rows: batch,
    ids: Int32Array.from({ length: batch * tokens }, (_, index) => index % facts.vocabulary),
  };
  const cutGradient = new Float32Array(batch * tokens * facts.hidden).fill(1e-3);
  return {
    // Only a browser has WebGPU, and it sweeps no clock.
    processor: engine.hardware.kind === 'webgpu' ? undefined : engine.hardware,
    flops: layers * layerFlops({ ...facts, bytesPerValue: 4 }, { batch, tokens }),
    async work() {
      await engine.forward(adapter, inputs);
      await engine.backward(adapter, inputs, cutGradient);
    },
    close: () => engine.close(),
  };
}
