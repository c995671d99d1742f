// The arguments and results of training_loops.py.
import type { Batch, Dataset } from '../../agent/training/data/dataset.js';
import { NO_LABEL } from '../../agent/training/engine.js';
import { adapterOf, initialSnapshot } from '../../agent/training/lora/layers.js';
import type { Model } from '../../agent/training/models/model.js';
import { withTargets } from '../../agent/training/models/targets.js';
import type { LoraJob } from '../../shared/protocol/job.js';
import { writePeftAdapter } from './engines.js';
import { pythonReference } from './python-reference.js';

export interface Trained {
  losses: number[];
  layers: number[][];
}

/** One process for all, since it takes seconds to start. */
export async function runLoops(...calls: [name: string, args: object][]) {
  const reference = pythonReference('training_loops.py');
  try {
    const results = [];
    for (const call of calls) results.push(await reference.ask(...call));
    return results;
  } finally {
    reference.stop();
  }
}

/** The arguments that every loop takes. It writes the job's first adapter to `adapter`. */
export function startOf(plain: Model, job: LoraJob, adapter: string) {
  const model = withTargets(plain, job.targets);
  writePeftAdapter(adapter, model, adapterOf(initialSnapshot(model.facts, job).layers, job));
  return { folder: model.folder, adapter, job };
}

/** A batch of one row, for a model that shifts the labels itself. */
export const rowOf = ({ inputs, labels }: Batch) => ({
  input_ids: [...inputs.ids, 0],
  labels: [NO_LABEL, ...labels.ids],
});

/** The records that a job reads, in its order. Only that order comes from the dataset, which must hold nothing out. */
export function inTrainingOrder<Record>(records: Record[], dataset: Dataset, job: LoraJob) {
  const { batch, tokens } = dataset.size;
  const rows = records.map((_, index) => dataset.row(index).ids.slice(0, -1));
  return Array.from({ length: (job.steps ?? 0) * (job.accumulation ?? 1) * batch }, (_, position) => {
    const ids = dataset.batchAt(1 + Math.floor(position / batch)).inputs.ids.subarray((position % batch) * tokens);
    return records[rows.findIndex((row) => row.every((id, at) => id === ids[at]))];
  });
}

export const largestDifference = (actual: ArrayLike<number>[], expected: number[][]) =>
  Math.max(
    ...expected.map((values, row) =>
      values.reduce((most, value, at) => Math.max(most, Math.abs(value - actual[row][at])), 0),
    ),
  );
