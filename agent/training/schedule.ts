import type { LoraJob } from '../../shared/protocol/job.js';

type Schedule = Pick<LoraJob, 'learningRate' | 'steps' | 'warmupSteps' | 'schedule'>;

/** The rate of `step`, which counts from 1. As in `transformers`, the first step of a warm-up has a rate of 0. */
export function learningRateAt(step: number, { learningRate, steps, warmupSteps = 0, schedule }: Schedule): number {
  const completed = step - 1;
  if (completed < warmupSteps) return (learningRate * completed) / warmupSteps;
  if (steps === null || schedule === undefined || schedule === 'constant') return learningRate;
  const progress = Math.min(1, (completed - warmupSteps) / Math.max(1, steps - warmupSteps));
  return learningRate * (schedule === 'linear' ? 1 - progress : (1 + Math.cos(Math.PI * progress)) / 2);
}
