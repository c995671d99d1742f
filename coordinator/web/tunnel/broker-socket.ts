// A tunnel's far end: a socket to the broker's ordinary port. It carries none of the coordinator's own credentials.
import { once } from 'node:events';
import { createConnection, isIP, type Socket } from 'node:net';
import { connect as connectSecurely } from 'node:tls';
import { z } from 'zod';
import { type BrokerAccess, parseServers } from '../../../shared/transport/nats.js';

const DIAL_TIMEOUT_MS = 4000;
const LONGEST_GREETING = 64 * 1024;
const NATS_PORT = 4222;

/** What a client needs of the broker's greeting. The rest tells of TLS, which ends here, and of inner addresses. */
const greetingSchema = z.object({
  server_id: z.string(),
  version: z.string(),
  proto: z.number(),
  max_payload: z.number(),
  headers: z.boolean().optional(),
  auth_required: z.boolean().optional(),
  nonce: z.string().optional(),
  tls_required: z.boolean().optional(),
});

export interface BrokerSocket {
  socket: Socket;
  /** To be sent to the client first. */
  greeting: Buffer;
}

async function readLine(socket: Socket, signal: AbortSignal): Promise<string> {
  let line = '';
  while (!line.endsWith('\n')) {
    if (line.length > LONGEST_GREETING) throw new Error('it is not a NATS server');
    await once(socket, 'readable', { signal });
    line += socket.read() ?? '';
  }
  return line;
}

async function dial(server: string, { url, ca, tlsName }: BrokerAccess): Promise<BrokerSocket> {
  const address = new URL(`nats://${server}`);
  const host = address.hostname.replace(/^\[|\]$/g, '');
  const signal = AbortSignal.timeout(DIAL_TIMEOUT_MS);
  // A failure shows as a close, which the tunnel follows.
  const ignore = (): void => undefined;
  let socket = createConnection({ host, port: Number(address.port) || NATS_PORT, noDelay: true }).on('error', ignore);
  try {
    const line = await readLine(socket, signal);
    const { tls_required: needsTls, ...info } = greetingSchema.parse(JSON.parse(line.slice('INFO '.length)));
    if (needsTls || ca || url.startsWith('tls:')) {
      const servername = tlsName ?? (isIP(host) ? undefined : host);
      socket = connectSecurely({ socket, host, ca, servername }).on('error', ignore);
      await once(socket, 'secureConnect', { signal });
    }
    return { socket, greeting: Buffer.from(`INFO ${JSON.stringify(info)}\r\n`) };
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/** Tries a cluster's nodes in turn, starting at any. */
export async function openBrokerSocket(access: BrokerAccess): Promise<BrokerSocket> {
  const { servers } = parseServers(access.url);
  const first = Math.floor(Math.random() * servers.length);
  for (let tried = 1; ; tried++) {
    try {
      return await dial(servers[(first + tried) % servers.length], access);
    } catch (error) {
      if (tried === servers.length) throw error;
    }
  }
}
