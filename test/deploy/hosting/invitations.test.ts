// @module-tag long
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { JOIN_TRIES_PER_MINUTE } from '../../../coordinator/web/joining/routes.js';
import { dashboardCertificate } from '../../../deploy/hosting/identity/certificates.js';
import { joinWithLink } from '../../../deploy/hosting/invitations/joined.js';
import { readRegister } from '../../../deploy/hosting/machine/register.js';
import { enrolledAgentsSchema, JOIN_PATHS, parseInvitationLink } from '../../../shared/api/joining.js';
import { API } from '../../../shared/api/paths.js';
import { ApiClient } from '../../../shared/client/api-client.js';
import { leaveSite, previewInvitation, redeemInvitation } from '../../../shared/client/joining.js';
import { newDeviceKey } from '../../../shared/transport/device-key.js';
import { connectThroughCoordinator } from '../../../shared/transport/tunnel/connect.js';
import { startTestBroker } from '../../support/broker.js';
import { chromiumPath, launchBrowser } from '../../support/browser.js';
import { generateFleet } from '../../support/fleet-generator.js';
import { log } from '../../support/identities.js';
import { type InvitingSite, pageNetwork, startInvitingSite } from '../../support/invited-site.js';
import { runCli, startCli, until } from '../../support/processes.js';
import { hasSafeBroker } from '../../support/safe-broker.js';
import { scratchFolder } from '../../support/scratch.js';

const run = promisify(execFile);
const hasCurl = await run('curl', ['--version']).then(
  () => true,
  () => false,
);
const reasonOf = (attempt: Promise<unknown>) =>
  attempt.then(
    () => 'admitted',
    (error) => error.reason,
  );

function stopping<Started extends { stop(): Promise<unknown> }>(started: Started) {
  onTestFinished(async () => void (await started.stop()));
  return started;
}

describe.skipIf(!hasSafeBroker)('on a secure site', () => {
  let running: InvitingSite;
  let origin: string;
  const invite = async (body = {}) => {
    const invitation = await running.api.invite(body);
    return { ...invitation, ...parseInvitationLink(invitation.url) };
  };
  const post = (path: string, body: unknown) => fetch(origin + path, { method: 'POST', body: JSON.stringify(body) });
  const cli = (...args: string[]) => runCli([...args, '--data', running.dataFolder]);

  beforeAll(async () => {
    running = await startInvitingSite({ secure: true });
    origin = running.hosted.url;
    for (const [name, value] of Object.entries(pageNetwork(running.hosted.access.ca))) vi.stubGlobal(name, value);
    await running.addAgent({ id: 'edge', role: 'server' });
    await until('the server is online', () => running.site.agent('edge')?.online);
  });
  afterAll(async () => {
    vi.unstubAllGlobals();
    await running?.stop();
  });

  test('a look says who will see the text and what is downloaded, and uses nothing up', async () => {
    const model = scratchFolder();
    const config = { model_type: 'gpt2', n_layer: 6, n_embd: 768, n_head: 12, n_positions: 1024, vocab_size: 50_257 };
    writeFileSync(join(model, 'config.json'), JSON.stringify(config));
    const { job } = running.site.settings();
    await running.site.change({ job: { workload: 'lora', id: 'look', model } });
    onTestFinished(async () => void (await running.site.change({ job })));
    const { secret } = await invite();
    await previewInvitation(origin, secret);
    const preview = await previewInvitation(origin, secret);
    expect(preview).toMatchObject({ site: 'default', isSecure: true, servers: ['edge'], job: { model } });
    // distilgpt2 has this shape, and 81.9 million weights of 4 bytes.
    expect(preview.modelBytes?.whole).toBeCloseTo(81.9e6 * 4, -7);
    expect(preview.modelBytes?.least).toBeCloseTo((38.6e6 + 7.1e6) * 4, -7);
  });

  test('of many who race for an invitation, only as many join as it has uses, each as itself', async () => {
    const { secret, url, id } = await invite({ uses: 2 });
    const outcomes = await Promise.allSettled([1, 2, 3, 4].map(() => redeemInvitation(origin, secret, 'edge')));
    const joined = outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : []));
    expect(outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? [outcome.reason.reason] : []))).toEqual([
      'used',
      'used',
    ]);
    const { agents } = await running.api.request('GET', `${API}/enrolled`, enrolledAgentsSchema);
    const ids = agents.filter(({ invitation }) => invitation === id).map((agent) => agent.id);
    expect(new Set(ids)).toEqual(new Set(joined.map((device) => device.id)));
    expect(ids).toEqual([expect.stringMatching(/^edge-[0-9a-f]{4}$/), expect.stringMatching(/^edge-[0-9a-f]{4}$/)]);
    expect(url + JSON.stringify(joined)).not.toContain(running.hosted.token);
    const stored = ['invitations.json', 'authority/register.json'].map((name) =>
      readFileSync(join(running.dataFolder, name), 'utf8'),
    );
    for (const hidden of [secret, joined[0].seed]) expect(stored.join()).not.toContain(hidden);
  });

  test('a device whose answer was lost asks again and is the same device; no other may take its key', async () => {
    const [first, second, { key }] = [await invite(), await invite(), newDeviceKey()];
    const ask = async (secret: string, withKey = key) =>
      (await post(JOIN_PATHS.redeem, { secret, key: withKey })).json();
    const { id } = await ask(first.secret);
    expect(await ask(first.secret)).toMatchObject({ id, credentials: { ca: running.hosted.access.ca } });
    expect(readRegister(running.dataFolder)?.identities.filter((each) => each.key === key)).toHaveLength(1);
    expect((await ask(second.secret)).error).toContain('in use');
    expect((await ask(second.secret, `U${'A'.repeat(55)}`)).error).toContain('damaged');
    expect(await reasonOf(previewInvitation(origin, second.secret))).toBe('admitted');
  });

  test('an expired, a withdrawn and an unknown invitation each say so', async () => {
    const [expired, withdrawn] = [await invite({ expiresInS: 0.001 }), await invite()];
    expect((await cli('invite', '--withdraw', withdrawn.id)).stdout).toContain('Withdrew');
    for (const [secret, reason] of [
      [expired.secret, 'expired'],
      [withdrawn.secret, 'withdrawn'],
      [running.hosted.token, 'unknown'],
    ])
      for (const attempt of [previewInvitation, redeemInvitation])
        expect(await reasonOf(attempt(origin, secret))).toBe(reason);
    expect((await cli('invite', '--list')).stdout).toMatch(new RegExp(`${withdrawn.id} +withdrawn +0 of 1`));
  });

  test("an invitation opens none of the operator's routes", async () => {
    const { secret, id } = await invite();
    const routes = ['POST invitations', 'GET invitations', `DELETE invitations/${id}`, 'GET enrolled'];
    for (const [method, path] of [...routes, 'DELETE enrolled/edge'].map((route) => route.split(' '))) {
      const headers = { authorization: `Bearer ${secret}` };
      expect((await fetch(`${origin}${API}/${path}`, { method, headers })).status).toBe(401);
    }
  });

  test.each([
    ['websocket', 'the operator revokes it'],
    ['fetch', 'it leaves'],
  ] as const)('a tab on %s is cut off at once when %s, and learns why', async (carrier, how) => {
    const { secret } = await invite({ uses: 2 });
    const [tab, other] = [await redeemInvitation(origin, secret), await redeemInvitation(origin, secret)];
    const onRefused = vi.fn();
    const options = { name: 'tab', log, carriers: [carrier], onRefused };
    const connection = await connectThroughCoordinator(origin, tab, options);
    onTestFinished(() => connection.close());
    await expect(leaveSite(origin, { ...tab, seed: other.seed })).rejects.toThrow('only with its key');
    await connection.flush();
    if (how === 'it leaves') await leaveSite(origin, tab);
    else expect((await cli('revoke', tab.id)).stdout).toContain('In force on: embedded');
    await expect(async () => connection.flush()).rejects.toThrow();
    await until('the tab is told', () => onRefused.mock.calls.length > 0);
    await expect(connectThroughCoordinator(origin, tab, options)).rejects.toThrow('no longer admits');
    await (await connectThroughCoordinator(origin, other, options)).close();
  });

  test.skipIf(!hasCurl)(
    'a board with only the printed commands trains, and comes back with no invitation',
    async () => {
      const board = scratchFolder();
      const { commands, url } = JSON.parse((await cli('invite', '--json', '--expires', '10m')).stdout);
      const shell = (command: string) => run('sh', ['-c', command], { cwd: board, env: { PATH: process.env.PATH } });
      await expect(shell(commands[0].replace(/sha256\/\/\S{4}/, 'sha256//AAAA'))).rejects.toThrow(/pinned/);
      await shell(commands[0]);
      expect(commands[1]).toBe(`node edgesplit-agent.mjs agent --join '${url}'`);
      const start = (...args: string[]) =>
        stopping(
          startCli(
            ['agent', '--id', 'pi', '--driver', 'emulator', ...args],
            { EDGESPLIT_DATA: board },
            join(board, 'edgesplit-agent.mjs'),
          ),
        );
      const boards = () => running.site.fleet().agents.filter(({ id }) => id.startsWith('pi-'));
      let agent = start('--join', url);
      await until('the board takes steps', () => boards()[0]?.steps > 0);
      const [{ id }] = boards();
      expect(statSync(join(board, 'agents', 'default', id, 'credentials.json')).mode & 0o777).toBe(0o600);
      for (const args of [['--join', url], []]) {
        await agent.stop();
        await until('it is offline', () => !boards()[0].online);
        agent = start(...args);
        await until('it is back', () => boards()[0].online);
      }
      expect(boards()).toHaveLength(1);
      // The other commands of an agent find the same identity.
      const probed = await runCli(['probe', '--id', 'pi', '--data', board], { EDGESPLIT_LOG_LEVEL: 'info' });
      expect(probed).toMatchObject({ code: 0, stderr: expect.stringContaining(id) });
      expect((await cli('enroll', '--list')).stdout).toContain(id);
      const late = await runCli(['agent', '--join', url, '--data', scratchFolder()]);
      expect(late).toMatchObject({ code: 1, stderr: expect.stringContaining('has been used') });
    },
  );

  test.each([
    ['its own authority', 'is not the site that made this link'],
    ["a copy of the site's public certificate", 'could not be trusted'],
  ])('a board keeps the secret from another server that shows %s', async (shown, complaint) => {
    const folder = scratchFolder();
    const asked = new Set<string | undefined>();
    const server = createServer(await dashboardCertificate(folder, ['127.0.0.1']), (request, response) => {
      asked.add(request.url);
      response.end(readFileSync(join(shown === 'its own authority' ? folder : running.dataFolder, 'ca.pem')));
    }).listen(0, '127.0.0.1');
    onTestFinished(() => void server.close());
    await once(server, 'listening');
    const url = (await invite()).url.replace(origin, `https://127.0.0.1:${(server.address() as AddressInfo).port}`);
    await expect(joinWithLink(url, { id: 'pi', role: 'device', data: folder })).rejects.toThrow(complaint);
    expect([...asked]).toEqual([JOIN_PATHS.authority]);
  });

  test.skipIf(!chromiumPath)('the dashboard makes a link that works, shows who joined, and withdraws it', async () => {
    const browser = await launchBrowser();
    onTestFinished(() => browser.close());
    const page = await browser.newPage({ ignoreHTTPSErrors: true });
    await page.goto(`${origin}/#token=${running.hosted.token}`);
    const panel = page.getByRole('region', { name: 'Invite a device' });
    await panel.getByLabel('Devices').fill('2');
    await panel.getByRole('button', { name: 'Invite' }).click();
    const { secret } = parseInvitationLink(await panel.getByLabel('Invitation link').inputValue());
    const { id } = await redeemInvitation(origin, secret, '<b>');
    await panel.getByText(`Joined: ${id}`).waitFor();
    await panel.getByRole('button', { name: 'Withdraw' }).last().click();
    await panel.getByRole('img').waitFor({ state: 'detached' });
    expect(await reasonOf(redeemInvitation(origin, secret))).toBe('withdrawn');
  });

  test('joining has a rate limit, which leaves the operator alone', async () => {
    const { secret } = await invite();
    for (let tries = 0; tries < JOIN_TRIES_PER_MINUTE; tries++) await post(JOIN_PATHS.redeem, {}).then((r) => r.text());
    expect(await reasonOf(redeemInvitation(origin, secret))).toBe('too-many-tries');
    await invite();
  });
});

test('on an open site, an invitation survives a restart, and joining leaves the site open', async () => {
  const dataFolder = scratchFolder();
  const first = stopping(await startInvitingSite({ dataFolder }));
  const { stdout } = await runCli(['invite', '--data', dataFolder, '--uses', '2']);
  expect(stdout).toMatch(/█[\s\S]*admits 2 devices[\s\S]*this machine only/);
  const url = stdout.match(/^http:\S+/m)?.[0] as string;
  const board = { id: 'pi', role: 'device', data: scratchFolder() } as const;
  expect(await joinWithLink(url, board)).toMatchObject({ nats: first.hosted.access.url, credentials: undefined });
  await first.stop();

  const { hosted } = stopping(await startInvitingSite({ dataFolder }));
  expect(hosted.isSecure).toBe(false);
  const { secret } = parseInvitationLink(url);
  await redeemInvitation(hosted.url, secret);
  expect(await reasonOf(redeemInvitation(hosted.url, secret))).toBe('used');
});

test.skipIf(!hasSafeBroker)('a secure coordinator invites nobody to a broker that would not confine them', async () => {
  const broker = stopping(await startTestBroker());
  const dataFolder = scratchFolder();
  stopping(await startInvitingSite({ dataFolder, secure: true, natsUrl: broker.access.url }));
  const { code, stderr } = await runCli(['invite', '--data', dataFolder]);
  expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringContaining('could not confine') });
});

test.each([
  [['invite', '--expires', '30'], 'with its unit'],
  [['agent', '--join', 'https://127.0.0.1:1/join/'], 'not a whole invitation link'],
  [['demo', '--host', '127.0.0.1'], 'goes with --invite'],
])('%j is refused with the cure', async (args, cure) => {
  const { code, stderr } = await runCli([...args, '--data', scratchFolder()]);
  expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringContaining(cure) });
});

test.skipIf(!hasSafeBroker)(
  'with --invite, a real device trains beside the emulated fleet',
  async () => {
    const scenario = join(scratchFolder(), 'small.json');
    writeFileSync(scenario, JSON.stringify(generateFleet({ kind: 'field', devices: 1, servers: 1, seed: 1 })));
    const args = ['--invite', '--host', '127.0.0.1', '--port', '0', '--nats-port', '0', '--duration', '120'];
    args.push('--scenario', scenario, '--workload', 'lora');
    const demo = stopping(startCli(['demo', ...args]));
    const [url] = await until('the link is printed', () => demo.output.stdout.match(/^https:\S+\/join\/#\S+$/m));
    const token = demo.output.stdout.match(/#token=(\w+)/)?.[1];
    const data = scratchFolder();
    const { id, credentials } = await joinWithLink(url, { id: 'real', role: 'device', data });
    stopping(startCli(['agent', '--id', 'real', '--data', data]));
    const { ca } = JSON.parse(readFileSync(credentials as string, 'utf8'));
    const api = new ApiClient({ url, token, ca });
    await until('it trains', async () => (await api.agent(id)).agent.loss !== null, 90);
    expect((await api.agent(id)).agent.emulated).toBe(false);
    await until('so does the emulated fleet', async () => (await api.fleet()).agents.some((a) => a.emulated && a.loss));
  },
  120_000,
);
