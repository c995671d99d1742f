// An HTTPS proxy on loopback, standing for the network between a phone and its coordinator.
import { once } from 'node:events';
import { createServer, request } from 'node:https';
import type { AddressInfo } from 'node:net';
import type { Duplex } from 'node:stream';
import { connect } from 'node:tls';
import { dashboardCertificate } from '../../deploy/hosting/identity/certificates.js';
import type { InvitingSite } from './invited-site.js';

export interface MiddleboxOptions {
  blocksWebSocket?: boolean;
  /** Drops the header without which a page has no shared memory. */
  dropsIsolation?: boolean;
}

export async function startMiddlebox({ dataFolder, hosted }: InvitingSite, options: MiddleboxOptions = {}) {
  const far = { host: '127.0.0.1', port: Number(new URL(hosted.url).port), ca: hosted.access.ca };
  const sockets = new Set<Duplex>();
  let isDown = false;
  const server = createServer(await dashboardCertificate(dataFolder, ['127.0.0.1']), (incoming, outgoing) => {
    const { method, url: path, headers } = incoming;
    const forwarded = request({ ...far, method, path, headers }, (answer) => {
      if (options.dropsIsolation) delete answer.headers['cross-origin-embedder-policy'];
      // As after a pause: each script then needs a new connection, and so meets the certificate again.
      if (!path?.startsWith('/api/')) answer.headers.connection = 'close';
      outgoing.writeHead(answer.statusCode ?? 502, answer.headers).flushHeaders();
      answer.on('error', () => outgoing.destroy()).pipe(outgoing);
    });
    outgoing.on('close', () => outgoing.writableFinished || forwarded.destroy());
    incoming.pipe(forwarded.on('error', () => outgoing.destroy()));
  });
  server.on('upgrade', ({ url, headers }, near: Duplex) => {
    if (options.blocksWebSocket) return void near.end('HTTP/1.1 403 Forbidden\r\nconnection: close\r\n\r\n');
    const socket = connect(far).setNoDelay();
    const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
    socket.write(`GET ${url} HTTP/1.1\r\n${lines.join('')}\r\n`);
    socket.on('error', () => near.destroy());
    near
      .on('close', () => socket.destroy())
      .pipe(socket)
      .pipe(near);
  });
  server.on('secureConnection', (socket) => {
    if (isDown) return void socket.destroy();
    sockets.add(socket);
    socket.on('error', () => undefined).on('close', () => sockets.delete(socket));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const origin = `https://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const setDown = (down: boolean) => {
    isDown = down;
    if (down) for (const socket of sockets) socket.destroy();
  };
  return {
    /** The same link, through this proxy. */
    linkFor: (url: string) => origin + url.slice(new URL(url).origin.length),
    setDown,
    close() {
      setDown(true);
      server.close();
    },
  };
}
