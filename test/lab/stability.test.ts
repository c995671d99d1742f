// @module-tag long
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { measureStability, type StabilityOptions } from '../../lab/stability/index.js';
import { stabilityCurveSchema } from '../../shared/planning/stability.js';
import { APIARY_NOTES } from '../support/apiary-notes.js';
import { runCli } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';

const SMALL: StabilityOptions = {
  ...{ model: 'demo', engine: 'builtin', files: [], share: 'server', cuts: [5, 1], devices: 3, samples: 2, tokens: 8 },
  ...{ steps: 4, roundEverySteps: 2, replacements: 3, rank: 2, alpha: 4, learningRate: 0.01, seed: 1 },
};

const valuesUnder = async (change: Partial<StabilityOptions>) =>
  (await measureStability({ ...SMALL, ...change })).byCut.map(({ value }) => value);

test('instability rises with the cut under server, from that of all to that of none, which are flat', async () => {
  const [all, allDeep] = await valuesUnder({ share: 'all' });
  const [none, noneDeep] = await valuesUnder({ share: 'none' });
  const [first, shallow, deep, last] = await valuesUnder({ cuts: [5, 1, 6, 0] });
  expect([allDeep, first]).toEqual([all, all]);
  expect([noneDeep, last]).toEqual([none, none]);
  expect(all).toBeGreaterThan(0);
  expect(deep).toBeGreaterThan(1.2 * shallow);
});

test('the command prints a curve that the planner takes, shows progress, and plots it beside the bound', async () => {
  const [data, plot] = ['notes.txt', 'plot.svg'].map((name) => join(scratchFolder(), name));
  writeFileSync(data, APIARY_NOTES[0]);
  const flags = '--devices 2 --samples 2 --steps 2 --replacements 2 --tokens 8 --json'.split(' ');
  const { code, stdout, stderr } = await runCli([
    'stability',
    '--model',
    'demo',
    '--train-data',
    data,
    '--plot',
    plot,
    ...flags,
  ]);
  expect(code, stderr).toBe(0);
  const result = JSON.parse(stdout);
  expect(stabilityCurveSchema.parse(result).byCut.map(({ layers }) => layers)).toEqual([1, 2, 3, 4, 5]);
  for (const { low, value, high } of result.byCut) expect([low <= value, value < high]).toEqual([true, true]);
  expect(stderr).toContain('100%');
  expect(readFileSync(plot, 'utf8')).toMatch(/measured at 5[\s\S]*bound at 5/);
});

test('too little data, and a cut past the model, are refused with the cure', async () => {
  const file = join(scratchFolder(), 'short.txt');
  writeFileSync(file, 'Far too little text.');
  await expect(valuesUnder({ files: [file] })).rejects.toThrow(/short.txt gives a device only \d rows?.*--devices/);
  await expect(valuesUnder({ cuts: [7] })).rejects.toThrow('past the 6 layers');
});
