// @module-tag long
import { once } from 'node:events';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { listEmulated } from '../../../lab/trials/emulated.js';
import { mean } from '../../../shared/base/statistics.js';
import { freePort, runCli, startCli, until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { readResults, writeTrial } from '../../support/trials.js';

test('a killed trial resumes, finds the worse arm, and is reported again with nothing running', async () => {
  const folder = scratchFolder();
  const [out, data] = [join(folder, 'out'), join(folder, 'data')];
  const arms = [{ name: 'one' }, { name: 'deep', layers: 5 }];
  // Long enough that a busy machine leaves no device without a step, which would withhold the verdict.
  const file = writeTrial(folder, { scenario: 'fleet.json', repetitions: 4, lengthS: 1, arms });
  const command = ['trial', 'run', file, '--out', out, '--data', data];
  const natsPort = await freePort();
  const first = startCli([...command, '--nats-port', `${natsPort}`]);
  onTestFinished(async () => void (await first.stop('SIGKILL')));
  await until('a repetition is stored', async () => (await listEmulated(data))[0]?.finishedRuns >= 3, 90);
  const socket = connect(natsPort, '127.0.0.1');
  expect(String(await once(socket, 'data'))).toMatch(/^INFO /);
  socket.destroy();
  await first.stop('SIGKILL');
  const killedAt = new Date().toISOString();
  await until('it is listed as stopped', async () => (await listEmulated(data))[0].state === 'stopped');

  const second = await runCli(command);
  expect(second.code, second.stderr).toBe(0);
  expect(second.stderr).toContain('Resuming trial test-');
  expect(second.stdout).toContain('Emulated, not measured on hardware');
  const results = readResults(out);
  const { summary, manifest, steps, runs, report } = results;
  expect(runs).toHaveLength(8);
  for (const repetition of ['1', '2', '3', '4']) {
    const sides = runs.filter((run) => run.repetition === repetition).map((run) => run.started_at < killedAt);
    expect(sides).toEqual(Array(2).fill(repetition === '1' || sides[0]));
  }
  expect(manifest).toMatchObject({ seed: 1, emulated: true, versions: { node: process.versions.node } });
  expect(manifest.interruptions).toHaveLength(1);
  expect(report).toContain('Emulated fleet');

  expect(summary.comparisons[0].figures.cost.verdict).toBe('lower');
  const counted = steps.filter(({ part }) => part === 'measured');
  expect(new Set(counted.map(({ arm, layers }) => `${arm === 'deep'} ${layers === '5'}`))).toEqual(
    new Set(['true true', 'false false']),
  );
  for (const run of runs) {
    const energyOf = (id: string) =>
      mean(
        counted
          .filter((step) => step.run === run.run && step.device === id && !step.failure)
          .map((step) => +step.energy_j),
      );
    expect(Number(run.energy_j)).toBeCloseTo(mean(['ann', 'bob'].map(energyOf).filter(Number.isFinite)), 9);
  }

  const nowhere = { EDGESPLIT_URL: `http://127.0.0.1:${await freePort()}` };
  const listed = await runCli(['trial', 'list', '--data', data], nowhere);
  expect(listed.stdout).toMatch(new RegExp(`${summary.id} .* emulated +8/8 +finished`));
  const again = await runCli(['trial', 'report', summary.id, '--out', join(folder, 'again'), '--data', data], nowhere);
  expect(again.code, again.stderr).toBe(0);
  expect(readResults(join(folder, 'again'))).toEqual(results);

  writeTrial(folder, { scenario: 'fleet.json', repetitions: 5, arms });
  expect(await runCli(command)).toMatchObject({ code: 2, stderr: expect.stringContaining('Choose another --out') });
  expect(readResults(out)).toEqual(results);
}, 240_000);

test('a misspelt id is refused before any run, and leaves nothing behind', async () => {
  const folder = scratchFolder();
  const file = writeTrial(folder, {
    scenario: 'fleet.json',
    arms: [{ name: 'x' }],
    events: [{ atS: 0, fail: 'nort' }],
  });
  const { code, stderr } = await runCli(['trial', 'run', file, '--out', join(folder, 'out'), '--data', folder]);
  expect([code, stderr]).toEqual([2, expect.stringContaining('Did you mean "north"?')]);
  expect([...readdirSync(join(folder, 'trials')), ...readdirSync(join(folder, 'out'))]).toEqual([]);
});

test("a user's own files are never overwritten", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, 'report.html'), 'mine');
  const file = writeTrial(folder, { scenario: 'fleet.json', arms: [{ name: 'x' }] });
  const { code, stderr } = await runCli(['trial', 'run', file, '--out', folder, '--data', folder]);
  expect([code, stderr]).toEqual([2, expect.stringContaining('already holds a report.html')]);
  expect(existsSync(join(folder, 'trials'))).toBe(false);
});
