// A device's part of one step and of one evaluation, under each placement.
import { EdgesplitError } from '../../../shared/base/errors.js';
import { sum } from '../../../shared/base/statistics.js';
import { parseInput } from '../../../shared/base/validation.js';
import { deviceFlops } from '../../../shared/planning/cost.js';
import type { LoraJob } from '../../../shared/protocol/job.js';
import type { Packet } from '../../../shared/transport/link.js';
import type { Batch, StepSize } from '../data/dataset.js';
import { type Engine, NO_LABEL, wholeModelLoss, wholeModelStep } from '../engine.js';
import { accumulate, clippingScale, squaredNorm } from '../gradients.js';
import type { ModelFacts } from '../models/facts.js';
import type { BoundaryContext, StepContext } from '../workload.js';
import { adapterOf, advance, type Snapshot } from './layers.js';
import {
  FORWARD_SHARE,
  LORA_CALLS,
  type LossAnswer,
  lossSchema,
  type Position,
  type StepPosition,
} from './protocol.js';
import { decodeValues, encodeActivations, encodeTokens } from './tensors.js';
import { workShapeOf } from './work.js';

export interface DeviceSide {
  job: LoraJob;
  facts: ModelFacts;
  size: StepSize;
  /** Throws on a device that runs no layer. */
  engine(): Engine;
  own: Snapshot;
  /** Absent when the device runs every layer. */
  position?: Position;
}

export interface StepOutcome {
  next: Snapshot;
  loss: number;
  /** Under clipping: what the gradients were multiplied by, which the server has yet to hear. */
  gradientScale?: number;
}

const answerIn = ({ header }: Packet): LossAnswer => parseInput(lossSchema, header, 'The answer from the server');

function countLabels({ labels }: Batch): number {
  return labels.ids.reduce((count, label) => (label === NO_LABEL ? count : count + 1), 0);
}

/** One batch forward and back. `use` runs within the last compute, so that the optimiser's time is part of it. */
async function passBatch(
  side: DeviceSide,
  header: StepPosition | undefined,
  { inputs, labels }: Batch,
  { compute, exchange }: StepContext,
  use: (answer: LossAnswer, gradients: Float32Array[]) => void,
): Promise<void> {
  const { job, own } = side;
  if (header?.cut === 0)
    return use(answerIn(await exchange({ header, body: encodeTokens(labels.ids, inputs.ids) })), []);

  const engine = side.engine();
  const adapter = adapterOf(own.layers, job);
  const flops = deviceFlops(workShapeOf(job, side.facts), side.size, own.layers.length);
  if (!header)
    return compute(flops, async (signal) => {
      const { loss, gradients } = await wholeModelStep(engine, adapter, inputs, labels, signal);
      use({ loss }, gradients);
    });

  let activations: Float32Array = new Float32Array();
  await compute(FORWARD_SHARE * flops, async (signal) => {
    activations = await engine.forward(adapter, inputs, signal);
  });
  const packet = await exchange({ header, body: encodeActivations(labels.ids, activations, job.wireBits) });
  const answer = answerIn(packet);
  const cutGradient = decodeValues(packet.body, activations.length, job.wireBits);
  await compute((1 - FORWARD_SHARE) * flops, async (signal) => {
    use(answer, await engine.backward(adapter, inputs, cutGradient, signal));
  });
}

function scaleOf(
  { job, facts }: DeviceSide,
  own: Float32Array[],
  { squaredNorms = [] }: LossAnswer,
): number | undefined {
  if (job.maxGradientNorm === undefined) return undefined;
  if (own.length + squaredNorms.length !== facts.layers)
    throw new EdgesplitError('The server did not send the norm of each of its gradients. Upgrade its agent.');
  return clippingScale([...own.map(squaredNorm), ...squaredNorms], job.maxGradientNorm);
}

/** Every label of the step weighs the same, whichever batch it is in, as in the `Trainer` of `transformers`. */
export async function takeStep(side: DeviceSide, batches: Batch[], context: StepContext): Promise<StepOutcome> {
  const { job, own, position } = side;
  const counts = batches.map(countLabels);
  const outcome: StepOutcome = { next: own, loss: 0 };
  let total: Float32Array[] | undefined;
  for (const [batchIndex, batch] of batches.entries()) {
    const batchWeight = counts[batchIndex] / sum(counts);
    const header = position && batches.length > 1 ? { ...position, batchIndex, batchWeight } : position;
    await passBatch(side, header, batch, context, (answer, gradients) => {
      outcome.loss += batchWeight * answer.loss;
      total = accumulate(total, gradients, batchWeight);
      if (batchIndex < batches.length - 1) return;
      outcome.gradientScale = scaleOf(side, total, answer);
      outcome.next = advance(own, total, job, outcome.gradientScale);
    });
  }
  return outcome;
}

async function lossOf(
  side: DeviceSide,
  { inputs, labels }: Batch,
  { task, call, compute }: BoundaryContext,
): Promise<number> {
  const { job, own, position } = side;
  const adapter = adapterOf(own.layers, job);
  const flops = FORWARD_SHARE * deviceFlops(workShapeOf(job, side.facts), side.size, own.layers.length);
  if (!position) {
    let loss = Number.NaN;
    await compute(flops, async (signal) => {
      loss = await wholeModelLoss(side.engine(), adapter, inputs, labels, signal);
    });
    return loss;
  }
  let body = encodeTokens(labels.ids, inputs.ids);
  if (position.cut > 0)
    await compute(flops, async (signal) => {
      body = encodeActivations(labels.ids, await side.engine().forward(adapter, inputs, signal), job.wireBits);
    });
  return answerIn(await call(task.server, LORA_CALLS.evaluate, { header: position, body })).loss;
}

/** The mean over the batches' labels, or null when there is none. */
export async function evaluate(side: DeviceSide, batches: Batch[], context: BoundaryContext): Promise<number | null> {
  let total = 0;
  let counted = 0;
  for (const batch of batches) {
    const count = countLabels(batch);
    total += count * (await lossOf(side, batch, context));
    counted += count;
  }
  return counted > 0 ? total / counted : null;
}
