// @module-tag long
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { packageFile } from '../../../shared/node/paths.js';
import { runCli, startCli, until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';

function finetuning() {
  const folder = scratchFolder();
  const [out, state] = [join(folder, 'out'), join(folder, 'state')];
  const args = ['finetune', '--model', 'demo', '--train-data', packageFile('examples/chat.jsonl'), '--port', '0'];
  return { folder, out, state, args: [...args, '--out', out, '--threads', '1'], env: { EDGESPLIT_DATA: state } };
}

test('finetune goes on after Ctrl-C, exports, and shows a before and after', async () => {
  const { out, state, args, env } = finetuning();
  const first = startCli([...args, '--steps', '100000', '--learning-rate', '0.003'], env);
  onTestFinished(async () => void (await first.stop('SIGKILL')));
  const url = await until('it gives a link', () => first.output.stderr.match(/(http:\S+)\/#token=/)?.[1]);
  await until('it has trained', async () => {
    const { agents } = await (await fetch(`${url}/api/v1/fleet`)).json();
    return agents.find(({ role }) => role === 'device').steps >= 5;
  });
  expect(await first.stop('SIGINT')).toMatchObject({ code: 1, stderr: expect.stringContaining('the same command') });
  expect(existsSync(out)).toBe(false);

  const { code, stdout, stderr } = await runCli([...args, '--steps', '80', '--json'], env);
  expect(code, stderr).toBe(0);
  const resumedAfter = Number(/Resuming after step (\d+)/.exec(stderr)?.[1]);
  expect(resumedAfter).toBeGreaterThanOrEqual(5);
  const { training, loss, answers } = JSON.parse(stdout);
  expect(training.step).toBe(Math.max(80, resumedAfter));
  expect(loss.after).toBeLessThan(0.9 * loss.before);
  expect(answers.map(({ prompt }) => prompt)).toContain('What is my dog called?');
  expect(answers[0].after).not.toBe(answers[0].before);
  expect(readFileSync(join(out, 'README.md'), 'utf8')).toContain('0.003');
  expect(readdirSync(state)).toEqual([]);
  expect(await runCli(args, env)).toMatchObject({ code: 2, stderr: expect.stringContaining('--force') });
}, 120_000);

test('finetune refuses bad data before it starts a site', async () => {
  const { folder, state, args, env } = finetuning();
  const path = join(folder, 'chat.jsonl');
  writeFileSync(path, '{"text": "Fine."}\n{"text": \n');
  const { code, stderr } = await runCli([...args, '--train-data', path], env);
  expect({ code, stderr }).toMatchObject({ code: 2, stderr: expect.stringContaining('line 2') });
  expect(existsSync(state)).toBe(false);
});
