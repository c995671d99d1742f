// A transport for the NATS client, over the first carrier that works.
import { QueuedIteratorImpl } from 'nats/lib/nats-base-client/queued_iterator.js';
import { deferred } from 'nats/lib/nats-base-client/util.js';
import { messageOf } from '../../base/errors.js';
import type { Transport } from '../nats-transport.js';
import { CARRIERS, type Carrier, type CarrierName } from './carriers.js';

/** Some networks swallow a WebSocket without refusing it. After this long the next carrier is tried beside it. */
const HEAD_START_MS = 1500;

export class TunnelTransport implements Transport {
  readonly lang = 'edgesplit-tunnel';
  readonly version = '1';
  isClosed = false;
  closeError: Error | undefined;
  private inUse: Carrier | undefined;
  private readonly tried: Carrier[] = [];
  private headStart: ReturnType<typeof setTimeout> | undefined;
  private readonly incoming = new QueuedIteratorImpl<Uint8Array>();
  private readonly ended = deferred<Error | undefined>();

  constructor(
    private readonly origin: string,
    private readonly carriers: readonly CarrierName[],
    private readonly opened: (name: CarrierName) => void,
  ) {}

  /** The broker speaks first, so the carrier that first brings bytes works from end to end. */
  connect(): Promise<void> {
    const untried = [...this.carriers];
    const failed = new Set<CarrierName>();
    return new Promise((resolve, reject) => {
      const fail = (name: CarrierName, cause: string): void => {
        if (failed.has(name)) return;
        if (failed.add(name).size === this.carriers.length) reject(new Error(cause));
        else tryNext();
      };
      const tryNext = (): void => {
        clearTimeout(this.headStart);
        const name = untried.shift();
        if (!name || this.inUse || this.isClosed) return;
        this.headStart = setTimeout(tryNext, HEAD_START_MS);
        try {
          const carrier: Carrier = CARRIERS[name](this.origin, {
            received: (bytes) => {
              if (!this.inUse) this.choose(name, carrier);
              if (this.inUse === carrier && !this.isClosed) this.incoming.push(bytes);
              resolve();
            },
            ended: (cause) => (this.inUse === carrier ? this.disconnect() : fail(name, cause)),
          });
          this.tried.push(carrier);
        } catch (error) {
          fail(name, messageOf(error));
        }
      };
      tryNext();
    });
  }

  private choose(name: CarrierName, carrier: Carrier): void {
    if (this.isClosed) return;
    this.inUse = carrier;
    for (const other of this.tried) if (other !== carrier) other.close();
    this.opened(name);
  }

  async *[Symbol.asyncIterator](): AsyncIterableIterator<Uint8Array> {
    yield* this.incoming;
  }

  send(frame: Uint8Array): void {
    if (!this.isClosed) this.inUse?.send(frame);
  }

  async close(error?: Error): Promise<void> {
    if (this.isClosed) return;
    this.isClosed = true;
    this.closeError = error;
    clearTimeout(this.headStart);
    for (const carrier of this.tried) carrier.close();
    this.incoming.stop();
    // The client takes any end for a lost connection, and would reconnect beside the attempt that it is making.
    if (this.inUse) this.ended.resolve(error);
  }

  /** In a later turn, so that the client first reads what came last, which may say why the broker hung up. */
  disconnect(): void {
    setTimeout(() => this.close());
  }

  closed(): Promise<Error | undefined> {
    return this.ended;
  }

  isEncrypted(): boolean {
    return this.origin.startsWith('https:');
  }

  discard(): void {}
}
