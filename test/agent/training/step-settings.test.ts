import { expect, it } from 'vitest';
import { shrinkToFit, stepSizeOf } from '../../../agent/training/lora/step-size.js';
import type { ModelFacts } from '../../../agent/training/models/facts.js';
import { learningRateAt } from '../../../agent/training/schedule.js';
import { isSameJob, upgradeReason, workFor } from '../../../shared/protocol/features.js';
import { DEMO_JOB, loraJobSchema } from '../../../shared/protocol/job.js';

it.each([
  [undefined, [0, 0.5, 1, 1, 1, 1]],
  ['linear', [0, 0.5, 1, 0.75, 0.5, 0.25]],
  ['cosine', [0, 0.5, 1, 0.8536, 0.5, 0.1464]],
] as const)('the schedule %s follows a warm-up', (schedule, rates) => {
  const job = { learningRate: 1, steps: 6, warmupSteps: 2, schedule };
  expect(rates.map((_, index) => Number(learningRateAt(index + 1, job).toFixed(4)))).toEqual(rates);
});

it.each([
  [{}, {}, undefined, { batch: 1, tokens: 64 }],
  [{}, {}, 90, { batch: 1, tokens: 90 }],
  [{ batch: 8 }, {}, 400, { batch: 8, tokens: 256 }],
  [{ batch: 8, tokens: 128 }, { batch: 2, tokens: 256 }, 90, { batch: 2, tokens: 128 }],
  [{ tokens: 4096 }, { batch: 2 }, 90, { batch: 2, tokens: 512 }],
  [{}, { tokens: 32 }, 90, { batch: 1, tokens: 32 }],
])('a job of %o, a device of %o and records of %s tokens give %o', (job, stated, recordTokens, size) => {
  expect(stepSizeOf({ model: 'any', ...job }, { maxTokens: 512 } as ModelFacts, stated, recordTokens)).toEqual(size);
});

it('shrinks a batch to the memory, but not what the device states', () => {
  const within = (most: number, stated = {}) =>
    shrinkToFit({ batch: 4, tokens: 256 }, stated, ({ batch, tokens }) => batch * tokens <= most);
  expect(within(600)).toEqual({ batch: 2, tokens: 256 });
  expect(within(130)).toEqual({ batch: 1, tokens: 128 });
  expect(within(600, { batch: 4 })).toEqual({ batch: 4, tokens: 128 });
  expect(within(10)).toEqual({ batch: 4, tokens: 256 });
});

it('refuses settings that could have no effect', () => {
  const problemOf = (fields: object) => loraJobSchema.safeParse({ ...DEMO_JOB, ...fields }).error?.issues[0].message;
  expect(problemOf({ schedule: 'cosine' })).toContain('give a number of steps');
  expect(problemOf({ roundEverySteps: 5 })).toContain('set share');
  expect(problemOf({ targets: ['all-linear', 'q_proj'] })).toContain('stand alone');
});

it('lets a released device train a job whose new fields are as usual, and no other', () => {
  const job = { ...DEMO_JOB, share: 'none', accumulation: 1, warmupSteps: 0, schedule: 'constant' } as const;
  expect(workFor({ role: 'device' }, { job, task: null }).job).toEqual(DEMO_JOB);
  expect(isSameJob(job, DEMO_JOB)).toBe(true);
  expect(isSameJob({ ...job, accumulation: 2 }, DEMO_JOB)).toBe(false);
  expect(upgradeReason({ role: 'device' }, { job: { ...job, tokens: 8 } })).toContain('upgrade');
  expect(upgradeReason({ role: 'server' }, { job: { ...job, tokens: 8 } })).toBeUndefined();
});
