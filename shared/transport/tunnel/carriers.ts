// The two ways in which a page can move bytes through the coordinator's port.
import { z } from 'zod';
import { TUNNEL_HEADER, TUNNEL_LIMITS, TUNNEL_PATH } from './protocol.js';

export type CarrierName = 'websocket' | 'fetch';

export interface CarrierEvents {
  received(bytes: Uint8Array): void;
  /** It could not be opened, or has ended. May be called more than once. */
  ended(cause: string): void;
}

export interface Carrier {
  /** Only after something was received. */
  send(bytes: Uint8Array): void;
  /** What was sent gets a moment to leave. */
  close(): void;
}

const LAST_WRITE_MS = 1000;
const refusalSchema = z.object({ error: z.string() });

function openWebSocket(origin: string, events: CarrierEvents): Carrier {
  const socket = new WebSocket(origin.replace(/^http/, 'ws') + TUNNEL_PATH);
  socket.binaryType = 'arraybuffer';
  socket.onmessage = ({ data }) => events.received(new Uint8Array(data));
  socket.onerror = () => events.ended('the WebSocket failed');
  socket.onclose = ({ reason }) => events.ended(reason || 'the WebSocket closed');
  return {
    send(bytes) {
      const { webSocketMessageBytes } = TUNNEL_LIMITS;
      for (let at = 0; at < bytes.length && socket.readyState === socket.OPEN; at += webSocketMessageBytes)
        socket.send(bytes.slice(at, at + webSocketMessageBytes));
    },
    close: () => socket.close(),
  };
}

async function refusalOf(response: Response): Promise<Error> {
  const answer = refusalSchema.safeParse(await response.json().catch(() => undefined));
  return new Error(answer.data?.error ?? `status ${response.status}`);
}

class FetchCarrier implements Carrier {
  private readonly aborting = new AbortController();
  private readonly unsent: Uint8Array[] = [];
  private sentBytes = 0;
  /** Those that are not answered yet. */
  private posts = 0;
  private postedAtMs = 0;
  /** The shortest so far. */
  private roundTripMs: number | undefined;
  private timer: ReturnType<typeof setTimeout> | undefined;
  private isClosing = false;
  private name = '';

  constructor(
    private readonly url: string,
    private readonly events: CarrierEvents,
  ) {
    this.download().then(
      () => events.ended('the tunnel closed'),
      (error) => events.ended(error.message),
    );
  }

  send(bytes: Uint8Array): void {
    if (bytes.length === 0) return;
    this.unsent.push(bytes);
    // What is sent in one turn goes in one request.
    if (this.unsent.length === 1) queueMicrotask(() => this.postWhenDue());
  }

  close(): void {
    this.isClosing = true;
    setTimeout(() => this.aborting.abort(), LAST_WRITE_MS);
    this.postWhenDue();
  }

  private async download(): Promise<void> {
    const response = await fetch(this.url, { method: 'POST', signal: this.aborting.signal });
    this.name = response.headers.get(TUNNEL_HEADER) ?? '';
    if (!response.body || !this.name) throw await refusalOf(response);
    const reader = response.body.getReader();
    for (let read = await reader.read(); !read.done; read = await reader.read()) this.events.received(read.value);
  }

  /**
   * Requests overlap, evenly spread over a round trip. An acknowledgement that waited a whole round trip for the request
   * before it would look like congestion to its sender, whose window would shrink to nothing.
   */
  private postWhenDue(): void {
    clearTimeout(this.timer);
    if (this.isClosing && this.posts === 0 && this.unsent.length === 0) this.aborting.abort();
    if (this.aborting.signal.aborted || this.unsent.length === 0 || this.posts === TUNNEL_LIMITS.postsAtOnce) return;
    const dueInMs = this.postedAtMs + (this.roundTripMs ?? 0) / TUNNEL_LIMITS.postsAtOnce - performance.now();
    if (this.posts === 0 || dueInMs < 1) this.post().catch((error) => this.events.ended(error.message));
    else this.timer = setTimeout(() => this.postWhenDue(), dueInMs);
  }

  private async post(): Promise<void> {
    const body = this.takeUnsent();
    const url = `${this.url}/${this.name}?offset=${this.sentBytes}`;
    const startedAtMs = performance.now();
    this.sentBytes += body.length;
    this.postedAtMs = startedAtMs;
    this.posts++;
    const send = (): Promise<Response> => fetch(url, { method: 'POST', body, signal: this.aborting.signal });
    // A kept connection may close just as it is reused. The offset makes a repeat harmless.
    const sending = send().catch(send);
    this.postWhenDue();
    const response = await sending;
    if (!response.ok) throw await refusalOf(response);
    this.posts--;
    this.roundTripMs = Math.min(this.roundTripMs ?? Infinity, performance.now() - startedAtMs);
    this.postWhenDue();
  }

  private takeUnsent(): Uint8Array<ArrayBuffer> {
    const unsentBytes = this.unsent.reduce((total, { length }) => total + length, 0);
    const body = new Uint8Array(Math.min(unsentBytes, TUNNEL_LIMITS.postBytes));
    for (let at = 0; at < body.length; ) {
      const part = this.unsent[0].subarray(0, body.length - at);
      body.set(part, at);
      at += part.length;
      if (part.length < this.unsent[0].length) this.unsent[0] = this.unsent[0].subarray(part.length);
      else this.unsent.shift();
    }
    return body;
  }
}

export const CARRIERS: Record<CarrierName, (origin: string, events: CarrierEvents) => Carrier> = {
  websocket: openWebSocket,
  fetch: (origin, events) => new FetchCarrier(origin + TUNNEL_PATH, events),
};
