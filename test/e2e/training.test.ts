// @module-tag long
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { openEngine } from '../../agent/training/engines/open.js';
import { adapterOf } from '../../agent/training/lora/layers.js';
import { writeDemoModel } from '../../agent/training/models/demo-model.js';
import { openModel } from '../../agent/training/models/model.js';
import { DEMO_JOB } from '../../shared/protocol/job.js';
import { ENGLISH, TINY_GPT2, writePeftAdapter, writeRandomModel } from '../support/engines.js';
import { until } from '../support/processes.js';
import { unsplitRun } from '../support/split-rig.js';
import { startTrainingFleet } from '../support/training-fleet.js';

test('five handovers, a stop, and a SIGKILL of each side leave the adapter of an undisturbed run', async () => {
  const { folder, api, agent, cli, succeed, device, records } = await startTrainingFleet();
  const servers = Object.fromEntries(['edge-0', 'edge-1'].map((id) => [id, agent(id, 'server')]));
  // Slow enough that few steps pass between two events.
  const startPhone = () => agent('phone', 'device', { cores: 0.3, maxClockHz: 1e9, minClockHz: 1e9 });
  const phone = startPhone();
  const start = ['train', 'start', '--model', 'demo', '--checkpoint-every', '7'];
  await until('all have joined', async () => (await api.fleet()).agents.length === 3);
  await succeed(...start);

  const completed = async () => (await records('phone')).filter(({ failure }) => failure === null);
  const stepsOn = async (server: string, layers: number) => {
    const before = (await completed()).length;
    await api.change({ pins: { phone: { server, layers } } });
    const isThere = (step: { server: string; layers: number }) => step.server === server && step.layers === layers;
    await until(`it steps on ${server}`, async () => (await completed()).slice(before).filter(isThere).length >= 2);
  };
  for (const [index, layers] of [2, 4, 1, 5, 3, 2].entries()) await stepsOn(`edge-${index % 2}`, layers);
  await stepsOn('edge-1', 4);
  await stepsOn('edge-1', 1);
  expect((await api.plan()).model).toMatchObject({ layers: 6, hidden: 64, bytesPerValue: 4 });
  expect((await device('phone')).facts).toMatchObject({ batch: 1, tokens: 32, maxLayers: 5 });

  // Nothing graceful repeats a step: a server that is stopped, then a job that is stopped and resumed.
  await servers['edge-1'].stop();
  servers['edge-1'] = agent('edge-1', 'server');
  await stepsOn('edge-0', 3);
  const { checkpoints } = JSON.parse(await succeed('train', 'stop', '--json'));
  expect(await cli(...start, '--rank', '2')).toMatchObject({ code: 2, stderr: expect.stringContaining('rank 4') });
  await succeed(...start);
  await until('it has resumed', async () => (await completed()).length > checkpoints[0].step + 1);
  const numbers = (await completed()).map(({ step }) => step);
  expect(numbers).toEqual(numbers.map((_, index) => index + 1));

  await servers['edge-0'].stop('SIGKILL');
  await stepsOn('edge-1', 2);
  await phone.stop('SIGKILL');
  const lastBeforeKill = (await completed()).at(-1)?.step ?? 0;
  startPhone();
  const steps = lastBeforeKill + 15;
  expect(await succeed(...start, '--steps', `${steps}`, '--wait')).toMatch(new RegExp(`finished +${steps} +${steps} `));
  expect((await completed()).filter(({ step }) => step === 1)).toHaveLength(1);
  await succeed('export', 'phone', '--out', join(folder, 'adapter'));

  const model = await openModel('demo');
  const engine = await openEngine(model, { kind: 'builtin', role: 'both' });
  onTestFinished(() => engine.close());
  const undisturbed = await (await unsplitRun(engine, model, DEMO_JOB, 'phone')).after(steps);
  writePeftAdapter(join(folder, 'undisturbed'), model, adapterOf(undisturbed.layers, DEMO_JOB));
  const [exported, expected] = ['adapter', 'undisturbed'].map((name) =>
    readFileSync(join(folder, name, 'adapter_model.safetensors')),
  );
  expect(exported.equals(expected)).toBe(true);
}, 240_000);

test('the commands name what is wrong, and a job runs once it is mended', async () => {
  const { folder, api, agent, cli, succeed } = await startTrainingFleet();
  // One relative name finds other files on each side, through each agent's own working folder.
  for (const side of ['edge', 'phone']) writeDemoModel(join(folder, side, 'base'));
  writeRandomModel(join(folder, 'phone', 'base'), { ...TINY_GPT2, vocab_size: 257 });
  agent('edge', 'server');
  agent('phone', 'device', { training: { data: 'notes.txt' } });
  await until('both have joined', async () => (await api.fleet()).agents.length === 2);
  const start = ['train', 'start', '--model', 'base', '--steps', '3', '--wait'];
  const cases = [
    [start, 1, 'notes.txt: there is no such file'],
    [['train', 'start', '--model', 'demo', '--wait'], 2, 'Give --steps'],
    [[...start, '--wire-bits', '4'], 2, 'wireBits'],
    [['train', 'strat'], 2, 'Choose from show, start'],
    [['train', 'delete', 'other'], 2, 'The job "other" has no checkpoint'],
    [['export', 'phone', '--out', join(folder, 'out')], 2, 'The device "phone" has no checkpoint'],
  ] as const;
  const results = await Promise.all(cases.map(([args]) => cli(...args)));
  expect(results).toMatchObject(cases.map(([, code, text]) => ({ code, stderr: expect.stringContaining(text) })));

  writeFileSync(join(folder, 'notes.txt'), ENGLISH);
  expect(await cli(...start)).toMatchObject({ code: 1, stderr: expect.stringContaining('base weights differ') });
  writeDemoModel(join(folder, 'phone', 'base'));
  expect(await succeed(...start)).toContain('Starting job base from a new adapter');

  // A finished job is not dressed in settings that it never used, and starting over destroys nothing.
  const faster = [...start, '--learning-rate', '0.01'];
  expect(await cli(...faster)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('No step would use --learning-rate 0.01 (was 0.0002)'),
  });
  expect((await api.settings()).job).toMatchObject({ learningRate: 0.0002 });
  expect(await succeed(...faster, '--fresh')).toContain('Starting job base~2 from a new adapter. Job base is kept.');
  expect(await succeed(...faster)).toContain('Nothing to do: every device has trained 3 steps of job base~2.');
  expect(JSON.parse(await succeed(...faster, '--steps', '4', '--json'))).toMatchObject({
    start: { action: 'resumes', doneSteps: { most: 3 }, changes: [] },
    checkpoints: [
      { job: 'base~2', step: 4, settings: { learningRate: 0.01 } },
      { job: 'base', step: 3, settings: { learningRate: 0.0002 } },
    ],
  });
  await succeed('train', 'stop');
  expect(await succeed('train', 'delete', 'base')).toContain('Deleted 1 checkpoint');
}, 120_000);
