import { expect, it } from 'vitest';
import { freshIdOf, latestIdOf, startOf } from '../../../shared/client/job-start.js';
import { loraJobSchema } from '../../../shared/protocol/job.js';

const job = loraJobSchema.parse({ workload: 'lora', id: 'a', model: 'demo', steps: 10 });
const saved = (device, step, more = {}) => ({ job: 'a', device, step, settings: job, ...more });
const online = (id, more = {}) => ({ id, online: true, job: null, ...more });
const work = (checkpoints = [], devices = [], present = null) => ({ job: present, checkpoints, devices });

it.each([
  ['nothing is stored', work([], [online('x')]), 'starts', 0, 0],
  ['only another job is stored', work([saved('x', 10, { job: 'b' })]), 'starts', 0, 0],
  ['steps are left', work([saved('x', 4), saved('y', 10)]), 'resumes', 4, 10],
  ['a newcomer has steps to take', work([saved('x', 10)], [online('y')]), 'resumes', 0, 10],
  ['all are done', work([saved('x', 10)], [online('x'), online('gone', { online: false })]), 'nothing-to-do', 10, 10],
  [
    'steps are not saved yet',
    work([], [online('x', { job: { job: 'a', state: 'ready', step: 3 } })], job),
    'resumes',
    3,
    3,
  ],
  [
    'a checkpoint is on its way',
    work([], [online('x', { pendingCheckpoints: [{ job: 'a', step: 7 }] })]),
    'resumes',
    7,
    7,
  ],
])('knows what a start does when %s', (_, given, action, least, most) => {
  expect(startOf(job, given)).toMatchObject({ action, doneSteps: { least, most } });
});

it('lists the settings that change results, and admits when the old ones are unknown', () => {
  const next = { ...job, steps: 20, checkpointEverySteps: 1, learningRate: 0.1, warmupSteps: 2 };
  expect(startOf(next, work([saved('x', 10)])).changes).toEqual([
    { field: 'learningRate', from: 0.0002, to: 0.1 },
    { field: 'warmupSteps', from: null, to: 2 },
  ]);
  expect(startOf(next, work([saved('x', 10, { settings: undefined })])).changes).toBeNull();
});

it('gives each fresh run an unused id, however long the name', () => {
  for (const name of ['a', 'x'.repeat(128), '~7']) {
    const checkpoints = [];
    for (let run = 0; run < 12; run++) {
      const id = freshIdOf(latestIdOf(name, work(checkpoints)), work(checkpoints));
      expect(checkpoints.map((each) => each.job)).not.toContain(id);
      expect(loraJobSchema.parse({ ...job, id }).id).toBe(id);
      checkpoints.push(saved('x', 1, { job: id }));
    }
  }
  const runs = work(['a', 'a~2', 'a-9', 'b~5'].map((id) => saved('x', 1, { job: id })));
  expect([latestIdOf('a', runs), freshIdOf('a', runs), freshIdOf('c', runs)]).toEqual(['a~2', 'a~3', 'c']);
});
