// The upward half of a tunnel over `fetch`: request bodies, which may overlap, repeat and overtake, as one stream.
import { EventEmitter, once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { TUNNEL_LIMITS } from '../../../shared/transport/tunnel/protocol.js';
import { HttpError } from '../http-io.js';

const { postBytes, postsAtOnce } = TUNNEL_LIMITS;
/** A request that the client has given up and repeated may still be here. */
const MOST_REQUESTS = 2 * postsAtOnce;

export const tunnelClosed = (): HttpError => new HttpError(404, 'That tunnel has closed. Open another.');

export class Uploads {
  private receivedBytes = 0;
  private requests = 0;
  private readonly progress = new EventEmitter<{ changed: [] }>();

  constructor(private readonly broker: Socket) {
    broker.once('close', () => this.progress.emit('changed'));
  }

  /** Resolves only once the broker has taken the bytes, which holds a fast sender back. */
  async passOn(request: IncomingMessage, offset: number): Promise<void> {
    if (!(Number(request.headers['content-length']) <= postBytes))
      throw new HttpError(413, `Send at most ${postBytes} bytes at once, and state their length.`);
    if (!Number.isInteger(offset) || offset < 0 || offset > this.receivedBytes + postsAtOnce * postBytes)
      throw new HttpError(409, `The tunnel has received ${this.receivedBytes} bytes. Go on from that offset.`);
    if (this.requests === MOST_REQUESTS)
      throw new HttpError(429, `Send at most ${postsAtOnce} requests into a tunnel at once.`);
    this.requests++;
    try {
      while (offset > this.receivedBytes && !this.broker.destroyed) await once(this.progress, 'changed');
      await this.copy(request, offset);
    } finally {
      this.requests--;
    }
  }

  private async copy(request: IncomingMessage, offset: number): Promise<void> {
    let position = offset;
    for await (const chunk of request.iterator({ destroyOnReturn: false })) {
      if (this.broker.destroyed) throw tunnelClosed();
      const fresh = chunk.subarray(this.receivedBytes - position);
      position += chunk.length;
      this.receivedBytes += fresh.length;
      const writing = new Promise((resolve) => this.broker.write(fresh, resolve));
      this.progress.emit('changed');
      if (await writing) throw tunnelClosed();
    }
  }
}
