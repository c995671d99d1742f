// @module-tag long
// A fleet is upgraded one machine at a time, in any order.
import { expect } from 'vitest';
import { until } from '../support/processes.js';
import { type Build, currentBuild } from '../support/release.js';
import { expectSameLosses, LORA_JOB, PATIENCE_S, Site } from './site.js';
import { testWithRelease } from './with-release.js';

const DEVICES = ['a', 'b'];
const STEPS_AT_EACH_PIN = 2;

/** Trains each device on each server, and gives each device's first steps. */
async function train(coordinator: Build, builds: Record<'a' | 'b' | 'east' | 'west', Build>) {
  const site = new Site();
  const { api, nats, stop } = await site.host(coordinator, 'coordinator', '--nats-port', '0');
  await api.send('DELETE', '/job');
  const agents = Object.entries(builds).map(([id, build]) =>
    site.agent(build, id, DEVICES.includes(id) ? 'device' : 'server', { nats }),
  );
  await api.untilOnline(agents.length);

  const stepOn = async (job: { id: string }, pins: Record<string, { server: string; layers: number }>) => {
    await api.send('PATCH', '/settings', { job, pins });
    for (const [id, pin] of Object.entries(pins)) {
      const hasStepped = async () =>
        (await api.completedSteps(id, job.id)).filter(
          ({ server, layers }) => server === pin.server && layers === pin.layers,
        ).length >= STEPS_AT_EACH_PIN;
      await until(`${id} steps on ${pin.server}`, hasStepped, PATIENCE_S).catch((cause) => {
        throw new Error(`${cause.message}\n${agents.map(({ output }) => output.stderr).join('')}`);
      });
    }
  };
  const straight = { a: { server: 'east', layers: 2 }, b: { server: 'west', layers: 3 } };
  const crossed = { a: { server: 'west', layers: 4 }, b: { server: 'east', layers: 2 } };
  const lowered = { a: { server: 'west', layers: 3 }, b: { server: 'east', layers: 1 } };
  const model = { layers: 6, hidden: 32, bytesPerValue: 4 };
  const synthetic = { workload: 'synthetic', id: 'synthetic', model };
  await stepOn(synthetic, crossed);
  // Layers go to the other build's server whole, then in part, and come back from it.
  for (const pins of [straight, crossed, lowered]) await stepOn(LORA_JOB, pins);
  await stepOn(LORA_JOB, { a: { server: 'east', layers: 1 }, b: { server: 'west', layers: 1 } });

  const { checkpoints } = JSON.parse(await site.run(coordinator, 'train', 'stop', '--json'));
  expect(checkpoints.map(({ device }: { device: string }) => device).sort()).toEqual(DEVICES);
  expect((await api.get('/fleet')).dropped.malformed).toBe(0);
  const steps = await Promise.all(DEVICES.map((id) => api.completedSteps(id, LORA_JOB.id)));
  await Promise.all(agents.map((agent) => agent.stop('SIGKILL')));
  await stop();
  // A handover that fails is made good from a checkpoint, and shows only in steps that are made twice.
  for (const own of steps) expect(own.map(({ step }) => step)).toEqual(own.map((_, index) => index + 1));
  return steps.flatMap((own) => own.slice(0, 4 * STEPS_AT_EACH_PIN));
}

testWithRelease('released and new agents train together, under either coordinator', async (release) => {
  // Each device is the released one in one run, and starts on a server of its own build. So every run holds a
  // handover between builds, and a step by released agents alone is the reference for the same step by new ones.
  const underNew = await train(currentBuild, { a: release, east: release, b: currentBuild, west: currentBuild });
  const underReleased = await train(release, { a: currentBuild, east: currentBuild, b: release, west: release });
  expectSameLosses(underNew, underReleased);
});
