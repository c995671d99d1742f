// @module-tag long
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { openDataset } from '../../agent/node/tokens.js';
import { type AdapterSource, openAdapted } from '../../agent/tools/adapter-source.js';
import { exportMerged } from '../../agent/tools/export-adapter.js';
import { loadEngine } from '../../agent/tools/trained-model.js';
import { NO_ADAPTER } from '../../agent/training/engine.js';
import { tokenChooser } from '../../agent/training/generation/sampling.js';
import { openModel } from '../../agent/training/models/model.js';
import { packageFile } from '../../shared/node/paths.js';
import { FAMILY_CASES } from '../support/family-cases.js';
import { runCli, startCli, until } from '../support/processes.js';
import { hasPeft, pythonReference } from '../support/python-reference.js';
import { scratchFolder } from '../support/scratch.js';
import { startTrainingFleet } from '../support/training-fleet.js';

const { ask, stop } = pythonReference('generation_reference.py');
afterAll(stop);

const data = packageFile('examples/chat.jsonl');
const QUESTION = 'What is my dog called?';

test.skipIf(!hasPeft)(
  'a trained adapter says the same from the coordinator, its export and transformers',
  async () => {
    const { folder, api, agent, succeed } = await startTrainingFleet();
    const fast = { cores: 64, maxClockHz: 4e9, minClockHz: 4e9 };
    agent('edge', 'server');
    agent('phone', 'device', { ...fast, training: { data } });
    await until('both have joined', async () => (await api.fleet()).agents.length === 2);
    const job = '--model demo --steps 12 --targets all-linear --learning-rate 0.01 --share all --round-every 6';
    await succeed('train', 'start', ...job.split(' '), '--wait');
    const [own, shared, merged] = ['own', 'shared', 'merged'].map((name) => join(folder, name));
    const written = await Promise.all([
      succeed('export', 'phone', '--out', own),
      succeed('export', '--shared', '--out', shared),
      succeed('export', 'phone', '--merge', '--out', merged),
    ]);
    expect(written[1]).toMatch(/the fleet's adapter for demo, from round 2 /);
    expect(readFileSync(join(own, 'README.md'), 'utf8')).toMatch(/\| Steps \| 12 \|.*\| Training, on one step \| \d/s);

    const answerOf = async (...source: string[]) =>
      JSON.parse(await succeed('generate', ...source, '--prompt', QUESTION, '--max-tokens', '16', '--json'));
    const expected = async (path: string) =>
      (await ask('greedy_text', { folder: path, prompt: QUESTION, tokens: 16, is_chat: true })).trimStart();
    const [ofDevice, ofFleet, streamed, evaluation] = await Promise.all([
      answerOf('--device', 'phone', '--compare'),
      answerOf('--shared'),
      succeed('generate', '--adapter', own, '--prompt', QUESTION, '--max-tokens', '16'),
      succeed('evaluate', data, '--shared', '--json').then(JSON.parse),
    ]);
    expect(ofDevice.text).not.toBe(ofDevice.base.text);
    expect(streamed).toBe(`${ofDevice.text}\n`);
    expect([ofDevice.text, ofDevice.text]).toEqual([await expected(own), await expected(merged)]);
    expect(ofFleet.text).toBe(await expected(shared));

    const dataset = await openDataset(await openModel('demo'), { file: data });
    const batches = [...dataset.trainingBatches()];
    dataset.close();
    const [rows, labels] = (['inputs', 'labels'] as const).map((side) => batches.map((batch) => [...batch[side].ids]));
    expect(evaluation.before.loss).toBeCloseTo(await ask('mean_loss', { folder: join(own, 'base'), rows, labels }), 4);
    expect(evaluation.after.loss).toBeCloseTo(await ask('mean_loss', { folder: shared, rows, labels }), 4);
    expect(evaluation.after.perplexity).toBeLessThan(evaluation.before.perplexity);
  },
  240_000,
);

describe.skipIf(!hasPeft)("greedy tokens equal transformers', with an adapter that peft wrote and merged", () => {
  const PROMPT = [5, 17, 3, 88, 41, 9, 60, 2, 75, 33, 12];
  async function greedyIds(source: AdapterSource) {
    const adapted = await openAdapted(source);
    const engine = await loadEngine(adapted, {});
    const choose = tokenChooser([]);
    const ids: number[] = [];
    const next = (logits: Float32Array) => (ids.push(choose(logits)) < 20 ? ids.at(-1) : undefined);
    await engine.generate(adapted.adapter ?? NO_ADAPTER, Int32Array.from(PROMPT), next).finally(() => engine.close());
    return ids;
  }

  test.each([
    ['GPT-2, scaled by layer', { target_modules: ['c_attn', 'mlp.c_proj'] }],
    ['LLaMA as 3.2 is, with a tied head and scaled rotation', { target_modules: 'all-linear', use_rslora: true, r: 3 }],
    ['Qwen2 with windows and YaRN', { rank_pattern: { v_proj: 2 }, alpha_pattern: { '1.self_attn.q_proj': 30 } }],
    ['Qwen3 with biases and one key head', { target_modules: ['o_proj', 'up_proj'], layers_to_transform: [0, 2] }],
    ['Gemma 3 in the older fields', { target_modules: '.*\\.(k|down)_proj', lora_alpha: 64 }],
  ])('%s', { timeout: 180_000 }, async (name, settings) => {
    const { dtype, asGiven = false } = FAMILY_CASES[name];
    // With a tied head, a random model only repeats a token.
    const config = { ...FAMILY_CASES[name].config, ...(name.startsWith('Gemma') && { tie_word_embeddings: false }) };
    const [base, adapter, merged] = [0, 1, 2].map(scratchFolder);
    await ask('save_random', { folder: base, config, dtype, shard_size: '1GB', as_given: asGiven });
    await ask('save_lora', { base, folder: adapter, settings });
    const expected = (folder: string) => ask('greedy_ids', { folder, prompt: PROMPT, tokens: 20 });
    const ids = await greedyIds({ adapter });
    expect(ids).toEqual(await expected(adapter));
    expect(ids).not.toEqual(await expected(base));

    copyFileSync(join((await openModel('demo')).folder as string, 'tokenizer.json'), join(base, 'tokenizer.json'));
    await exportMerged(adapter, { folder: merged });
    expect([await expected(merged), await greedyIds({ model: merged })]).toEqual([ids, ids]);
  });
});

test('generate takes a prompt from a pipe, and names what it lacks', async () => {
  const flags = ['generate', '--model', 'demo', '--max-tokens', '5'];
  const piped = (text: string) => {
    const { child, exited } = startCli(flags);
    child.stdin.end(text);
    return exited;
  };
  const [fromPipe, fromFlag, ...refusals] = await Promise.all([
    piped('Once\n'),
    runCli([...flags, '--prompt', 'Once']),
    piped(''),
    runCli(['generate', '--prompt', 'Once']),
    runCli(['export', '--out', scratchFolder()]),
  ]);
  expect(fromPipe).toEqual({ ...fromFlag, code: 0, stderr: expect.stringContaining('Stopped after 5 tokens') });
  expect(refusals).toMatchObject(
    ['There is no prompt', 'Name what to run', 'Name one thing to export'].map((message) => ({
      code: 2,
      stderr: expect.stringContaining(message),
    })),
  );
});

const hasScript = process.platform === 'linux' && spawnSync('script', ['--version']).status === 0;

test.skipIf(!hasScript)('on a terminal it chats, forgets old turns to make room, and ends at Ctrl-D', async () => {
  const command = `"$NODE" "$CLI" generate --model demo --chat --max-tokens 60`;
  const env = { ...process.env, NODE: process.execPath, CLI: packageFile('dist/cli/main.js') };
  const child = spawn('script', ['--quiet', '--return', '--command', command, '/dev/null'], { env });
  onTestFinished(() => void child.kill());
  let screen = '';
  child.stdout.on('data', (text) => {
    screen += text;
  });
  const type = async (line: string, answer: RegExp) => {
    screen = '';
    child.stdin.write(`${line}\r`);
    await until(`it answers ${line.slice(0, 9)}`, () => answer.test(screen));
  };
  await until('it asks for a message', () => screen.includes('> '));
  await type('a'.repeat(100), /\n.*> /s);
  await type('b'.repeat(100), /Forgot the oldest 1 turn.*> /s);
  await type('c'.repeat(300), /Shorten it.*> /s);
  child.stdin.write('\u0004');
  expect(await once(child, 'close')).toEqual([0, null]);
});
