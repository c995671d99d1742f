// From logits to a token, with the settings that `transformers` has and in its order.
import { seededRandom } from '../../../shared/base/random.js';

export interface Sampling {
  /** 0 is greedy, and so is absent unless `topK` or `topP` is set, which makes it 1. */
  temperature?: number;
  /** Samples among this many of the likeliest tokens. */
  topK?: number;
  /** Samples among the fewest likeliest tokens that have this much probability. */
  topP?: number;
  /** Above 1, it makes every token that is in the row already less likely. */
  repetitionPenalty?: number;
  /** Absent gives another text each time. */
  seed?: number;
}

function likeliest(logits: Float32Array): number {
  let best = 0;
  for (let token = 1; token < logits.length; token++) if (logits[token] > logits[best]) best = token;
  return best;
}

function totalFrom(weights: Float32Array, least: number): number {
  let total = 0;
  for (let token = 0; token < weights.length; token++) if (weights[token] >= least) total += weights[token];
  return total;
}

/** The weight of the least likely token that may be sampled. */
function leastWeight(weights: Float32Array, { topK = weights.length, topP = 1 }: Sampling): number {
  if (topK >= weights.length && topP >= 1) return 0;
  const rising = weights.toSorted().subarray(-topK);
  let wanted = topP * totalFrom(rising, 0);
  return (
    rising.findLast((weight) => {
      wanted -= weight;
      return wanted <= 0;
    }) ?? rising[0]
  );
}

/** The chooser changes the logits that it is given, and counts what it chooses as part of the row. */
export function tokenChooser(prompt: Iterable<number>, sampling: Sampling = {}): (logits: Float32Array) => number {
  const { topK, topP, repetitionPenalty: penalty = 1, seed } = sampling;
  const { temperature = topK === undefined && topP === undefined ? 0 : 1 } = sampling;
  const random = seed === undefined ? Math.random : seededRandom('sampling', seed);
  const seen = new Set(prompt);

  const sample = (logits: Float32Array, best: number): number => {
    const largest = logits[best];
    const weights = logits.map((logit) => Math.exp((logit - largest) / temperature));
    const least = leastWeight(weights, sampling);
    let left = random() * totalFrom(weights, least);
    for (let token = 0; token < weights.length; token++) {
      if (weights[token] >= least) left -= weights[token];
      if (left < 0) return token;
    }
    return best;
  };
  return (logits) => {
    if (penalty !== 1) for (const token of seen) logits[token] *= logits[token] < 0 ? penalty : 1 / penalty;
    const best = likeliest(logits);
    const token = temperature === 0 ? best : sample(logits, best);
    seen.add(token);
    return token;
  };
}
