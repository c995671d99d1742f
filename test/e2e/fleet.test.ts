// @module-tag long
import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { median } from '../../shared/base/statistics.js';
import { ApiClient } from '../../shared/client/api-client.js';
import type { StoredStep } from '../../shared/protocol/measurement.js';
import { ProcessFleet } from '../support/process-fleet.js';
import { freePort, runCli, startCli, until } from '../support/processes.js';
import { DEVICE, JOB, SERVER } from '../support/samples.js';
import { scratchFolder } from '../support/scratch.js';
import { collect } from '../support/site.js';

it('separate processes follow the weights, a lost server, a late device and a real host', {
  timeout: 180_000,
}, async () => {
  const fleet = new ProcessFleet(scratchFolder());
  onTestFinished(() => fleet.killAll());
  const [port, natsPort] = [await freePort(), await freePort()];
  const nats = `nats://127.0.0.1:${natsPort}`;
  const api = new ApiClient({ url: `http://127.0.0.1:${port}`, token: fleet.token });
  // Static power would make slow steps costly too, and the trade-off hard to see.
  const frugal = { idlePowerW: 0.02, nats };

  // Agents first: they must wait for a broker that is not there yet.
  fleet.agent('east', { role: 'server', ...SERVER, ...frugal });
  fleet.agent('west', { role: 'server', ...SERVER, ...frugal });
  fleet.agent('a', { ...DEVICE, ...frugal, gainsDb: { east: -75, west: -100 } });
  fleet.agent('b', { ...DEVICE, ...frugal, gainsDb: { east: -100, west: -75 } });
  await until('an agent says what to do', () =>
    /Cannot reach the broker.*edgesplit coordinator/.test(fleet.process('a').output.stderr),
  );
  fleet.coordinator('coordinator', { job: JOB }, '--port', `${port}`, '--nats-port', `${natsPort}`);

  const stepsWhere = (what: string, wanted: (step: StoredStep) => boolean, count: number) =>
    until(what, async () => {
      const steps = (await collect(api.steps({ sinceMs: 0 }))).filter((step) => step.failure === null && wanted(step));
      return steps.length >= count ? steps : undefined;
    });
  await stepsWhere('a steps on east', ({ device, server }) => device === 'a' && server === 'east', 2);
  await stepsWhere('b steps on west', ({ device, server }) => device === 'b' && server === 'west', 2);

  const putWeights = (body: object, authorization = `Bearer ${fleet.token}`) =>
    fetch(`http://127.0.0.1:${port}/api/v1/weights`, {
      method: 'PUT',
      headers: { authorization, 'content-type': 'application/json' },
      body: JSON.stringify(body),
    });
  const measureUnder = async (weights: object) => {
    expect((await putWeights(weights)).status).toBe(200);
    const { epoch } = await api.plan();
    const steps = await stepsWhere(
      'a steps under the new weights',
      (step) => step.device === 'a' && step.epoch >= epoch,
      5,
    );
    const typical = (figure: 'delayS' | 'energyJ') =>
      median(steps.map(({ measured }) => measured[figure]?.value ?? Number.NaN));
    return { delayS: typical('delayS'), energyJ: typical('energyJ') };
  };
  expect((await putWeights({ delay: 1, energy: 0, stability: 0 }, 'Bearer wrong')).status).toBe(401);
  const thrifty = await measureUnder({ delay: 0, energy: 1, stability: 0 });
  const hasty = await measureUnder({ delay: 1, energy: 0, stability: 0 });
  expect(thrifty.energyJ).toBeLessThan(0.7 * hasty.energyJ);
  expect(thrifty.delayS).toBeGreaterThan(1.3 * hasty.delayS);

  await fleet.process('east').stop('SIGKILL');
  const killedAtMs = Date.now();
  await stepsWhere(
    'a steps on west',
    ({ device, server, endedAtMs }) => device === 'a' && server === 'west' && endedAtMs > killedAtMs,
    2,
  );
  expect((await api.agent('east')).agent.online).toBe(false);

  fleet.agent('late', { ...DEVICE, nats, gainsDb: { west: -85 } });
  fleet.agent('host', { driver: 'host', nats, gainsDb: { west: -70 } });
  await stepsWhere('the late device steps', ({ device }) => device === 'late', 2);
  const [real] = await stepsWhere('the host steps', ({ device }) => device === 'host', 2);
  expect(real).toMatchObject({
    gainDb: -70,
    measured: { localS: { source: 'sensor' }, serviceS: { source: 'emulated' }, delayS: { source: 'emulated' } },
  });
  // The site is queued, so a clock that cannot be set runs at its own speed.
  const applied = { clockHz: { how: 'unavailable' } };
  expect((await api.agent('host')).agent).toMatchObject({ emulated: false, applied });

  expect((await fleet.process('late').stop('SIGINT')).code).toBe(0);
  expect((await api.agent('late')).agent.online).toBe(false);
  expect(fleet.casualties()).toEqual([]);
});

it('a coordinator with no broker, and a demo on a busy port, say what to do', async () => {
  const port = await freePort();
  const lonely = await runCli([
    'coordinator',
    '--nats',
    `nats://127.0.0.1:${port}`,
    '--port',
    '0',
    '--data',
    scratchFolder(),
  ]);
  expect(lonely).toMatchObject({ code: 1, stderr: expect.stringMatching(/Cannot reach the broker.*--nats/) });

  const occupant = createServer().listen(port, '127.0.0.1');
  onTestFinished(() => void occupant.close());
  await once(occupant, 'listening');
  const demo = await runCli(['demo', '--workload', 'synthetic', '--port', `${port}`, '--nats-port', '0']);
  expect(demo).toMatchObject({ code: 1, stderr: expect.stringMatching(/--port/) });
});

it('the demo gives devices different cuts and servers, and Ctrl-C ends all of it', async () => {
  const natsPort = await freePort();
  const demo = startCli(['demo', '--workload', 'synthetic', '--port', '0', '--nats-port', `${natsPort}`]);
  onTestFinished(async () => void (await demo.stop('SIGKILL')));
  const [url] = await until('the URL is printed', () => /http:\/\/[\d.:]+/.exec(demo.output.stdout));
  const api = new ApiClient({ url });
  await until(
    'every device steps',
    async () => (await api.fleet()).agents.filter(({ role, steps }) => role === 'device' && steps > 0).length === 6,
  );
  const { devices } = await api.plan();
  expect(new Set(devices.map(({ layers }) => layers)).size).toBeGreaterThan(1);
  expect(new Set(devices.map(({ server }) => server)).size).toBeGreaterThan(1);
  await until('measurements are printed, and marked', () =>
    /predicted delay[\s\S]*\d m?s\*[\s\S]*emulated/.test(demo.output.stdout),
  );

  expect((await demo.stop('SIGINT')).code).toBe(0);
  const successor = createServer().listen(natsPort, '127.0.0.1');
  await once(successor, 'listening');
  successor.close();
});
