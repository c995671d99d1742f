import type { StepRecord } from '../../shared/protocol/measurement.js';
import type { StepsView } from './messages.js';

const MOST_POINTS = 160;
const NO_STEPS: StepsView = { step: 0, loss: null, heldOutLoss: null, delayS: null, curve: [], failure: null };

/** The present job's steps, in bounded memory however long it runs. */
export class StepHistory {
  private job: string | undefined;
  private steps = NO_STEPS;
  /** The curve holds every step that is a multiple of this. */
  private stride = 1;

  of(job: string | undefined): StepsView {
    return job === this.job ? this.steps : NO_STEPS;
  }

  add({ job, step, loss, evalLoss, failure, measured }: StepRecord): void {
    const before = this.of(job);
    if (job !== this.job) this.stride = 1;
    this.job = job;
    if (failure !== null) {
      this.steps = { ...before, failure };
      return;
    }
    // After a return to a checkpoint, steps are trained again.
    let curve = before.curve.filter(([earlier]) => earlier < step);
    if (loss !== null) curve.push([step, loss]);
    if (curve.length > MOST_POINTS) this.stride *= 2;
    curve = curve.filter(([each], index) => index === 0 || each % this.stride === 0);
    const delayS = measured.delayS?.value ?? null;
    this.steps = { step, loss, heldOutLoss: evalLoss ?? before.heldOutLoss, delayS, curve, failure };
  }
}
