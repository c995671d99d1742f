// The NATS client has one transport factory for the whole process. This lets each connection bring its own.
import type { ConnectionOptions, NatsConnection, Server } from 'nats/lib/nats-base-client/core.js';
import { NatsConnectionImpl } from 'nats/lib/nats-base-client/nats.js';
import { setTransportFactory, type Transport } from 'nats/lib/nats-base-client/transport.js';
import { deferred } from 'nats/lib/nats-base-client/util.js';

export type { Transport };

interface OptionsWithTransport extends ConnectionOptions {
  newTransport(): Transport;
}

/** The client asks a new transport only for `closed` before it calls `connect`, which brings the options. */
class ChosenTransport implements Transport {
  private chosen!: Transport;
  private readonly ended = deferred<Awaited<ReturnType<Transport['closed']>>>();

  connect(server: Server, options: OptionsWithTransport): Promise<void> {
    this.chosen = options.newTransport();
    void this.chosen.closed().then(this.ended.resolve);
    return this.chosen.connect(server, options);
  }

  closed = (): ReturnType<Transport['closed']> => this.ended;
  send = (frame: Uint8Array): void => this.chosen.send(frame);
  close = (error?: Error): Promise<void> => this.chosen.close(error);
  disconnect = (): void => this.chosen.disconnect();
  discard = (): void => this.chosen.discard();
  isEncrypted = (): boolean => this.chosen.isEncrypted();
  [Symbol.asyncIterator] = (): AsyncIterableIterator<Uint8Array> => this.chosen[Symbol.asyncIterator]();

  get isClosed(): boolean {
    return this.chosen.isClosed;
  }

  get closeError(): Error | undefined {
    return this.chosen.closeError;
  }

  get lang(): string {
    return this.chosen.lang;
  }

  get version(): string {
    return this.chosen.version;
  }
}

/** `newTransport` is called for each attempt, reconnections included. */
export function connectOver(newTransport: () => Transport, options: ConnectionOptions): Promise<NatsConnection> {
  setTransportFactory({ factory: () => new ChosenTransport() });
  const withTransport: OptionsWithTransport = { ...options, newTransport };
  return NatsConnectionImpl.connect(withTransport);
}
