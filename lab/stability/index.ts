// Replace-one stability: how much a sample's loss changes when the fleet trains again with another in its place.
import type { Batch } from '../../agent/training/data/dataset.js';
import { type Adapter, type Engine, type EngineKind, wholeModelLoss } from '../../agent/training/engine.js';
import { openEngine } from '../../agent/training/engines/open.js';
import { openModel } from '../../agent/training/models/model.js';
import { meanInterval } from '../../coordinator/trials/t-test.js';
import { InputError } from '../../shared/base/errors.js';
import { mean } from '../../shared/base/statistics.js';
import { type FleetRun, type Training, trainFleet } from './fleet-training.js';
import { type DeviceSamples, drawSamples, type SampleOptions } from './samples.js';

const USUAL_CUTS = 5;

export interface StabilityOptions extends Training, SampleOptions {
  model: string;
  engine: EngineKind;
  /** Absent spreads a few from the first layer to the last but one. */
  cuts?: number[];
  replacements: number;
}

export interface CutStability {
  /** How many layers a device keeps. */
  layers: number;
  /** The mean absolute change of a replaced sample's loss, in nats, and its 95% interval. */
  value: number;
  low: number;
  high: number;
  /** With no sample replaced, over all devices. */
  trainingLoss: number;
  heldOutLoss: number;
}

export interface StabilityResult extends Training {
  version: 1;
  model: string;
  modelLayers: number;
  devices: number;
  /** Training rows on each device. */
  samples: number;
  /** In the longest row. */
  tokens: number;
  replacements: number;
  byCut: CutStability[];
}

export type ReportProgress = (done: number, total: number, detail?: string) => void;

function cutsOf({ cuts, model }: StabilityOptions, modelLayers: number): number[] {
  const spread = (_: unknown, index: number): number =>
    1 + Math.round((index * Math.max(0, modelLayers - 2)) / (USUAL_CUTS - 1));
  const rising = [...new Set(cuts ?? Array.from({ length: USUAL_CUTS }, spread))].sort((a, b) => a - b);
  const beyond = rising.find((cut) => cut > modelLayers);
  if (beyond !== undefined) throw new InputError(`A cut of ${beyond} is past the ${modelLayers} layers of ${model}.`);
  return rising;
}

const lossOn = (engine: Engine, adapter: Adapter, { inputs, labels }: Batch): Promise<number> =>
  wholeModelLoss(engine, adapter, inputs, labels);

/** The mean over devices of each one's loss on its own rows. */
export async function meanLoss(engine: Engine, adapters: Adapter[], rowsByDevice: Batch[][]): Promise<number> {
  const byDevice: number[] = [];
  for (const [device, rows] of rowsByDevice.entries()) {
    const losses: number[] = [];
    for (const row of rows) losses.push(await lossOn(engine, adapters[device], row));
    byDevice.push(mean(losses));
  }
  return mean(byDevice);
}

/** The same samples are replaced at every cut, so that the curve's shape is surer than its height. */
async function measureAt(run: FleetRun, samples: DeviceSamples[], replacements: number): Promise<CutStability> {
  const { engine } = run;
  const rows = samples.map(({ training }) => training);
  const trained = await trainFleet(run, rows);
  const changes: number[] = [];
  for (let turn = 0; turn < replacements; turn++) {
    const device = turn % rows.length;
    const ofDevice = Math.floor(turn / rows.length);
    const { training, spare } = samples[device];
    const replaced = training[(device + ofDevice) % training.length];
    const changed = training.map((row) => (row === replaced ? spare[ofDevice % spare.length] : row));
    const others = rows.map((own) => (own === training ? changed : own));
    // A device that shares nothing is not affected by the others.
    const again =
      run.share === 'none' ? (await trainFleet(run, [changed]))[0] : (await trainFleet(run, others))[device];
    changes.push(Math.abs((await lossOn(engine, again, replaced)) - (await lossOn(engine, trained[device], replaced))));
  }
  const value = mean(changes);
  const { low, high } = meanInterval(changes);
  const spares = samples.map(({ spare }) => spare);
  return {
    layers: run.cut,
    value,
    low: Math.max(0, low ?? value),
    high: high ?? value,
    trainingLoss: await meanLoss(engine, trained, rows),
    heldOutLoss: await meanLoss(engine, trained, spares),
  };
}

export async function measureStability(options: StabilityOptions, progress?: ReportProgress): Promise<StabilityResult> {
  const { share, steps, roundEverySteps, rank, alpha, learningRate, seed } = options;
  const training = { share, steps, roundEverySteps, rank, alpha, learningRate, seed };
  const fetching = { progress: (detail: string) => progress?.(0, 1, detail) };
  const model = await openModel(options.model, fetching);
  const { facts } = model;
  const cuts = cutsOf(options, facts.layers);
  const samples = await drawSamples(model, options);
  const tokens = Math.max(...samples.map(({ training }) => training[0].inputs.ids.length));
  const size = { devices: samples.length, samples: samples[0].training.length, tokens };
  // Replacing one sample twice would narrow the interval with nothing learned.
  const replacements = Math.min(options.replacements, size.devices * size.samples);
  const total = cuts.length * steps * (size.devices + replacements * (share === 'none' ? 1 : size.devices));

  const engine = await openEngine(model, { kind: options.engine, role: 'both', ...fetching });
  const byCut: CutStability[] = [];
  let done = 0;
  try {
    for (const cut of cuts) {
      const stepped = (): void => progress?.(++done, total, `cut ${cut}`);
      byCut.push(await measureAt({ ...training, engine, facts, cut, stepped }, samples, replacements));
    }
  } finally {
    await engine.close();
  }
  return { version: 1, model: options.model, modelLayers: facts.layers, ...training, ...size, replacements, byCut };
}
