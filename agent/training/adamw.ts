/** One layer's adapter with its optimiser state: all that moves when the layer changes sides. */
export interface LayerState {
  weights: Float32Array;
  firstMoment: Float32Array;
  secondMoment: Float32Array;
}

export interface AdamWSettings {
  learningRate: number;
  weightDecay?: number;
  /** The gradient is multiplied by this first, as clipping does. */
  gradientScale?: number;
}

// The defaults of `torch.optim.AdamW`.
const BETA_1 = 0.9;
const BETA_2 = 0.999;
const EPSILON = 1e-8;
const WEIGHT_DECAY = 0.01;

export function initialLayerState(weights: Float32Array): LayerState {
  return { weights, firstMoment: new Float32Array(weights.length), secondMoment: new Float32Array(weights.length) };
}

/** The state after `step`, which counts from 1. The old state is left as it was, so the step can still be dropped. */
export function adamwStep(
  state: LayerState,
  gradient: Float32Array,
  step: number,
  { learningRate, weightDecay = WEIGHT_DECAY, gradientScale = 1 }: AdamWSettings,
): LayerState {
  const next = initialLayerState(new Float32Array(gradient.length));
  const stepSize = learningRate / (1 - BETA_1 ** step);
  const secondCorrection = 1 / Math.sqrt(1 - BETA_2 ** step);
  const kept = 1 - learningRate * weightDecay;
  for (let index = 0; index < gradient.length; index++) {
    const slope = gradientScale * gradient[index];
    const first = BETA_1 * state.firstMoment[index] + (1 - BETA_1) * slope;
    const second = BETA_2 * state.secondMoment[index] + (1 - BETA_2) * slope * slope;
    next.firstMoment[index] = first;
    next.secondMoment[index] = second;
    next.weights[index] =
      kept * state.weights[index] - (stepSize * first) / (Math.sqrt(second) * secondCorrection + EPSILON);
  }
  return next;
}
