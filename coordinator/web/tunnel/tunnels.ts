// Carries NATS between browsers and the broker. It only moves bytes: the broker decides who may do what.
import { randomBytes } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex, Writable } from 'node:stream';
import { createWebSocketStream, WebSocketServer } from 'ws';
import { messageOf } from '../../../shared/base/errors.js';
import type { Logger } from '../../../shared/base/log.js';
import type { BrokerAccess } from '../../../shared/transport/nats.js';
import { TUNNEL_HEADER, TUNNEL_LIMITS, TUNNEL_PATH } from '../../../shared/transport/tunnel/protocol.js';
import { clientAddress, type Gate } from '../access.js';
import { HttpError } from '../http-io.js';
import { type BrokerSocket, openBrokerSocket } from './broker-socket.js';
import { tunnelClosed, Uploads } from './uploads.js';

/** How long the broker's last words may take to reach a client. */
const LAST_WRITE_MS = 2000;
const TRY_AGAIN_LATER = 1013;

export const isTunnelPath = (path: string): boolean => path === TUNNEL_PATH || path.startsWith(`${TUNNEL_PATH}/`);

export class Tunnels {
  private count = 0;
  private readonly unprovenByAddress = new Map<string, number>();
  private readonly uploadsByName = new Map<string, Uploads>();
  private readonly webSockets = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    // No browser pings, and answers to a client that reads none would pile up.
    autoPong: false,
    maxPayload: TUNNEL_LIMITS.webSocketMessageBytes,
  });

  constructor(
    private readonly broker: BrokerAccess,
    private readonly gate: Gate,
    private readonly log: Logger,
  ) {}

  /** For the server's `upgrade` event. */
  upgrade(request: IncomingMessage, client: Duplex, head: Buffer): void {
    client.on('error', () => client.destroy());
    let proven: () => void;
    try {
      proven = this.admit(request, client);
    } catch (error) {
      const status = error instanceof HttpError ? error.status : 500;
      client.end(`HTTP/1.1 ${status} Refused\r\nconnection: close\r\n\r\n${messageOf(error)}`, () => client.destroy());
      return;
    }
    this.webSockets.handleUpgrade(request, client, head, async (webSocket) => {
      const stream = createWebSocketStream(webSocket).on('error', () => client.destroy());
      try {
        const broker = await this.connect(stream, client, proven);
        stream.pipe(broker);
      } catch {
        webSocket.close(TRY_AGAIN_LATER, 'the broker is out of reach');
      }
    });
  }

  /** For a request whose path `isTunnelPath`. */
  async answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (request.method !== 'POST')
      throw new HttpError(405, 'A tunnel is opened with POST, or as a WebSocket.', { allow: 'POST' });
    const { pathname, searchParams } = new URL(request.url ?? '', 'http://coordinator');
    if (pathname === TUNNEL_PATH) return this.openFetchTunnel(request, response);
    const uploads = this.uploadsByName.get(pathname.slice(TUNNEL_PATH.length + 1));
    if (!uploads) throw tunnelClosed();
    await uploads.passOn(request, Number(searchParams.get('offset') ?? Number.NaN));
    response.writeHead(204).end();
  }

  private async openFetchTunnel(request: IncomingMessage, response: ServerResponse): Promise<void> {
    // Node never reports the close of an answer that waits behind another, so it could not be counted out.
    if (!response.socket) throw new HttpError(400, 'A tunnel needs a connection of its own.');
    const proven = this.admit(request, response);
    const name = randomBytes(16).toString('base64url');
    const broker = await this.connect(response, response, proven, () =>
      // The last header asks nginx not to gather the stream.
      response.writeHead(200, {
        [TUNNEL_HEADER]: name,
        'content-type': 'application/octet-stream',
        'x-accel-buffering': 'no',
      }),
    );
    this.uploadsByName.set(name, new Uploads(broker));
    broker.once('close', () => this.uploadsByName.delete(name));
  }

  /** Counts a tunnel until `client` closes. Returns what to call once the broker has accepted its credentials. */
  private admit({ headers, socket }: IncomingMessage, client: Writable): () => void {
    const foreignCause = this.gate.foreignCause(headers);
    if (foreignCause) throw new HttpError(403, foreignCause);
    // A broker that asks for no credentials relies on who can reach it, which a tunnel must not widen.
    if (!this.broker.creds && !this.gate.isLocal(headers))
      throw new HttpError(403, "This site's broker does not confine agents, so only this machine may use it.");
    const address = clientAddress(socket);
    const unproven = this.unprovenByAddress.get(address) ?? 0;
    if (this.count >= TUNNEL_LIMITS.tunnels || unproven >= TUNNEL_LIMITS.unprovenPerAddress)
      throw new HttpError(429, 'Too many tunnels are open. Try again in a moment.', { 'retry-after': '1' });

    this.count++;
    this.unprovenByAddress.set(address, unproven + 1);
    let isCountedUnproven = true;
    const proven = (): void => {
      if (!isCountedUnproven) return;
      isCountedUnproven = false;
      const left = (this.unprovenByAddress.get(address) ?? 1) - 1;
      if (left > 0) this.unprovenByAddress.set(address, left);
      else this.unprovenByAddress.delete(address);
    };
    client.once('close', () => {
      this.count--;
      proven();
    });
    return proven;
  }

  /** Pipes a new socket of the broker into `down`, so a slow client holds the broker back. Either end's close ends both. */
  private async connect(down: Writable, client: Writable, proven: () => void, begin?: () => void): Promise<Socket> {
    let opened: BrokerSocket;
    try {
      opened = await openBrokerSocket(this.broker);
    } catch (error) {
      this.log.debug(`A tunnel cannot reach the broker: ${messageOf(error)}`);
      throw new HttpError(503, 'The coordinator cannot reach its broker. Try again in a moment.');
    }
    const { socket: broker, greeting } = opened;
    if (client.destroyed) return broker.destroy();
    // What the client sent last, such as its leaving, still reaches the broker.
    client.once('close', () => setTimeout(() => broker.destroy(), LAST_WRITE_MS).unref());
    broker.once('close', () => setTimeout(() => client.destroy(), LAST_WRITE_MS).unref());
    broker.setTimeout(TUNNEL_LIMITS.silenceS * 1000, () => broker.destroy());
    begin?.();
    down.write(greeting);
    broker.pipe(down);
    // The broker answers a client's first ping only after it has accepted the credentials.
    const watchForPong = (bytes: Buffer): void => {
      if (!bytes.includes('PONG\r\n')) return;
      broker.off('data', watchForPong);
      proven();
    };
    return broker.on('data', watchForPong);
  }
}
