// @module-tag long
// Users' own methods as files, through the real commands.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { parseAgentConfig, startAgent } from '../../agent/index.js';
import { parseDocument } from '../../shared/node/files.js';
import { packageFile } from '../../shared/node/paths.js';
import { planSchema } from '../../shared/planning/plan.js';
import { parseScenario } from '../../shared/planning/scenario.js';
import { log } from '../support/identities.js';
import { faultsOf } from '../support/plan-faults.js';
import { runCli, startCli, until } from '../support/processes.js';
import { DEVICE, JOB, SERVER } from '../support/samples.js';
import { scratchFolder } from '../support/scratch.js';
import { coordinatorProcess, stepsOn } from '../support/secure-site.js';

const WORKSHOP = packageFile('examples/workshop.yaml');
const MODULE = packageFile('examples/method-balanced.mjs');
const hasPython = spawnSync('python3', ['--version']).status === 0;
const isPosix = process.platform !== 'win32';

function saved(name: string, text: string, folder = scratchFolder()) {
  writeFileSync(join(folder, name), text, { mode: text.startsWith('#!') ? 0o755 : 0o644 });
  return join(folder, name);
}

async function expectToPlan(method: string, name: string) {
  const { code, stdout, stderr } = await runCli(['plan', WORKSHOP, '--json', '--method', method]);
  expect(code, stderr).toBe(0);
  const planned = planSchema.parse(JSON.parse(stdout));
  expect(planned.method).toBe(name);
  expect(faultsOf(parseScenario(await parseDocument(readFileSync(WORKSHOP, 'utf8'), WORKSHOP)), planned)).toEqual([]);
}

/** A process that has ended may stay listed until something reaps it. */
const isRunning = (pid: string) => /^[^Z\s]/.test(spawnSync('ps', ['-o', 'stat=', '-p', pid]).stdout.toString());

it('the example module plans, and what a module prints stays out of the plan', async () => {
  const source = `import example from ${JSON.stringify(MODULE)};
    export default async (scenario) => (console.log('thinking'), example(scenario));`;
  await expectToPlan(saved('loud.mjs', source), 'own:loud.mjs');
});

it.skipIf(!hasPython)('the example script plans', () =>
  expectToPlan(packageFile('examples/method-strongest.py'), 'own:method-strongest.py'),
);

it.skipIf(!isPosix)('an executable may print a banner before its plan', async () => {
  const source = `#!${process.execPath}
    const scenario = JSON.parse(require('node:fs').readFileSync(0, 'utf8'));
    console.log('Solver 1.0');
    import(${JSON.stringify(MODULE)}).then((example) => console.log(JSON.stringify(example.default(scenario))));`;
  await expectToPlan(saved('solver', source), 'own:solver');
});

it.skipIf(!isPosix).each([
  ['throws.mjs', 'export default () => {\n  throw new Error("no licence");\n};', /threw at line 2: no licence/],
  ['named.mjs', 'export const plan = () => {};', /has no default export/],
  ['exits.mjs', 'export default () => process.exit(3);', /ended with code 3 before it answered/],
  ['fails', '#!/bin/sh\necho "out of memory" >&2\nexit 4', /ended with code 4: out of memory/],
  ['prose', '#!/bin/sh\necho done', /as JSON.*it ends with: done/],
  ['inert.m', 'disp(1)', /chmod \+x/],
])('%s is refused with the cause', async (name, source, message) => {
  const { code, stdout, stderr } = await runCli(['plan', WORKSHOP, '--method', saved(name, source)]);
  expect({ code, stdout }).toEqual({ code: 2, stdout: '' });
  expect(stderr).toMatch(message);
});

it.skipIf(!isPosix).each([
  ['its time is up', ['--budget', '3']],
  ['the command is killed', []],
])('a method that hangs ends, with what it started, when %s', async (_, flags) => {
  const folder = scratchFolder();
  const pidFile = join(folder, 'pid');
  const method = saved('hangs', `#!/bin/sh\nsleep 60 &\necho $! > ${pidFile}\nwait`, folder);
  const command = startCli(['plan', WORKSHOP, '--method', method, ...flags]);
  const pid = await until('it runs', () => readFileSync(pidFile, 'utf8').trim());
  if (flags.length === 0) await command.stop('SIGKILL');
  else expect((await command.exited).stderr).toMatch(/gave no plan in 5 s.*--budget/);
  await until('it has ended', () => !isRunning(pid), 20);
});

it('drives a live fleet, which stays on its last good plan while the method fails, and can be written out', async () => {
  const data = scratchFolder();
  const atCut = (layers: number) =>
    `export default ({ devices }) => ({ devices: devices.map(({ id }) => ({ id, server: 'edge', layers: ${layers} })) });`;
  const rewrite = (source: string) => saved('mine.mjs', source, data);
  rewrite(atCut(4));
  const config = saved('site.json', JSON.stringify({ method: './mine.mjs', job: JOB, methodTimeoutS: 600 }), data);
  const site = await coordinatorProcess(data, ['--config', config, '--own-method', MODULE]);
  const { api } = site;
  for (const own of [
    { id: 'edge', role: 'server', ...SERVER },
    { id: 'a', ...DEVICE, maxLayers: 4, gainsDb: { edge: -80 } },
  ]) {
    const parsed = parseAgentConfig({ ...own, driver: 'emulator', data, reportIntervalS: 0.25 });
    const agent = await startAgent(parsed, { access: { url: site.nats, site: 'default' }, log });
    onTestFinished(() => agent.crash());
  }
  await stepsOn(api, 'a');
  const inForce = { method: 'own:mine.mjs', devices: [{ id: 'a', layers: 4 }] };
  expect(await api.plan()).toMatchObject(inForce);

  for (const [source, message] of [
    ['export default () => { throw new Error("no licence"); };', /no licence/],
    [atCut(5), /device "a": layers 5 is above its maxLayers of 4/],
  ] as const) {
    rewrite(source);
    await expect(api.change({})).rejects.toThrow(message);
    expect(await api.plan()).toMatchObject({ ...inForce, methodFailure: expect.stringMatching(message) });
  }
  expect((await runCli(['status', '--data', data])).stdout).toContain('stays on its last good plan');

  const started = join(data, 'started');
  rewrite(`import { writeFileSync } from 'node:fs'; writeFileSync(${JSON.stringify(started)}, ''); for (;;);`);
  await until('it hangs', () => existsSync(started));
  await stepsOn(api, 'a');
  await api.change({ method: 'own:method-balanced.mjs' });
  const recovered = await api.plan();
  expect([recovered.method, recovered.methodFailure]).toEqual(['own:method-balanced.mjs', undefined]);

  const marker = join(data, 'ran');
  const unregistered = saved(
    'other.mjs',
    `(await import('node:fs')).writeFileSync(${JSON.stringify(marker)}, '');`,
    data,
  );
  await expect(api.change({ method: unregistered as 'optimal' })).rejects.toThrow(/only a flag or a configuration/);
  await expect(api.change({ method: 'own:other.mjs' })).rejects.toThrow(/not registered.*--own-method/);
  expect(existsSync(marker)).toBe(false);

  await stepsOn(api, 'a', 10);
  const written = await until('the device is calibrated', async () => {
    const { stdout } = await runCli(['scenario', '--live', '--data', data]);
    return !stdout.includes('not calibrated') && stdout;
  });
  expect(written).toMatch(/^# Site default.*\n# Emulated, not real hardware: .*clockTable:/s);
  const whatIf = await runCli(['plan', saved('live.yaml', written), '--json', '--method', MODULE]);
  const { delayS } = planSchema.parse(JSON.parse(whatIf.stdout)).totals;
  expect(delayS / (await api.plan()).totals.delayS).toBeCloseTo(1, 0.5);

  await site.stop();
  const { api: restarted } = await coordinatorProcess(data);
  const fallback = await until('it has planned', async () => (await restarted.plan()).methodFailure);
  expect(fallback).toMatch(/own:method-balanced.mjs is not registered.*optimal/);
  expect((await restarted.settings()).method).toBe('own:method-balanced.mjs');
}, 180_000);
