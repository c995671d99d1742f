// @module-tag long
// Agents that the coordinator has no hold over, as in the field.
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parseAgentConfig } from '../../../agent/config.js';
import { startAgent } from '../../../agent/index.js';
import { TrialClient } from '../../../lab/trials/client.js';
import { createLogger } from '../../../shared/base/log.js';
import { ApiClient } from '../../../shared/client/api-client.js';
import { jobSchema } from '../../../shared/protocol/job.js';
import { freePort, startCli, until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';
import { readResults, SMALL_FLEET, writeTrial } from '../../support/trials.js';

const TOKEN = 'a-token-for-the-trial-tests';

test('a trial on a live fleet survives Ctrl-C and a killed coordinator, and gives the settings back', async () => {
  const folder = scratchFolder();
  const [port, natsPort] = [await freePort(), await freePort()];
  const url = `http://127.0.0.1:${port}`;
  const start = (...args: string[]) => {
    const process = startCli([...args, '--data', folder], { EDGESPLIT_TOKEN: TOKEN, EDGESPLIT_URL: url });
    onTestFinished(async () => void (await process.stop()));
    return process;
  };
  const startCoordinator = () => start('coordinator', '--port', `${port}`, '--nats-port', `${natsPort}`);
  const coordinator = startCoordinator();
  const api = new ApiClient({ url, token: TOKEN });
  const job = jobSchema.parse({ workload: 'synthetic', id: 'small', model: SMALL_FLEET.model });
  await until('the coordinator leads', () => api.change({ job, weights: { delay: 2, energy: 1, stability: 1 } }));
  const access = { url: `nats://127.0.0.1:${natsPort}`, site: 'default' };
  for (const role of ['server', 'device'] as const)
    for (const unit of SMALL_FLEET[`${role}s`]) {
      const config = parseAgentConfig({ ...unit, role, driver: 'emulator', data: folder, reportIntervalS: 0.25 });
      const agent = await startAgent(config, { access, log: createLogger('agent') });
      onTestFinished(() => agent.stop());
    }
  await until(
    'all are planned',
    async () => (await api.plan()).devices.length + (await api.plan()).servers.length === 4,
  );
  const before = await api.settings();

  const out = join(folder, 'out');
  const arms = [
    { name: 'shallow', method: 'greedy', layers: 1 },
    // The job and the cost model must come back too.
    { name: 'deep', method: 'greedy', layers: 3, costModel: 'field', job: { model: SMALL_FLEET.model } },
  ];
  const fading = writeTrial(folder, {
    arms,
    events: [{ atS: 0, fade: { device: 'ann', server: 'north', toDb: -99 } }],
  });
  const refused = await start('trial', 'run', fading, '--out', out).exited;
  expect([refused.code, refused.stderr]).toEqual([
    2,
    expect.stringContaining('only in a fleet that the coordinator emulates'),
  ]);

  const file = writeTrial(folder, { arms, repetitions: 3, lengthS: 1, events: [{ atS: 0.1, fail: 'north' }] });
  const reaches = (runs: number) =>
    until(`run ${runs + 1} is under way`, async () => {
      const [trial] = await new TrialClient(api).list();
      return trial.state === 'running' && trial.finishedRuns >= runs && (await api.settings()).method === 'greedy';
    });
  const first = start('trial', 'run', file, '--out', out);
  await reaches(2);
  const stopped = await first.stop('SIGINT');
  expect([stopped.code, stopped.stderr]).toEqual([1, expect.stringContaining('The same command resumes it')]);
  expect(await api.settings()).toEqual(before);
  const partial = readResults(out);
  expect(partial.report).toContain('The trial is unfinished');

  const second = start('trial', 'run', file, '--out', out);
  await reaches(4);
  await coordinator.stop('SIGKILL');
  startCoordinator();
  const finished = await second.exited;
  expect(finished.code, finished.stderr).toBe(0);
  expect(await api.settings()).toEqual(before);

  const { summary, manifest, runs, steps } = readResults(out);
  expect(summary).toMatchObject({ state: 'finished', repetitions: 3, weights: before.weights });
  expect(runs.slice(0, 2)).toEqual(partial.runs.slice(0, 2));
  expect(manifest.interruptions).toHaveLength(2);
  expect(manifest.eventsAsPlayed).toEqual(['north is drained, in place of a failure']);
  expect(summary.cautions.join()).toContain('played as drains');
  expect(steps.some(({ device, server }) => device === 'ann' && server === 'south')).toBe(true);
}, 240_000);
