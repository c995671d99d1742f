// The NATS client's own socket handling, mended for links that stall. It reaches below the client's public entry,
// which is why package.json holds the client to one minor version.
import { createConnection, isIP, type Socket } from 'node:net';
import type { ConnectionOptions, NatsConnection } from 'nats/lib/nats-base-client/core.js';
import { NodeTransport } from 'nats/lib/src/node_transport.js';
import { connectOver } from './nats-transport.js';

const LAST_WRITE_MS = 1000;

interface Address {
  hostname: string;
  port: number;
}

/** The client leaves open a socket whose dial timed out, and before closing one waits without end for it to drain. */
class ClosingTransport extends NodeTransport {
  private dialled: Socket | undefined;

  override connect(address: Address & { tlsName: string }, options: ConnectionOptions): Promise<void> {
    const { hostname, port } = address;
    return super.connect({ hostname, port, tlsName: address.tlsName || (isIP(hostname) ? '' : hostname) }, options);
  }

  override dial({ hostname, port }: Address): Promise<Socket> {
    return new Promise((resolve, reject) => {
      const socket = createConnection({ host: hostname, port, noDelay: true }, () => resolve(socket));
      this.dialled = socket.on('error', reject).on('close', reject);
    });
  }

  override async close(error?: Error): Promise<void> {
    this.destroySoon();
    await super.close(error);
    this.dialled?.destroy();
  }

  override disconnect(): void {
    this.destroySoon();
    super.disconnect();
  }

  private destroySoon(): void {
    setTimeout(() => this.dialled?.destroy(), LAST_WRITE_MS).unref();
  }
}

/** With no resolver of the client's own, the system looks names up, so the hosts file works where DNS is silent. */
export function connectToNats(options: ConnectionOptions): Promise<NatsConnection> {
  return connectOver(() => new ClosingTransport(), options);
}
