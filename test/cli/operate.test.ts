import { expect, it } from 'vitest';
import { DEMO_JOB } from '../../shared/protocol/job.js';
import { LOG_LIMITS } from '../../shared/protocol/log-lines.js';
import { stepReceiptSchema } from '../../shared/protocol/measurement.js';
import { reportReplySchema } from '../../shared/protocol/messages.js';
import { runCli, until } from '../support/processes.js';
import { deviceReport, stepRecord } from '../support/samples.js';
import { moreSteps, testSite } from '../support/site.js';

async function operatedSite(settings?: object) {
  const rig = await testSite();
  const coordinator = await rig.coordinator(settings);
  const cli = (...args: string[]) => runCli(args, { EDGESPLIT_TOKEN: 'test-token', EDGESPLIT_URL: coordinator.url });
  return { ...rig, url: coordinator.url, site: await coordinator.leading(), cli };
}

it('pins, drains and weighs from the terminal, and warns of what that stops', async () => {
  const { site, server, device, cli } = await operatedSite();
  const [, spare] = await Promise.all([server('edge'), server('spare')]);
  await device('phone', { gainsDb: { edge: -80, spare: -80 } });
  await moreSteps(site, 'phone', 1);

  const [pinned, weighed, ...refused] = await Promise.all([
    cli('pin', 'phone', '--server', 'spare', '--cut', '2'),
    cli('weights', '--energy', '3'),
    site
      .change(({ weights }) => ({ weights: { ...weights, delay: 5 } }))
      .then(() => cli('weights', '--delay', '1,000')),
    cli('pin', 'edge', '--cut', '1'),
  ]);
  expect(pinned.stdout).toBe('phone is pinned to server spare, cut 2.\n');
  expect(site.plan().devices).toMatchObject([{ server: 'spare', layers: 2 }]);
  expect(weighed.stdout).toContain('energy 3');
  expect(site.settings().weights).toEqual({ delay: 5, energy: 3, stability: 1 });
  expect(refused).toMatchObject([
    { code: 2, stderr: expect.stringContaining('Give a number from 0') },
    { code: 2, stderr: expect.stringContaining('is a server') },
  ]);

  expect(await cli('drain', 'spare')).toMatchObject({
    stdout: 'Drained: spare\n',
    stderr: expect.stringContaining('phone is pinned to spare'),
  });
  await spare.stop();
  await until('the true reason shows', () => /not among the servers/.test(site.agent('phone')?.stateReason ?? ''));
  expect((await cli('pin', 'phone', '--server', 'spare', '--cut', '3')).stderr).toContain('spare is offline');

  await site.forget('spare');
  expect(site.settings()).toMatchObject({ pins: { phone: { layers: 3 } }, drained: [] });
  expect(site.events().map(({ kind }) => kind)).toContain('forgotten');
  await moreSteps(site, 'phone', 1);
  expect(JSON.parse((await cli('pin', 'phone', '--lift', '--json')).stdout)).toEqual({ pins: {} });
});

it('shows a failed agent as failed everywhere, and its own words with `logs`', async () => {
  const { site, url, device, cli } = await operatedSite({ job: DEMO_JOB });
  await device('phone', { training: { data: 'missing.txt' } });
  await until('it has failed, and said so', () => site.agent('phone')?.state === 'failed' && site.logOf('phone')[0]);
  const [status, logs, metrics] = await Promise.all([cli('status'), cli('logs', 'phone'), fetch(`${url}/metrics`)]);
  expect(status.stdout).toMatch(/phone +failed/);
  expect(logs.stdout).toMatch(/Z {2}(warn|error) .*missing\.txt/);
  expect(await metrics.text()).toContain('edgesplit_agent_states{role="device",state="failed"} 1');
});

it('keeps a bounded log, counts a resent line once, and sees that most steps fail', async () => {
  const { site, connect, server } = await operatedSite();
  await server('edge');
  const sender = await connect('x');
  const report = (more: object) =>
    sender.request(sender.subjects.report('device', 'x'), { ...deviceReport(), ...more }, reportReplySchema, 10);
  const line = (sequence: number, text = `line ${sequence}`) => ({ sequence, level: 'warn', text, ageS: 0 });
  for (let first = 1; first < 50; first += 10)
    await report({ log: Array.from({ length: 10 }, (_, index) => line(first + index)) });
  await report({ log: [line(50), line(51, 'again'), line(52, 'again')] });
  expect(site.logOf('x')).toHaveLength(LOG_LIMITS.linesKept);
  expect(site.logOf('x').slice(-2)).toMatchObject([
    { text: 'line 50', count: 1 },
    { text: 'again', count: 2 },
  ]);
  expect(site.agent('x')?.olderThan).toBeDefined();

  await until('it has a task', () => report({}).then(() => site.agent('x')?.state === 'training'));
  const failures = ['The link broke.', 'The link broke.', 'The link broke.', null];
  const steps = failures.map((failure, index) => ({ sequence: index + 1, ageS: 0, record: stepRecord({ failure }) }));
  await sender.request(sender.subjects.steps('x'), { version: 1, spool: 's', steps }, stepReceiptSchema, 10);
  await until('it is failing', () => report({}).then(() => site.agent('x')?.state === 'failing'));
  expect(site.agent('x')?.stateReason).toContain('The link broke.');
});
