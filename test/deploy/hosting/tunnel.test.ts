// @module-tag long
import { createHash, randomBytes } from 'node:crypto';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { type Membership, parseInvitationLink } from '../../../shared/api/joining.js';
import { sleep } from '../../../shared/async/time.js';
import { redeemInvitation } from '../../../shared/client/joining.js';
import { connectThroughCoordinator, type TunnelOptions } from '../../../shared/transport/tunnel/connect.js';
import { TUNNEL_HEADER, TUNNEL_LIMITS, TUNNEL_PATH } from '../../../shared/transport/tunnel/protocol.js';
import { log } from '../../support/identities.js';
import { type InvitingSite, pageNetwork, startInvitingSite } from '../../support/invited-site.js';
import { until } from '../../support/processes.js';
import { startRelay } from '../../support/relay.js';

let running: InvitingSite;
let origin: string;
let membership: Membership;
const network = pageNetwork();

beforeAll(async () => {
  running = await startInvitingSite();
  for (const [name, value] of Object.entries(network)) vi.stubGlobal(name, value);
  const link = parseInvitationLink((await running.api.invite()).url);
  origin = link.origin;
  membership = await redeemInvitation(origin, link.secret);
});
afterAll(() => running?.stop());

async function connect(options: Partial<TunnelOptions> = {}, at = origin) {
  const connection = await connectThroughCoordinator(at, membership, { name: 'tab', log, ...options });
  onTestFinished(() => connection.close());
  return connection;
}

async function relayed(shape?: Parameters<typeof startRelay>[1]) {
  const relay = await startRelay(Number(new URL(origin).port), shape);
  onTestFinished(() => relay.close());
  return { relay, at: `http://127.0.0.1:${relay.port}` };
}

/** Sends random messages to itself, and expects them back whole and in order. */
async function echo(connection: Awaited<ReturnType<typeof connect>>, sizes: number[]) {
  const subject = `echo.${randomBytes(4).toString('hex')}`;
  const digest = (bytes: Uint8Array) => createHash('sha256').update(bytes).digest('hex');
  const heard: string[] = [];
  connection.subscribe(subject, ({ data }) => heard.push(digest(data)));
  const messages = sizes.map((size) => randomBytes(size));
  for (const message of messages) connection.publish(subject, message);
  await until('everything is back', () => heard.length === sizes.length);
  expect(heard).toEqual(messages.map(digest));
}

describe.each(['websocket', 'fetch'] as const)('over %s', (carrier) => {
  test('messages of any size arrive whole and in order', async () => {
    const connection = await connect({ carriers: [carrier] });
    expect(connection.via).toBe(carrier);
    await echo(connection, [0, 1, 900_000, 65_536, 900_000, 7, 900_000]);
  });

  test('a slow link carries them, and subscriptions outlive a reset', async () => {
    const { relay, at } = await relayed({ bitsPerS: 2e6, delayS: 0.02 });
    const connection = await connect({ carriers: [carrier] }, at);
    const heard: string[] = [];
    connection.subscribe('later', ({ subject }) => heard.push(subject));
    await echo(connection, [40_000, 1]);
    relay.reset();
    await until('the loss is noticed', () => !connection.connected);
    await until('it is back', () => connection.connected);
    await connection.flush();
    running.site.broker.publish('later', new Uint8Array());
    await until('the message arrives', () => heard.length === 1);
  });
});

test('over fetch, a message does not wait for the answer to the one before', async () => {
  const connection = await connect({ carriers: ['fetch'] });
  const heard: string[] = [];
  onTestFinished(running.site.broker.subscribe('prompt', ({ subject }) => heard.push(subject)));
  await running.site.broker.flush();
  vi.stubGlobal('fetch', (url: string, init: object) => network.fetch(url, init).then(() => new Promise(() => {})));
  onTestFinished(() => void vi.stubGlobal('fetch', network.fetch));
  for (const count of [1, 2]) {
    connection.publish('prompt', new Uint8Array());
    await until('it arrives', () => heard.length === count, 10);
  }
});

test.each([
  ['missing', undefined],
  [
    'refused',
    class extends network.WebSocket {
      constructor() {
        super(`${origin}${TUNNEL_PATH}/nothing`);
      }
    },
  ],
  [
    'swallowed in silence',
    class {
      close() {}
    },
  ],
])('with WebSocket %s, fetch takes over', async (_, replacement) => {
  vi.stubGlobal('WebSocket', replacement);
  onTestFinished(() => void vi.stubGlobal('WebSocket', network.WebSocket));
  const connection = await connect();
  expect(connection.via).toBe('fetch');
  await echo(connection, [10]);
});

async function openFetchTunnel(headers = {}) {
  const closing = new AbortController();
  onTestFinished(() => closing.abort());
  const response = await fetch(origin + TUNNEL_PATH, { method: 'POST', headers, signal: closing.signal });
  const post = (offset: number | string, body: string | Uint8Array) =>
    fetch(`${origin}${TUNNEL_PATH}/${response.headers.get(TUNNEL_HEADER)}?offset=${offset}`, { method: 'POST', body });
  return { response, post, close: () => closing.abort() };
}

test('uploads are passed on once and in order, and a wild offset or an excess is refused', async () => {
  const { post } = await openFetchTunnel();
  const heard: string[] = [];
  onTestFinished(running.site.broker.subscribe('once', ({ data }) => heard.push(Buffer.from(data).toString())));
  await running.site.broker.flush();
  const text = 'CONNECT {}\r\nPUB once 1\r\na\r\nPUB once 1\r\nb\r\n';
  for (const part of [text.slice(0, 30), text.slice(0, 30), text]) expect((await post(0, part)).status).toBe(204);
  const [third, fourth] = ['c', 'd'].map((letter) => `PUB once 1\r\n${letter}\r\n`);
  const early = post(text.length + third.length, fourth);
  await sleep(0.05);
  expect([(await post(text.length, third)).status, (await early).status]).toEqual([204, 204]);
  await until('the last arrives', () => heard.length === 4);
  expect(heard).toEqual(['a', 'b', 'c', 'd']);
  for (const offset of [1e9, -1, 'x']) expect((await post(offset, 'PING\r\n')).status).toBe(409);
  expect((await post(0, new Uint8Array(TUNNEL_LIMITS.postBytes + 1))).status).toBe(413);
  expect((await fetch(`${origin}${TUNNEL_PATH}/other?offset=0`, { method: 'POST', body: 'x' })).status).toBe(404);
});

test('a client that reads nothing holds the broker back, and then gets everything', async () => {
  const sockets: Socket[] = [];
  const noteSocket = (created: unknown) => sockets.push((created as { socket: Socket }).socket);
  subscribe('net.client.socket', noteSocket);
  onTestFinished(() => void unsubscribe('net.client.socket', noteSocket));
  const { response, post } = await openFetchTunnel();
  await post(0, 'CONNECT {"verbose":false}\r\nSUB flood 1\r\nPING\r\n');
  const { broker } = running.site;
  const message = new Uint8Array(800_000);
  const reader = (response.body as ReadableStream<Uint8Array>).getReader();
  // The answer to the ping shows that the broker has the subscription.
  for (let heard = ''; !heard.includes('PONG'); ) heard += Buffer.from((await reader.read()).value as Uint8Array);
  let receivedBytes = 0;
  const toBroker = sockets.find(({ remotePort }) => remotePort === Number(new URL(membership.nats).port)) as Socket;
  for (let count = 0; count < 80; count++) broker.publish('flood', message);
  await broker.flush();
  await sleep(0.3);
  // What the coordinator took is what the kernel's and the streams' buffers hold, and no more.
  expect(toBroker.bytesRead).toBeLessThan(32e6);
  while (receivedBytes < 80 * message.length) receivedBytes += (await reader.read()).value?.length ?? Number.NaN;
  expect(receivedBytes).toBeGreaterThan(80 * message.length);
});

test.each([
  ['a page of another origin', { origin: 'https://example.org' }],
  ['a reverse proxy, since the broker is open', { 'x-forwarded-for': '192.0.2.1' }],
])('there is no tunnel for %s', async (_, headers) => {
  expect((await openFetchTunnel(headers)).response.status).toBe(403);
  const [error] = await once(new WebSocket(origin + TUNNEL_PATH, { headers }), 'error');
  expect(error.message).toContain('403');
});

test('one address may hold only so many tunnels that the broker has not accepted', async () => {
  const accepted = await connect();
  const opened = [];
  for (let count = 0; count < TUNNEL_LIMITS.unprovenPerAddress; count++) opened.push(await openFetchTunnel());
  expect(new Set(opened.map(({ response }) => response.status))).toEqual(new Set([200]));
  expect((await openFetchTunnel()).response.status).toBe(429);
  await echo(accepted, [1]);
  opened[0].close();
  await until('there is room', async () => (await openFetchTunnel()).response.status === 200);
});
