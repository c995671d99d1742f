// The coordinator's HTTP server. It outlives any one term as leader: a site is attached and detached.
import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import { JOIN_PATHS } from '../../shared/api/joining.js';
import { isLoopback } from '../../shared/api/loopback.js';
import { API } from '../../shared/api/paths.js';
import { codeOf, EdgesplitError, InputError, messageOf } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import { NatsError } from '../../shared/transport/nats.js';
import { TUNNEL_PATH } from '../../shared/transport/tunnel/protocol.js';
import { readAsset } from '../dashboard/assets.js';
import { NotFoundError, RawAnswer, type Route } from '../site/extension.js';
import type { EmulatedFleet, Site } from '../site/site.js';
import { bearerOf, clientAddress, Gate } from './access.js';
import { agentRoutes, emulatorRoutes } from './agent-routes.js';
import { Feed } from './feed.js';
import { History } from './history.js';
import { HttpError, readJsonBody, sendAnswer } from './http-io.js';
import { isJoinPagePath, sendFile, sendJoinPage } from './joining/page.js';
import { JoinRefusal, type Registrar } from './joining/registrar.js';
import { isDevicePath, JoinLimit, joiningRoutes } from './joining/routes.js';
import { Metrics } from './metrics.js';
import { findRoute } from './router.js';
import { siteRoutes } from './site-routes.js';
import { isTunnelPath, Tunnels } from './tunnel/tunnels.js';

export interface WebOptions {
  host: string;
  /** 0 is any free port. */
  port: number;
  token: string;
  /** PEM text. */
  tls?: { cert: string; key: string };
  /** With it, devices can join by invitation. It is given the port that was bound. */
  registrar?(port: number): Registrar;
}

export interface Web {
  /** The origin, with no slash at the end. A wildcard host is shown as loopback. */
  url: string;
  attach(site: Site, extraRoutes: Route[]): void;
  detach(): void;
  /** `failure` says why nothing can be stored, or gives null. */
  followStorage(failure: () => string | null): void;
  stop(): Promise<void>;
}

const KEEP_ALIVE_MS = 30_000;
const NOT_CONNECTED = 'Nothing can be stored. This coordinator has yet to reach its broker.';
const CAUSE_WITHHELD = "Nothing can be stored. Send the operator's token to see why.";
const NOT_LEADING = 'This coordinator is starting, or is standing by for another. Wait, or use the one that leads.';

const HEADERS = new Map(
  Object.entries({
    'cache-control': 'no-store',
    'content-security-policy':
      "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    'cross-origin-opener-policy': 'same-origin',
    'cross-origin-resource-policy': 'same-origin',
    'referrer-policy': 'no-referrer',
    'x-content-type-options': 'nosniff',
  }),
);

async function listen({ host, port, tls }: WebOptions): Promise<Server> {
  let server: Server;
  try {
    server = tls ? createSecureServer(tls) : createServer();
  } catch (error) {
    throw new InputError(`The TLS certificate and key cannot be used (${messageOf(error)}). Give a matching PEM pair.`);
  }
  // A tunnel over `fetch` posts every few seconds, and should not pay for a new handshake each time.
  server.keepAliveTimeout = KEEP_ALIVE_MS;
  try {
    await once(server.listen(port, host), 'listening');
    return server;
  } catch (error) {
    const causes: Record<string, string> = {
      EADDRINUSE: 'the port is in use. Stop what holds it, or choose another with --port',
      EACCES: 'permission denied. Choose a --port above 1023',
    };
    const cause = causes[codeOf(error) ?? ''] ?? `${messageOf(error)}. Give --host an address of this machine`;
    throw new EdgesplitError(`Cannot serve HTTP on ${host}:${port}: ${cause}.`);
  }
}

function urlOf({ host, tls }: WebOptions, { address, port }: AddressInfo): string {
  const name = address === '0.0.0.0' || address === '::' ? '127.0.0.1' : host;
  return `${tls ? 'https' : 'http'}://${name.includes(':') ? `[${name}]` : name}:${port}`;
}

function statusOf(error: unknown): number {
  if (error instanceof HttpError) return error.status;
  if (error instanceof NotFoundError) return 404;
  if (error instanceof InputError) return 400;
  return error instanceof EdgesplitError ? 503 : 500;
}

async function refuse(response: ServerResponse, error: unknown, log: Logger): Promise<void> {
  const status = statusOf(error);
  const clientLeft = ['ERR_STREAM_PREMATURE_CLOSE', 'ECONNRESET'].includes(codeOf(error) ?? '');
  if (status === 500 && !clientLeft) log.error({ err: error }, 'An HTTP request failed');
  // Cutting the connection is the only way left to say that a streamed answer is not whole.
  if (response.headersSent) return void response.destroy();
  if (error instanceof HttpError) response.setHeaders(new Map(Object.entries(error.headers)));
  const message = status === 500 ? 'The coordinator failed to answer. Its log has the cause.' : messageOf(error);
  await sendAnswer(response, status, { error: message, ...(error instanceof JoinRefusal && { reason: error.reason }) });
}

const needsToken = (): HttpError =>
  new HttpError(401, "This needs the operator's token. Send it as `Authorization: Bearer TOKEN`.", {
    'www-authenticate': 'Bearer',
  });

export async function startWeb(
  options: WebOptions,
  { log, emulatedFleet }: { log: Logger; emulatedFleet?: EmulatedFleet },
): Promise<Web> {
  if (!/^[!-~]([ -~]*[!-~])?$/.test(options.token))
    throw new InputError('The token must be ASCII, with no line break and no space at either end. Set another.');
  const server = await listen(options);
  const address = server.address() as AddressInfo;
  const gate = new Gate(options.token, isLoopback(address.address));
  const registrar = options.registrar?.(address.port);
  const tunnels = registrar && new Tunnels(registrar.broker, gate, log);
  const joinLimit = new JoinLimit();
  const metrics = new Metrics();
  const standingRoutes: Route[] = [{ method: 'GET', path: '/metrics', access: 'read', handle: () => metrics.scrape() }];
  let term: { routes: Route[]; endings: (() => void)[] } | undefined;
  let storageFailure: (() => string | null) | undefined;
  const whyNotLeading = (): string => storageFailure?.() ?? NOT_LEADING;

  /** Returns what to send, unless it has begun the response itself. */
  async function answer(request: IncomingMessage, response: ServerResponse): Promise<unknown> {
    const { headers, method = 'GET', url = '/' } = request;
    const foreignCause = gate.foreignCause(headers);
    if (foreignCause) throw new HttpError(403, foreignCause);
    const [path] = url.split('?', 1);
    const isReading = method === 'GET' || method === 'HEAD';
    const token = bearerOf(headers);
    const failure = isReading && path === '/readyz' && (storageFailure ? storageFailure() : NOT_CONNECTED);
    if (failure) throw new HttpError(503, gate.mayRead(headers, token) ? failure : CAUSE_WITHHELD);
    if (isReading && (path === '/healthz' || path === '/readyz'))
      return { status: 'ok', role: term ? 'leader' : 'standby' };
    const asset = isReading && (await readAsset(path));
    if (asset) return asset;
    if (tunnels && isTunnelPath(path)) return tunnels.answer(request, response);
    if (registrar && isReading && isJoinPagePath(path)) {
      if (path === JOIN_PATHS.authority && registrar.authority) return new RawAnswer('text/plain', registrar.authority);
      if (path === JOIN_PATHS.agent) return sendFile(request, response, await registrar.agentFile());
      return sendJoinPage(request, response, path);
    }

    if (isDevicePath(path)) joinLimit.count(clientAddress(request.socket));
    else if (!gate.mayRead(headers, token)) throw needsToken();
    if (!term && path.startsWith(API)) throw new HttpError(503, whyNotLeading(), { 'retry-after': '1' });
    const { route, params, query } = findRoute(term?.routes ?? standingRoutes, method, path, url.slice(path.length));
    if (route.access === 'operate' && !gate.isOperator(token)) throw needsToken();
    return route.handle({ params, query, body: isReading ? undefined : await readJsonBody(request) });
  }

  /** The client library's own error would only say that something timed out. */
  function blameStorage(error: unknown): unknown {
    const failure = statusOf(error) === 500 && error instanceof NatsError && storageFailure?.();
    return failure ? new HttpError(503, failure) : error;
  }

  server.on('request', (request, response) => {
    response.setHeaders(HEADERS);
    answer(request, response)
      .then((result) => (response.headersSent ? undefined : sendAnswer(response, 200, result)))
      .catch((error) => refuse(response, blameStorage(error), log))
      .finally(() => request.resume());
  });
  server.on('upgrade', (request, socket, head) => {
    if (request.url === TUNNEL_PATH) tunnels?.upgrade(request, socket, head);
  });
  // `closeAllConnections` misses WebSockets and unfinished TLS handshakes.
  const connections = new Set<Socket>();
  server.on('connection', (socket) => connections.add(socket.once('close', () => connections.delete(socket))));

  // After the request handler, which socket.io wraps.
  const feed = new Feed(server, { gate, standbyReason: whyNotLeading, hasEmulator: emulatedFleet !== undefined });

  const detach = (): void => {
    for (const end of term?.endings ?? []) end();
    term = undefined;
  };
  return {
    url: urlOf(options, address),
    attach(site, extraRoutes) {
      detach();
      const history = new History(site);
      const routes: Route[] = [
        ...standingRoutes,
        { method: 'GET', path: `${API}/history`, access: 'read', handle: () => history.read() },
        ...siteRoutes(site),
        ...agentRoutes(site),
        ...emulatorRoutes(emulatedFleet),
        ...(registrar ? joiningRoutes(site, registrar) : []),
        ...extraRoutes,
      ];
      term = { routes, endings: [feed.follow(site, history), metrics.follow(site), () => history.stop()] };
    },
    detach,
    followStorage(failure) {
      storageFailure = failure;
    },
    async stop() {
      detach();
      feed.stop();
      const closed = new Promise((resolve) => server.close(resolve));
      for (const socket of connections) socket.destroy();
      await closed;
    },
  };
}
