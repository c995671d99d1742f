// Says in a line or two what a joined device is doing.
import type { JoinedView } from '../messages.js';

export interface Situation {
  title: string;
  detail?: string;
  /** Worth keeping the screen on for. */
  isWorking?: boolean;
}

export const LEAVING: Situation = { title: 'Leaving…', detail: 'The last steps are being saved.' };

export function situationOf({ isOnline, job, task, rest, text, keepsText, steps }: JoinedView): Situation {
  if (rest?.cause === 'paused') return { title: 'Paused', detail: 'Nothing is trained until you resume.' };
  if (!isOnline && task?.placement !== 'local')
    return { title: 'Connecting…', detail: 'Training goes on as soon as the coordinator answers.', isWorking: true };
  if (!job) return { title: 'Waiting for a job', detail: 'Training starts when the operator starts one.' };
  if (job.needsText && !text) return { title: 'Add your text', detail: `${job.model} needs a text to learn from.` };
  if (job.state === 'failed' && keepsText && job.fitsWhole === false)
    return {
      title: 'The model is too large',
      detail: 'It cannot run whole on this device. To train it, let a server see your text.',
    };
  if (job.state === 'failed') return { title: 'Cannot train', detail: job.detail };
  if (job.state === 'finished') return { title: 'Finished', detail: 'Try the model, or download your adapter.' };
  if (rest?.cause === 'busy')
    return { title: 'Paused for a moment', detail: 'Training goes on after this.', isWorking: true };
  if (rest) return { title: 'Resting', detail: `Training has stopped because ${rest.reason}.` };
  if (job.state === 'preparing') return { title: 'Getting ready…', detail: job.detail, isWorking: true };
  if (!task && keepsText) return { title: 'Getting ready…', detail: 'Waiting for a plan.', isWorking: true };
  if (!task)
    return { title: 'Waiting for a server', detail: 'The coordinator has none for this device yet.', isWorking: true };
  const usual = job.model ? `Fine-tuning ${job.model}.` : 'These are synthetic steps, which train no model.';
  return {
    title: task.placement === 'local' ? 'Training on this device' : `Training with ${task.server}`,
    detail: steps.failure ? `The last step failed, and is tried again. ${steps.failure}` : (job.detail ?? usual),
    isWorking: true,
  };
}
