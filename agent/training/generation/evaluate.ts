// A model's loss on some rows. Nothing here needs Node.
import { InputError } from '../../../shared/base/errors.js';
import type { Batch } from '../data/dataset.js';
import { type Adapter, type Engine, NO_LABEL, wholeModelLoss } from '../engine.js';
import { adapterLayerLength } from '../models/adapter.js';
import type { ModelFacts } from '../models/facts.js';

export interface Evaluation {
  /** The mean cross-entropy over all tokens that count, in nats. */
  loss: number;
  perplexity: number;
  /** How many counted. */
  tokens: number;
}

function zeroAdapter(facts: ModelFacts): Adapter {
  const zeros = new Float32Array(adapterLayerLength(facts, 1));
  return { rank: 1, alpha: 1, layers: Array.from({ length: facts.layers }, () => zeros) };
}

/** No token that counts sees what follows it, so a single row can end at its last label. */
function withoutPadding(batch: Batch): Batch {
  if (batch.inputs.rows > 1) return batch;
  const length = batch.labels.ids.findLastIndex((label) => label !== NO_LABEL) + 1;
  const [inputs, labels] = [batch.inputs, batch.labels].map(({ ids }) => ({ rows: 1, ids: ids.subarray(0, length) }));
  return { inputs, labels };
}

/** `adapter` has every layer. Without one it is the base model's loss. */
export async function evaluate(
  engine: Engine,
  facts: ModelFacts,
  adapter: Adapter | undefined,
  batches: Iterable<Batch>,
  { onBatch, signal }: { onBatch?(): void; signal?: AbortSignal } = {},
): Promise<Evaluation> {
  const used = adapter ?? zeroAdapter(facts);
  let total = 0;
  let tokens = 0;
  for (const batch of batches) {
    const { inputs, labels } = withoutPadding(batch);
    const counted = labels.ids.filter((label) => label !== NO_LABEL).length;
    if (counted > 0) total += counted * (await wholeModelLoss(engine, used, inputs, labels, signal));
    tokens += counted;
    onBatch?.();
  }
  if (tokens === 0) throw new InputError('The data has no token to evaluate. Give it a text of at least two tokens.');
  return { loss: total / tokens, perplexity: Math.exp(total / tokens), tokens };
}
