// A whole fleet's training on one engine, with every device on time. The optimiser and the averaging are the product's.
import { adamwStep, initialLayerState, type LayerState } from '../../agent/training/adamw.js';
import type { Batch } from '../../agent/training/data/dataset.js';
import { type Adapter, type Engine, wholeModelStep } from '../../agent/training/engine.js';
import type { ModelFacts } from '../../agent/training/models/facts.js';
import { RoundSum } from '../../coordinator/rounds/averaging.js';
import { seededRandom, shuffled } from '../../shared/base/random.js';
import type { Share } from '../../shared/protocol/job.js';
import { isRoundAfter } from '../../shared/protocol/round.js';
import { initialAdapterLayer } from '../../shared/protocol/round-zero.js';

export interface Training {
  share: Share;
  steps: number;
  roundEverySteps: number;
  rank: number;
  alpha: number;
  learningRate: number;
  seed: number;
}

export interface FleetRun extends Training {
  engine: Engine;
  facts: ModelFacts;
  /** How many layers each device keeps. */
  cut: number;
  stepped?(): void;
}

/** Split at the cut as a device and its server would, so that a cut without effect is seen to have none. */
async function gradientsOf(
  { engine, cut }: FleetRun,
  adapter: Adapter,
  { inputs, labels }: Batch,
): Promise<Float32Array[]> {
  if (cut === 0 || cut === adapter.layers.length)
    return (await wholeModelStep(engine, adapter, inputs, labels)).gradients;
  const own = { ...adapter, layers: adapter.layers.slice(0, cut) };
  const rest = { ...adapter, layers: adapter.layers.slice(cut) };
  const { gradients, cutGradient } = await engine.finish(rest, await engine.forward(own, inputs), labels);
  return [...(await engine.backward(own, inputs, cutGradient)), ...gradients];
}

/** Gives each device's adapter after the last step. `rowsByDevice` has one sample in each batch. */
export async function trainFleet(run: FleetRun, rowsByDevice: Batch[][]): Promise<Adapter[]> {
  const { facts, share, rank, alpha, seed, learningRate } = run;
  const sharedFrom = { none: facts.layers, server: run.cut, all: 0 }[share];
  const adapterOf = (layers: LayerState[]): Adapter => ({ rank, alpha, layers: layers.map(({ weights }) => weights) });
  let fleet = Array.from({ length: facts.layers }, (_, index) => initialAdapterLayer(facts, rank, seed, index));
  let medianSize: number | undefined;
  let states = rowsByDevice.map(() => fleet.map(initialLayerState));

  for (let step = 1; step <= run.steps; step++) {
    for (const [device, rows] of rowsByDevice.entries()) {
      const pass = Math.floor((step - 1) / rows.length);
      const row = shuffled(rows, seededRandom('rows', seed, pass))[(step - 1) % rows.length];
      const gradients = await gradientsOf(run, adapterOf(states[device]), row);
      states[device] = states[device].map((layer, index) => adamwStep(layer, gradients[index], step, { learningRate }));
      run.stepped?.();
    }
    if (sharedFrom === facts.layers || !isRoundAfter(step, run)) continue;

    const sum = new RoundSum(learningRate);
    for (const [device, state] of states.entries())
      sum.add({
        device: String(device),
        weight: rowsByDevice[device].length,
        steps: step,
        layers: new Map([...adapterOf(state).layers.entries()].slice(sharedFrom)),
        base: fleet,
        comparableFrom: 0,
      });
    ({ layers: fleet, medianSize } = sum.finish(fleet, medianSize));
    states = states.map((state) =>
      state.map((layer, index) => (index < sharedFrom ? layer : { ...layer, weights: fleet[index] })),
    );
  }
  return states.map(adapterOf);
}
