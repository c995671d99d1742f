import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { headers, jwtAuthenticator, type NatsConnection } from 'nats';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { startWeb, type Web } from '../../../coordinator/web/server.js';
import { formatNatsCreds } from '../../../deploy/hosting/identity/credentials.js';
import { publishAccounts } from '../../../deploy/hosting/identity/publish.js';
import { SiteRegistrar } from '../../../deploy/hosting/invitations/registrar.js';
import { startSiteBroker } from '../../../deploy/hosting/site-broker.js';
import { type Membership, parseInvitationLink } from '../../../shared/api/joining.js';
import { newDeviceKey } from '../../../shared/transport/device-key.js';
import type { BrokerAccess } from '../../../shared/transport/nats.js';
import { connectOver } from '../../../shared/transport/nats-transport.js';
import { ANY, COORDINATOR, Subjects } from '../../../shared/transport/subjects.js';
import type { CarrierName } from '../../../shared/transport/tunnel/carriers.js';
import { TunnelTransport } from '../../../shared/transport/tunnel/transport.js';
import { bareClient, enrolled, enrolledAccess, listen, log, notingRefusals } from '../../support/identities.js';
import { pageNetwork } from '../../support/invited-site.js';
import { runCli, until } from '../../support/processes.js';
import { hasSafeBroker } from '../../support/safe-broker.js';
import { scratchFolder } from '../../support/scratch.js';

const SOON = { interval: 2, timeout: 30_000 };
const subjects = new Subjects('default');
const dataFolder = mkdtempSync(join(tmpdir(), 'edgesplit-test-'));
let site: Awaited<ReturnType<typeof startSiteBroker>>;
let coordinator: NatsConnection;
let mallory: BrokerAccess;
let edge: BrokerAccess;
let web: Web;
let tab: Membership;

beforeAll(async () => {
  site = await startSiteBroker('default', { dataFolder, port: 0, security: { advertised: [] }, log });
  coordinator = (await bareClient(site.access)).connection;
  await coordinator.jetstream().views.kv('edgesplit-default-state');
  mallory = await enrolledAccess(dataFolder, 'mallory');
  edge = await enrolledAccess(dataFolder, 'edge', { role: 'server' });
  await inviteTab();
});
afterAll(async () => {
  await web?.stop();
  await coordinator?.close();
  await site?.broker.stop();
  rmSync(dataFolder, { recursive: true, force: true });
});

/** The coordinator's web server alone, so that nothing but the test speaks on the broker. */
async function inviteTab() {
  if (!hasSafeBroker) return;
  const where = { origin: 'http://127.0.0.1', outwardNatsUrl: site.broker.url };
  const registrar = new SiteRegistrar({ ...where, dataFolder, broker: site.access, isOpen: false, log });
  web = await startWeb({ host: '127.0.0.1', port: 0, token: 'token', registrar: () => registrar }, { log });
  const { secret } = parseInvitationLink((await registrar.invite({ uses: 1, expiresInS: 600 })).url);
  const { key, seed } = newDeviceKey();
  tab = { version: 1, seed, ...(await registrar.redeem({ secret, key, name: 'mallory' }, () => false)) };
  vi.stubGlobal('WebSocket', pageNetwork().WebSocket);
}

async function tabClient(carrier: CarrierName, { credentials, seed } = tab) {
  const authenticator = credentials && jwtAuthenticator(credentials.jwt, Buffer.from(seed));
  const transport = () => new TunnelTransport(web.url, [carrier], () => undefined);
  const connection = await connectOver(transport, { authenticator, reconnect: false });
  onTestFinished(() => connection.close());
  return notingRefusals(connection);
}

async function client(access: BrokerAccess) {
  const opened = await bareClient(access);
  onTestFinished(() => opened.connection.close());
  return opened;
}

/** What the coordinator's account hears while `act` runs. */
async function heardDuring(act: () => Promise<unknown>) {
  const { connection } = await client(site.access);
  const heard = await listen(connection, '>');
  await act();
  await connection.flush();
  return heard;
}

describe.skipIf(!hasSafeBroker).each([
  ['an agent', undefined],
  ['a tab on a WebSocket', 'websocket'],
  ['a tab on fetch', 'fetch'],
] as const)('with valid credentials, %s', (_, carrier) => {
  const connect = () => (carrier ? tabClient(carrier) : client(mallory));
  /** A tab's id is known only once it has joined. */
  const asItself = (subject: string) => (carrier ? subject.replace('mallory', tab.id) : subject);

  test('may use its own subjects', async () => {
    const { connection, refused } = await connect();
    const own = [subjects.report('device', 'mallory'), subjects.steps('mallory'), subjects.link('edge', 'mallory')].map(
      asItself,
    );
    const heard = await heardDuring(() => {
      for (const subject of own) connection.publish(subject);
      return connection.flush();
    });
    expect(heard).toEqual(own);
    const toIt = [subjects.assignment('mallory'), `${subjects.inbox('mallory')}.1`, subjects.link('mallory', 'edge')];
    for (const subject of toIt.map(asItself)) {
      const received = await listen(connection, subject);
      coordinator.publish(subject);
      await vi.waitUntil(() => received.length > 0, SOON);
    }
    expect(refused).toEqual([]);
  });

  test.each([
    ['report as another', subjects.report('device', 'victim')],
    ['report as a server', subjects.report('server', 'mallory')],
    ["send another's measurements", subjects.steps('victim')],
    ['send tensors as another', subjects.link('edge', 'victim')],
    ["ask for another's checkpoint", subjects.link(COORDINATOR, 'victim')],
    ['speak as the coordinator', subjects.link('victim', COORDINATOR)],
    ["write another's assignment", subjects.assignment('victim')],
    ['write its own assignment', subjects.assignment('mallory')],
    ['forge a reply to another', `${subjects.inbox('victim')}.1`],
    ['write to the stored state', '$KV.edgesplit-default-state.assignments.victim'],
    ['read the stored state', '$JS.API.DIRECT.GET.KV_edgesplit-default-state'],
    ['read the stored checkpoints', '$JS.API.CONSUMER.CREATE.OBJ_edgesplit-default-checkpoints'],
    ['write to the stored measurements', 'edgesplit.default.stored.steps.victim'],
    ['delete a stream', '$JS.API.STREAM.DELETE.KV_edgesplit-default-state'],
    ['list the connections', '$SYS.REQ.ACCOUNT.PING.CONNZ'],
    ['undo a revocation', '$SYS.REQ.CLAIMS.UPDATE'],
    ['report to another site', new Subjects('other').report('device', 'mallory')],
  ])('cannot %s', async (_, written) => {
    const subject = asItself(written);
    const { connection, refused } = await connect();
    const heard = await heardDuring(() => {
      connection.publish(subject, '{}');
      return vi.waitUntil(() => refused.length > 0, SOON);
    });
    expect(refused).toEqual([`publish ${subject}`]);
    expect(heard).toEqual([]);
  });

  test.each([
    ["another's assignment", subjects.assignment('victim'), subjects.assignment('victim')],
    ['every assignment', subjects.assignment(ANY), subjects.assignment('victim')],
    ["another's replies", `${subjects.inbox('victim')}.>`, `${subjects.inbox('victim')}.1`],
    ["the coordinator's replies", '_INBOX.>', '_INBOX.1'],
    ["another's activations", subjects.link('edge', 'victim'), subjects.link('edge', 'victim')],
    ["another's gradients", subjects.link('victim', ANY), subjects.link('victim', 'edge')],
    ["another's checkpoints", subjects.link(COORDINATOR, ANY), subjects.link(COORDINATOR, 'victim')],
    ['checkpoints as they are stored', '$O.>', '$O.other.C.1'],
    ["another's reports", subjects.report('device', ANY), subjects.report('device', 'victim')],
    ['everything', '>', subjects.assignment('victim')],
  ])('cannot read %s', async (_, pattern, subject) => {
    for (const queue of [undefined, 'queue']) {
      const { connection, refused } = await connect();
      const heard = await listen(connection, pattern, queue);
      coordinator.publish(subject, 'secret');
      await coordinator.flush();
      await connection.flush();
      await vi.waitUntil(() => refused.length > 0, SOON);
      expect(heard).toEqual([]);
    }
  });

  test('cannot have the broker publish for it, by asking for a trace', async () => {
    const { connection } = await connect();
    const traced = headers();
    traced.set('Nats-Trace-Dest', subjects.assignment('victim'));
    const heard = await heardDuring(async () => {
      connection.publish(asItself(subjects.steps('mallory')), '{}', { headers: traced });
      await connection.flush();
      // Traces go through the broker's own queue, as does this answer.
      await coordinator.request('$JS.API.INFO');
    });
    expect(heard).not.toContain(subjects.assignment('victim'));
  });
});

describe.skipIf(!hasSafeBroker)('an agent', () => {
  test('cannot send measurements if it is a server', async () => {
    const { connection, refused } = await client(edge);
    connection.publish(subjects.steps('edge'));
    await until('the broker refuses', () => refused.length > 0);
  });

  test.each(['*', '>', 'victim.>', 'a b', '../x', '雪'.repeat(128)])('gains nothing by the id %s', async (id) => {
    const { connection, refused } = await client(await enrolledAccess(dataFolder, id));
    const heard = await heardDuring(() => {
      connection.publish(subjects.steps(id));
      connection.publish(subjects.steps('victim'));
      return until('the broker refuses', () => refused.length > 0);
    });
    expect(heard).toEqual([subjects.steps(id)]);
  });
});

describe.skipIf(!hasSafeBroker)('the broker turns away', () => {
  const refusal = /authorization violation/i;

  test('a client without credentials', async () => {
    await expect(bareClient({ ...mallory, creds: undefined })).rejects.toThrow(refusal);
    for (const carrier of ['websocket', 'fetch'] as const)
      await expect(tabClient(carrier, { ...tab, credentials: undefined })).rejects.toThrow(refusal);
  });

  test("another's JWT with one's own key, and a JWT with widened rights", async () => {
    const [own, other] = await Promise.all(
      ['own', 'other'].map(async (id) => JSON.parse(readFileSync(await enrolled(dataFolder, id), 'utf8'))),
    );
    const [header, body, signature] = own.jwt.split('.');
    const claims = JSON.parse(Buffer.from(body, 'base64url').toString());
    claims.nats.sub.allow = ['>'];
    const widened = [header, Buffer.from(JSON.stringify(claims)).toString('base64url'), signature].join('.');
    for (const jwt of [other.jwt, widened])
      await expect(bareClient({ ...mallory, creds: formatNatsCreds({ jwt, seed: own.seed }) })).rejects.toThrow(
        refusal,
      );
  });

  test('credentials of another authority, whose holder distrusts it in turn', async () => {
    const foreign = await enrolledAccess(scratchFolder(), 'mallory', { nats: site.broker.url });
    await expect(bareClient({ ...foreign, ca: mallory.ca })).rejects.toThrow(refusal);
    await expect(bareClient(foreign)).rejects.toThrow(/certificate/);
  });
});

test.skipIf(!hasSafeBroker)("a site's coordinator sees nothing of another site", async () => {
  const access = await enrolledAccess(dataFolder, 'north', { role: 'coordinator', site: 'north' });
  await publishAccounts(dataFolder, site.broker.url, log);
  const { connection } = await client(access);
  expect(await (await connection.jetstreamManager()).streams.names().next()).toEqual([]);
  const heard = await heardDuring(() => {
    connection.publish(subjects.assignment('mallory'));
    return connection.flush();
  });
  expect(heard).toEqual([]);
});

test.skipIf(!hasSafeBroker)('revoke cuts one agent off with no restart, and for good', async () => {
  const [lost, kept] = [await enrolledAccess(dataFolder, 'lost'), await enrolledAccess(dataFolder, 'kept')];
  const [lostClient, keptClient] = [await client(lost), await client(kept)];
  const { pid } = site.broker;
  const { code, stdout } = await runCli(['revoke', 'lost', '--data', dataFolder]);
  expect({ code, stdout }).toEqual({ code: 0, stdout: 'Revoked lost. In force on: embedded.\n' });
  await lostClient.connection.closed();
  await keptClient.connection.flush();
  expect(site.broker.pid).toBe(pid);
  await expect(bareClient(lost)).rejects.toThrow(/authorization/i);

  await client(await enrolledAccess(dataFolder, 'lost', { out: join(scratchFolder(), 'new.json') }));
  process.kill(pid, 'SIGKILL');
  await keptClient.connection.closed();
  await until('the broker is back', () => client(kept));
  await expect(bareClient(lost)).rejects.toThrow(/authorization/i);
});
