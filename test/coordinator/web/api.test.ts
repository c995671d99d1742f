import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { changedSchema, eventsAnswerSchema, previewSchema } from '../../../shared/api/bodies.js';
import { historySchema } from '../../../shared/api/feed.js';
import { fleetViewSchema } from '../../../shared/api/fleet-view.js';
import { pathWithId } from '../../../shared/api/paths.js';
import { LIMITS } from '../../../shared/base/limits.js';
import { ApiClient } from '../../../shared/client/api-client.js';
import { packageFile } from '../../../shared/node/paths.js';
import { AWKWARD_IDS, startScriptedSite, TOKEN } from '../../support/dashboard-site.js';
import { runCli, startCli, until } from '../../support/processes.js';

let site: Awaited<ReturnType<typeof startScriptedSite>>;
beforeAll(async () => {
  site = await startScriptedSite();
});
afterAll(() => site.stop());

async function send(method: string, path: string, body?: unknown, token: string | null = TOKEN) {
  const response = await fetch(`${site.api.url}/api/v1${path}`, {
    method,
    headers: token === null ? {} : { authorization: `Bearer ${token}` },
    body: typeof body === 'string' || body === undefined ? body : JSON.stringify(body),
  });
  return { status: response.status, body: await response.json() };
}

describe('weights', () => {
  const weights = { delay: 0, energy: 2, stability: 0 };

  it.each([null, 'wrong', `${TOKEN}x`])('are refused with the token %s', async (token) => {
    expect((await send('PUT', '/weights', weights, token)).status).toBe(401);
    expect((await site.api.settings()).weights).not.toEqual(weights);
  });

  it.each([
    [{ delay: 1, energy: 1 }, /stability: is missing/],
    [{ delay: 1, enrgy: 1, energy: 1, stability: 1 }, /unknown field "enrgy"/],
    [{ delay: -1, energy: 1, stability: 1 }, /delay/],
    [{ delay: 1, energy: '1', stability: 1 }, /energy/],
    [{ delay: 0, energy: 0, stability: 0 }, /at least one weight/],
    ['{"delay":', /not JSON/],
    ['['.repeat(100_000), /nests deeper/],
    [undefined, /is missing/],
  ])('name what is wrong, case %#', async (body, message) => {
    expect(await send('PUT', '/weights', body)).toEqual({
      status: 400,
      body: { error: expect.stringMatching(message) },
    });
  });

  it('are previewed without effect, and then give the plan that was previewed', async () => {
    const preview = previewSchema.parse((await send('POST', '/preview', { weights })).body);
    expect(preview.proposed.mean?.energyJ).toBeLessThan(preview.present.mean?.energyJ ?? 0);
    expect((await site.api.plan()).weights).not.toEqual(weights);

    const { epoch } = changedSchema.parse((await send('PUT', '/weights', `\ufeff${JSON.stringify(weights)}`)).body);
    const plan = await site.api.plan();
    expect(plan.epoch).toBeGreaterThanOrEqual(epoch);
    expect(plan.weights).toEqual(weights);
    expect(plan.totals.energyJ / plan.devices.length / (preview.proposed.mean?.energyJ ?? 0)).toBeCloseTo(1, 0);
  });
});

it('refuses a body over the limit, whether announced or streamed', async () => {
  const body = ' '.repeat(LIMITS.messageBytes + 1);
  expect((await send('PUT', '/weights', body)).status).toBe(413);
  const streamed = { method: 'PUT', body: new Blob([body]).stream(), duplex: 'half' };
  const headers = { authorization: `Bearer ${TOKEN}` };
  expect((await fetch(`${site.api.url}/api/v1/weights`, { ...streamed, headers })).status).toBe(413);
});

it('changes only the settings that are sent', async () => {
  await send('PUT', '/method', { method: 'greedy' });
  const before = await site.api.settings();
  expect((await site.api.change({ leaseS: 90 })).settings).toEqual({ ...before, method: 'greedy', leaseS: 90 });
  expect((await send('PATCH', '/settings', { lease: 5 })).body.error).toMatch(/did you mean "leaseS"/);
  await site.api.change({ method: 'optimal' });
});

it.each(AWKWARD_IDS)('pins, explains and unpins the device %s', async (id) => {
  const path = pathWithId('/agents/:id/pin', id);
  expect((await send('PUT', path, { server: 'edge-2', layers: 1 })).status).toBe(200);
  const { agent, explanation } = await site.api.agent(id);
  expect(agent).toMatchObject({ id, pin: { server: 'edge-2' }, assigned: { server: 'edge-2', layers: 1 } });
  expect(explanation?.reasons.join(' ')).toMatch(/pin/);
  expect((await send('DELETE', path)).body.settings.pins).toEqual({});
});

it('drains a server and takes it back', async () => {
  await send('PUT', '/agents/edge-1/drain');
  expect(new Set((await site.api.plan()).devices.map(({ server }) => server))).toEqual(new Set(['edge-2']));
  expect((await send('DELETE', '/agents/edge-1/drain')).body.settings.drained).toEqual([]);
  const { events } = eventsAnswerSchema.parse((await send('GET', '/events')).body);
  expect(events.map(({ text }) => text)).toContain('drained: edge-1');
});

it.each([
  ['PUT', '/agents/device-1/pin', { server: 'edge-9' }, 400, /no server "edge-9"/],
  ['PUT', '/agents/device-1/pin', { layers: 6 }, 400, /cannot be pinned/],
  ['PUT', '/agents/device-1/pin', {}, 400, /give server, layers or placement/],
  ['PUT', '/agents/device-1/drain', undefined, 400, /is a device/],
  ['DELETE', '/agents/device-1', undefined, 400, /is online/],
  ['GET', '/agents/nobody', undefined, 404, /no agent "nobody"/],
  ['GET', '/agents/%E0%A4%A', undefined, 400, /broken % escape/],
  ['GET', '/steps?sinceMs=yesterday', undefined, 400, /sinceMs/],
  ['POST', '/emulator/devices', undefined, 404, /no emulated fleet/],
  ['POST', '/weights', undefined, 405, /takes PUT/],
  ['GET', '/nothing', undefined, 404, /no such route/],
])('explains its refusal of %s %s', async (method, path, body, status, message) => {
  expect(await send(method, path, body)).toEqual({ status, body: { error: expect.stringMatching(message) } });
});

it('asks for the token on every route that the reference marks so, and on no other', async () => {
  // Only a hosted site has the routes from there on, and the tests of invitations try them.
  const [reference] = readFileSync(packageFile('docs/reference/http-api.md'), 'utf8').split('### Invitations');
  const rows = reference.matchAll(/^\| `(\w+) \/api\/v1(\S+?)` +\|( yes)? +\|/gm);
  const routes = [...rows];
  expect(routes.length).toBeGreaterThan(25);
  for (const [, method, path, needsToken] of routes) {
    const response = await fetch(`${site.api.url}/api/v1${path.replace(/:\w+/g, 'x')}`, { method });
    expect(await response.text(), path).not.toMatch(/no such route|This route takes/);
    expect(response.status === 401, `${method} ${path}`).toBe(needsToken !== undefined);
  }
});

it("streams one device's stored steps since a time", async () => {
  const read = async (sinceMs: number) => {
    const steps = [];
    for await (const step of site.api.steps({ sinceMs, device: AWKWARD_IDS[1] })) steps.push(step);
    return steps;
  };
  const all = await read(0);
  expect(new Set(all.map(({ device }) => device))).toEqual(new Set([AWKWARD_IDS[1]]));
  expect((await read(all[1].endedAtMs))[0]).toEqual(all[1]);
});

it('gives Prometheus every series that the Grafana dashboard draws', async () => {
  const text = await (await fetch(`${site.api.url}/metrics`)).text();
  expect(text).toContain('edgesplit_agents{role="server",state="offline"} 0');
  expect(text).toContain('edgesplit_device_cut_layers{device="say \\"hi\\" \\\\ é"}');
  expect(text).toMatch(/^edgesplit_step_energy_joules_total\{source="emulated"\} [1-9]/m);
  // Synthetic steps have no loss, and a missing figure is not 0.
  expect(text).not.toContain('edgesplit_loss');
  const drawn = readFileSync(packageFile('deploy/grafana/edgesplit.json'), 'utf8').match(/(edgesplit|process)_\w+/g);
  expect([...new Set(drawn)].filter((name) => !new RegExp(`^${name}[{ ]`, 'm').test(text))).toEqual(['edgesplit_loss']);
});

describe('edgesplit status', () => {
  it('prints predicted beside measured, marked as emulated, or the fleet as JSON', async () => {
    const [table, json] = await Promise.all(
      [[], ['--json']].map((more) => runCli(['status', '--url', site.api.url, ...more])),
    );
    // The scripted agents report no features, as those of the first release.
    expect(table.stdout).toMatch(
      /^device-1 +training, older release +edge-\d +\d +[\d.]+ m?s +[\d.]+ m?s\* +[\d.]+ J +[\d.]+ J\*/m,
    );
    expect(table.stdout).toContain('* emulated');
    expect(fleetViewSchema.parse(JSON.parse(json.stdout)).agents).toHaveLength(7);
    expect([table.code, json.code]).toEqual([0, 0]);
  });

  it('watches, says what is being waited for, and ends cleanly', async () => {
    const watch = startCli(['status', '--watch', '--url', site.api.url]);
    onTestFinished(() => void watch.stop());
    await until('it shows training', () => watch.output.stdout.includes('training'));
    const { job } = await site.api.settings();
    await site.api.setJob(null);
    await until('it says why', () => watch.output.stdout.includes('Nothing is training. No job is running.'));
    await site.api.setJob(job);
    expect((await watch.stop('SIGINT')).code).toBe(0);
  });
});

it('forgets an agent once it is offline', async () => {
  site.crowd.silence('device-1');
  await until('it is offline', async () => !(await site.api.agent('device-1')).agent.online);
  await site.api.request('DELETE', '/api/v1/agents/device-1', z.object({}));
  await expect(site.api.agent('device-1')).rejects.toMatchObject({ status: 404 });
});

it("answers 503 on standby, and after taking over charts the old leader's steps", async () => {
  const readHistory = async (api: ApiClient) => (await api.request('GET', '/api/v1/history', historySchema)).samples;
  const before = await readHistory(site.api);
  const standby = await site.startAnother();
  onTestFinished(() => standby.stop());
  const api = new ApiClient({ url: standby.url });
  expect(await (await fetch(`${standby.url}/healthz`)).json()).toEqual({ status: 'ok', role: 'standby' });
  expect(await (await fetch(`${standby.url}/metrics`)).text()).toContain('edgesplit_leader 0');
  await expect(api.fleet()).rejects.toMatchObject({ status: 503, message: expect.stringMatching(/standing by/) });

  await site.coordinator.stop();
  await standby.leading();
  expect((await readHistory(api)).slice(0, 3).map(({ atMs }) => atMs)).toContain(before[1].atMs);
});
