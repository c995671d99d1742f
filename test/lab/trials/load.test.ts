import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { methodFileOf } from '../../../coordinator/planner/own/registry.js';
import { loadTrial } from '../../../lab/trials/load.js';
import { writeResults } from '../../../lab/trials/out-folder.js';
import { packageFile } from '../../../shared/node/paths.js';
import { scratchFolder } from '../../support/scratch.js';
import { resultOf, stepping, textOf, trialOf } from '../../support/trial-runs.js';
import { writeTrial } from '../../support/trials.js';

const load = (fields: object, folder = scratchFolder()) => loadTrial(writeTrial(folder, fields));

test('the example loads, with its walk replayed on both links', async () => {
  const { definition, emulation } = await loadTrial(packageFile('examples/trial.yaml'));
  expect(emulation?.scenario.devices).toHaveLength(8);
  expect(definition.traces.map(({ server, points }) => [server, points[0], points.at(-1)])).toEqual([
    ['rack', [0, -112], [definition.lengthS, -97]],
    ['cabinet', [0, -96], [definition.lengthS, -113]],
  ]);
});

test.each(['learning', 'identical', 'sweep'])('the %s example loads, and really trains', async (name) => {
  expect((await loadTrial(packageFile(`examples/trial-${name}.yaml`))).emulation?.workload).toBe('lora');
});

test("a file of the first release keeps that release's digest, by which its folder is resumed", async () => {
  const { digest } = await load({ scenario: 'fleet.json', arms: [{ name: 'x', layers: 2 }] });
  expect(digest).toBe('244cc4e8d2158243759382116e3a315b6cd96c733864a111e0bc9e3035f62b02');
});

test('a sweep makes an arm of each arm for each value, and keeps their other fields', async () => {
  const arms = [
    { name: 'a', job: { rank: 2 } },
    { name: 'b', method: 'greedy' },
  ];
  const { definition } = await load({ arms, sweep: { field: 'job.wireBits', values: [16, 8] } });
  expect(definition.arms).toMatchObject([
    { name: 'a, wireBits 16', job: { rank: 2, wireBits: 16 }, swept: { arm: 'a', value: 16 } },
    { name: 'a, wireBits 8', job: { rank: 2, wireBits: 8 } },
    { name: 'b, wireBits 16', method: 'greedy', job: { wireBits: 16 } },
    { name: 'b, wireBits 8', swept: { arm: 'b', value: 8 } },
  ]);
  const weights = { delay: 2, energy: 1, stability: 0 };
  const alone = await load({ weights, sweep: { field: 'weights.energy', values: [0, 5] } });
  expect(alone.definition.arms[1]).toMatchObject({ name: 'energy 5', weights: { ...weights, energy: 5 } });
});

test.each([
  [{}, 'name at least one arm'],
  [{ sweep: { field: 'rank', values: [1, 2] } }, 'such as job.rank'],
  [{ sweep: { field: 'placement', values: ['local', 'cloud'] } }, 'sweep.values[1]'],
  [{ sweep: { field: 'layers', values: [1, 1] } }, 'twice'],
  [{ sweep: { field: 'weights.delay', values: [1, 2] } }, 'Give the trial its weights'],
  [{ arms: [{ name: 'x', method: 'gredy' }] }, 'Did you mean "greedy"?'],
  [{ arms: [{ name: 'x', method: './absent.mjs' }] }, 'there is no method file'],
])('a bad file is refused: %j', async (fields, message) => {
  await expect(load(fields)).rejects.toThrow(message);
});

test("a coordinator elsewhere is sent only the name and the hash of a user's method", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'far.mjs'), 'export default () => ({ devices: [] });');
  const { definition } = await load({ arms: [{ name: 'x', method: './far.mjs' }] }, folder);
  expect(definition).toMatchObject({ arms: [{ method: 'own:far.mjs' }], inputs: [{ file: 'far.mjs' }] });
  expect(JSON.stringify(definition)).not.toContain(folder);
  expect(methodFileOf('own:far.mjs')).toBeUndefined();
});

test("a table that a user put beside the first release's results is not overwritten", async () => {
  const folder = scratchFolder();
  const trial = trialOf(['x'], 1, () => resultOf(stepping('a', 1)));
  const { files: _, ...released } = JSON.parse(await textOf(trial, 'summary.json'));
  writeFileSync(join(folder, 'summary.json'), JSON.stringify(released));
  writeFileSync(join(folder, 'table.tex'), 'mine');
  const open = async (name: string) => Readable.from([await textOf(trial, name)]);
  await expect(writeResults(folder, open)).rejects.toThrow('already holds a table.tex');
  expect(readFileSync(join(folder, 'table.tex'), 'utf8')).toBe('mine');
});
