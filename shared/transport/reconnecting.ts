// A NATS connection that outlives its sockets, whatever carries it. Nothing here needs Node.
import type { ConnectionOptions, Msg, NatsConnection, Subscription } from 'nats/lib/nats-base-client/core.js';
import { ErrorCode, Events, NatsError } from 'nats/lib/nats-base-client/core.js';
import type { z } from 'zod';
import { nowS, sleep, unlessAborted } from '../async/time.js';
import { codeOf, EdgesplitError } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import type { Connection } from './connection.js';
import { decodeMessage, encodeMessage } from './encoding.js';
import { Subjects } from './subjects.js';

const RETRY_S = 1;

export const MOBILE_LINK_SETTINGS: ConnectionOptions = {
  timeout: 5000,
  maxReconnectAttempts: -1,
  reconnectTimeWait: 500,
  reconnectJitter: 500,
  pingInterval: 5000,
  maxPingOut: 3,
  noAsyncTraces: true,
};

export interface Dialler {
  /** One attempt. */
  dial(): Promise<NatsConnection>;
  /** Why an attempt failed, and what to do. */
  explain(error: unknown): string;
}

export interface DialOptions {
  log: Pick<Logger, 'info' | 'warn' | 'error'>;
  /** How long to keep trying the first connection. Later ones are tried for ever. */
  patienceS: number;
  signal?: AbortSignal;
  /** Called whenever the broker turns the credentials away, as it does once they are revoked. */
  onRefused?(error: EdgesplitError): void;
}

export const isRefusal = (error: unknown): boolean => /AUTH/i.test(`${codeOf(error)}`);

/** Only a first connection gives up: at a refusal, or when its patience ends. */
export async function dialPatiently(dialler: Dialler, options: DialOptions, isFirst = true): Promise<NatsConnection> {
  const giveUpAtS = nowS() + options.patienceS;
  let lastComplaint = '';
  for (;;) {
    const dialling = dialler.dial();
    try {
      return await (options.signal ? unlessAborted(dialling, options.signal) : dialling);
    } catch (error) {
      if (options.signal?.aborted) {
        dialling.then((late) => late.close()).catch(() => undefined);
        throw error;
      }
      const complaint = dialler.explain(error);
      if (codeOf(error) === ErrorCode.AuthorizationViolation) options.onRefused?.(new EdgesplitError(complaint));
      if (isFirst && (isRefusal(error) || nowS() >= giveUpAtS)) throw new EdgesplitError(complaint);
      if (complaint !== lastComplaint) options.log.warn(`${complaint} Still trying.`);
      lastComplaint = complaint;
    }
    await sleep(RETRY_S, options.signal);
  }
}

interface Listener {
  subject: string;
  handle(message: Msg): void;
  subscription?: Subscription;
}

/** A connection made for a mobile link: it never stops reconnecting, and is replaced whole if it closes for good. */
export class ReconnectingConnection implements Connection {
  readonly subjects: Subjects;
  private isUp = true;
  private readonly listeners = new Set<Listener>();
  private readonly closing = new AbortController();

  constructor(
    /** For JetStream. Take it afresh for each use, since it may have been replaced. */
    public connection: NatsConnection,
    readonly site: string,
    private readonly dialler: Dialler,
    private readonly options: DialOptions,
  ) {
    this.subjects = new Subjects(site);
    void this.supervise();
  }

  get connected(): boolean {
    return this.isUp && !this.connection.isClosed();
  }

  private async supervise(): Promise<void> {
    const { signal } = this.closing;
    while (!signal.aborted) {
      void this.followStatus(this.connection);
      await this.connection.closed();
      this.isUp = false;
      try {
        await sleep(RETRY_S, signal);
        this.connection = await dialPatiently(this.dialler, { ...this.options, signal }, false);
      } catch {
        return;
      }
      if (signal.aborted) return this.connection.close();
      this.isUp = true;
      for (const listener of this.listeners) this.listen(listener);
    }
  }

  private async followStatus(connection: NatsConnection): Promise<void> {
    const { log, onRefused } = this.options;
    for await (const status of connection.status()) {
      if (status.type === Events.Disconnect) {
        this.isUp = false;
        log.warn('Lost the broker; reconnecting');
      } else if (status.type === Events.Reconnect) {
        this.isUp = true;
        log.info('Reconnected to the broker');
      } else if (status.type === Events.Error) {
        log.warn({ ...status.permissionContext }, `The broker objects: ${status.data}`);
        if (status.data === ErrorCode.AuthorizationViolation)
          onRefused?.(new EdgesplitError(this.dialler.explain(NatsError.errorForCode(status.data))));
      }
    }
  }

  private listen(listener: Listener): void {
    if (this.connection.isClosed()) return;
    listener.subscription = this.connection.subscribe(listener.subject, {
      callback: (error, message) => {
        try {
          if (!error) listener.handle(message);
        } catch (failure) {
          // An exception here would end the client's read loop, and with it every subscription.
          this.options.log.error({ err: failure, subject: message.subject }, 'A message could not be handled');
        }
      },
    });
  }

  /** The subscription outlives reconnections. Returns the function that ends it. */
  subscribe(subject: string, handle: (message: Msg) => void): () => void {
    const listener: Listener = { subject, handle };
    this.listeners.add(listener);
    this.listen(listener);
    return () => {
      this.listeners.delete(listener);
      listener.subscription?.unsubscribe();
    };
  }

  publish(subject: string, data: Uint8Array): void {
    this.connection.publish(subject, data);
  }

  flush(): Promise<void> {
    return this.connection.flush();
  }

  async request<Schema extends z.ZodType>(
    subject: string,
    body: unknown,
    schema: Schema,
    timeoutS: number,
  ): Promise<z.output<Schema>> {
    if (!this.connected) throw new EdgesplitError('The broker is out of reach.');
    const reply = await this.connection.request(subject, encodeMessage(body), { timeout: timeoutS * 1000 });
    return decodeMessage(reply.data, schema, 'reply');
  }

  async close(): Promise<void> {
    this.closing.abort();
    await this.connection.close();
  }
}
