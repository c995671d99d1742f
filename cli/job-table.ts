import { formatCount } from '../shared/base/units.js';
import type { AgentProgress, JobProgress } from '../shared/client/job-progress.js';
import type { StoredCheckpoint } from '../shared/protocol/checkpoint.js';
import type { Job } from '../shared/protocol/job.js';
import { flagOf, OPTIONAL_FIELDS } from './job-options.js';
import { type Column, formatTable, printable } from './table.js';

const figure = (value: number | null | undefined, digits = 0): string => value?.toFixed(digits) ?? '–';

function grouped<Item>(items: Item[], keyOf: (item: Item) => string): [string, Item[]][] {
  const groups = new Map<string, Item[]>();
  for (const item of items) {
    const group = groups.get(keyOf(item)) ?? [];
    groups.set(keyOf(item), group);
    group.push(item);
  }
  return [...groups];
}

export function describeJob(job: Job | null): string {
  if (!job) return 'No job is running. Start one with `edgesplit train start --model NAME`.';
  if (job.workload === 'synthetic')
    return `Job ${job.id} is synthetic and trains nothing. Start a real one with \`edgesplit train start --model NAME\`.`;
  const length = job.steps === null ? 'until stopped' : formatCount(job.steps, 'step');
  const { id, model, rank, alpha, learningRate, wireBits } = job;
  const stated = OPTIONAL_FIELDS.flatMap((field) => (job[field] === undefined ? [] : `${flagOf(field)} ${job[field]}`));
  const usual = `Job ${id}: ${model}, ${length}, rank ${rank}, alpha ${alpha}, learning rate ${learningRate}, ${wireBits} bits on the wire`;
  return stated.length > 0 ? `${usual}, with ${stated.join(' ')}` : usual;
}

function agentTable({ job, agents, checkpoints }: JobProgress): string {
  const savedSteps = new Map(
    checkpoints.filter((each) => each.job === job?.id).map((each) => [each.device, each.step]),
  );
  const columns: Column<AgentProgress>[] = [
    { title: 'agent', cell: ({ id }) => id, align: 'left' },
    { title: 'role', cell: ({ role }) => role, align: 'left' },
    { title: 'state', cell: ({ state }) => state, align: 'left' },
    { title: 'step', cell: ({ step }) => figure(step) },
    { title: 'saved', cell: ({ id }) => figure(savedSteps.get(id)) },
    { title: 'loss', cell: ({ loss }) => figure(loss, 3) },
    { title: 'held-out loss', cell: ({ evalLoss }) => figure(evalLoss, 3) },
  ];
  return formatTable(columns, agents);
}

function otherJobsTable(checkpoints: StoredCheckpoint[]): string {
  const columns: Column<[string, StoredCheckpoint[]]>[] = [
    { title: 'stored job', cell: ([job]) => job, align: 'left' },
    { title: 'model', cell: ([, [first]]) => first.model, align: 'left' },
    { title: 'rank', cell: ([, [first]]) => figure(first.rank) },
    { title: 'alpha', cell: ([, [first]]) => String(first.alpha) },
    { title: 'devices', cell: ([, all]) => figure(all.length) },
    { title: 'furthest step', cell: ([, all]) => figure(all.reduce((most, { step }) => Math.max(most, step), 0)) },
  ];
  return formatTable(
    columns,
    grouped(checkpoints, ({ job }) => job),
  );
}

export function formatJobProgress(progress: JobProgress): string {
  const { job, agents, checkpoints } = progress;
  const parts = [printable(describeJob(job))];
  if (job?.workload === 'lora') {
    const missing = ['server', 'device'].filter(
      (role) => !agents.some((agent) => agent.role === role && agent.state !== 'offline'),
    );
    const notes = grouped(
      agents.filter(({ detail }) => detail),
      ({ detail }) => detail ?? '',
    ).map(([detail, those]) => printable(`${those.map(({ id }) => id).join(', ')}: ${detail}`));
    notes.push(...missing.map((role) => `No ${role} is online. Start one with \`edgesplit agent --role ${role}\`.`));
    parts.push(agents.length > 0 ? agentTable(progress) : '', notes.join('\n'));
  }
  const others = checkpoints.filter((each) => each.job !== job?.id);
  if (others.length > 0) parts.push(otherJobsTable(others));
  for (const { damage } of checkpoints) if (damage) parts.push(printable(damage));
  return parts.filter(Boolean).join('\n\n');
}
