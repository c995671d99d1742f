// Every way in which a job or a task can depart from what the first release understood. To add a field or a value to
// either, add a row here: agents then report the feature, and the coordinator keeps it from those that do not.
import type { Role } from '../planning/quantities.js';

interface Row {
  /** The name that agents report. Rows may share one. Never rename or reuse it. */
  feature: string;
  /** Completes "the job needs …". */
  title: string;
  /**
   * A field of the assignment, or a path that starts at its `job` or `task`, or at `loaded`, the job status of the
   * servers that have read the model. A list on the way stands for each of its items, as in `task.devices.serverShare`.
   */
  field: `${'job' | 'task' | 'loaded'}.${string}` | 'queued' | 'probe';
}

/** A field that older agents do not know. They are sent the job or task without it. */
interface NewField extends Row {
  /**
   * The value that means what older agents do anyway; any other needs the feature. It must also be what an absent
   * field means, or a stored job would change at an upgrade.
   */
  usual: unknown;
  /** Where only some roles act on the field. An empty list marks a field that any agent may safely miss. */
  roles?: Role[];
}

/** Values that older agents would refuse, in a field that they know. */
interface NewValues extends Row {
  newValues: unknown[];
}

export type FeatureRow = NewField | NewValues;

export const FEATURE_TABLE: readonly FeatureRow[] = [
  { feature: 'placements', title: 'a placement other than split', field: 'task.placement', usual: 'split' },
  { feature: 'placements', title: 'a placement other than split', field: 'task.devices.placement', usual: 'split' },
  // An agent that misses these paces itself, and its links are learned from its steps.
  { feature: 'queued', title: 'a site that never idles', field: 'queued', usual: false, roles: [] },
  { feature: 'probes', title: 'measured links', field: 'probe', usual: [], roles: [] },
  { feature: 'real-work', title: 'work by a real shape', field: 'job.model.layerFlopsPerToken', usual: undefined },
  { feature: 'real-work', title: 'work by a real shape', field: 'job.model.headFlopsPerToken', usual: undefined },
  { feature: 'wire-8', title: 'an 8-bit wire', field: 'job.wireBits', newValues: [8] },
  {
    feature: 'families',
    title: 'a later model family',
    field: 'loaded.family',
    newValues: ['qwen2', 'qwen3', 'gemma3_text'],
  },
  { feature: 'targets', title: 'a choice of targets', field: 'job.targets', usual: undefined },
  { feature: 'schedule', title: 'a changing learning rate', field: 'job.warmupSteps', usual: 0 },
  { feature: 'schedule', title: 'a changing learning rate', field: 'job.schedule', usual: 'constant' },
  { feature: 'clipping', title: 'gradient clipping', field: 'job.maxGradientNorm', usual: undefined },
  { feature: 'accumulation', title: 'gradient accumulation', field: 'job.accumulation', usual: 1 },
  { feature: 'step-size', title: "the job's own step size", field: 'job.tokens', usual: undefined, roles: ['device'] },
  { feature: 'step-size', title: "the job's own step size", field: 'job.batch', usual: undefined, roles: ['device'] },
  {
    feature: 'loss',
    title: 'a choice of the tokens that count',
    field: 'job.loss',
    usual: undefined,
    roles: ['device'],
  },
  { feature: 'rounds', title: 'shared layers', field: 'job.share', usual: 'none' },
  { feature: 'rounds', title: 'shared layers', field: 'job.roundEverySteps', usual: undefined },
  { feature: 'rounds', title: 'shared layers', field: 'job.roundDeadlineS', usual: undefined },
];
