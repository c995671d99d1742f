// Says what `train start` is about to do.
import { InputError } from '../shared/base/errors.js';
import { formatCount } from '../shared/base/units.js';
import type { JobStart, SettingChange } from '../shared/client/job-start.js';
import type { LoraJob } from '../shared/protocol/job.js';
import { flagOf } from './job-options.js';
import { printable } from './table.js';

const listChanges = (changes: SettingChange[]): string =>
  changes.map(({ field, from, to }) => `${flagOf(field)} ${to ?? 'not given'} (was ${from ?? 'not given'})`).join(', ');

const describeFinished = ({ id }: LoraJob, { doneSteps }: JobStart): string =>
  `Nothing to do: every device has trained ${formatCount(doneSteps.least, 'step')} of job ${id}.`;

const CURE = 'Raise --steps to go on, or add --fresh to start over and keep this run.';

/** Setting such a job would show the old results beside the new settings. */
export function refuseUnusedSettings(job: LoraJob, start: JobStart): void {
  if (start.action !== 'nothing-to-do' || !start.changes?.length) return;
  throw new InputError(
    printable(`${describeFinished(job, start)} No step would use ${listChanges(start.changes)}. ${CURE}`),
  );
}

export function describeStart(job: LoraJob, start: JobStart, keptId?: string): string {
  const { action, doneSteps, changes } = start;
  if (action === 'starts')
    return printable(`Starting job ${job.id} from a new adapter.${keptId ? ` Job ${keptId} is kept.` : ''}`);
  const unknown = changes === null ? ' The settings that it was trained with are not on record.' : '';
  if (action === 'nothing-to-do') return printable(`${describeFinished(job, start)}${unknown} ${CURE}`);
  const { least, most } = doneSteps;
  const where = least === most ? `after step ${most}` : `with its devices at steps ${least} to ${most}`;
  const changed = changes?.length ? ` From here on: ${listChanges(changes)}.` : '';
  return printable(`Resuming job ${job.id} ${where}.${changed}${unknown}`);
}
