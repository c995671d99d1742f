// The caller's end of one call. It drives all recovery, so that a busy callee needs no timer for each call.
import { nowS, unlessAborted } from '../async/time.js';
import { messageOf } from '../base/errors.js';
import { clamp } from '../base/statistics.js';
import { type Chunk, ChunkCollector, type WholeMessage } from './chunks.js';
import { decodeMessage } from './encoding.js';
import {
  brokerLost,
  type LinkCall,
  LinkError,
  type LinkProgress,
  linkAnswerSchema,
  linkErrorSchema,
  linkProgressSchema,
  lostPassOf,
  nameOf,
  type Packet,
  post,
  type Route,
} from './link-protocol.js';
import { MessageSender } from './message-sender.js';
import type { SendWindow } from './send-window.js';

const DEFAULT_TIMEOUT_S = 30;
/** A peer is not blamed for the time in which the caller's own way to the broker is down. This bounds that time. */
const OWN_OUTAGE_S = 30;
const TICK_S = 0.1;
const PROBE_EVERY_S = { least: 0.75, most: 4 };
const RATE_CHANGE_TOLD = 0.02;

/** Bits a second. Null is as fast as the network goes. A function is read again and again during the transfer. */
export type Rate = number | null | (() => number | null);

export interface CallOptions {
  /** The longest time without progress. A callee that says it is still working makes progress. */
  timeoutS?: number;
  /** Added to `timeoutS` for a peer of the first release, which cannot say that it is working. */
  expectedS?: number;
  signal?: AbortSignal;
  uplinkBitsPerS?: Rate;
  downlinkBitsPerS?: Rate;
  /** The bytes of the call that have arrived, and those of the answer. */
  onProgress?(sentBytes: number, receivedBytes: number): void;
}

export interface Answer extends Packet {
  /** Includes one round trip. */
  uplinkS: number;
  heldS: number;
  downlinkS: number;
  /** The least time from one of the call's chunks to its acknowledgement. */
  roundTripS: number | null;
  /** It went on after a break, so its times say nothing about the link's rates. */
  wasInterrupted: boolean;
}

/** What is known of a peer from earlier calls. */
export interface Peer {
  id: string;
  window: SendWindow;
  /** False for the first release. */
  acknowledges?: boolean;
}

const bitsPerSOf = (rate: Rate | undefined): number | null => (typeof rate === 'function' ? rate() : (rate ?? null));

export class OutgoingCall {
  private readonly sender: MessageSender;
  private readonly timeoutS: number;
  private readonly startedAtS = nowS();
  private receivedAtS: number | undefined;
  private collector: ChunkCollector | undefined;
  private peerHeldBytes = 0;
  private toldBitsPerS: number | null;
  private wasInterrupted = false;
  /** Since the last progress: in all, and while the broker was known to be in reach. */
  private stalled = { totalS: 0, blamedS: 0 };
  private tickedAtS = this.startedAtS;
  private probedAtS = this.startedAtS;
  private isAskingBroker = false;
  private end: { resolve(message: WholeMessage): void; reject(error: unknown): void } | undefined;

  constructor(
    readonly peer: Peer,
    private readonly route: Route,
    method: string,
    { header, body }: Packet,
    private readonly options: CallOptions,
    private readonly moved: () => void,
  ) {
    this.timeoutS = options.timeoutS ?? DEFAULT_TIMEOUT_S;
    this.toldBitsPerS = bitsPerSOf(options.downlinkBitsPerS);
    const answerBitsPerS = this.toldBitsPerS === null ? null : Math.max(1, this.toldBitsPerS);
    const json: LinkCall = { method, header, answerBitsPerS, progress: 'on' };
    this.sender = new MessageSender(
      { header: json, body },
      {
        route,
        kind: 'call',
        window: peer.window,
        bitsPerS: () => bitsPerSOf(options.uplinkBitsPerS),
        peerAcknowledges: () => peer.acknowledges,
        advanced: () => this.advance(),
      },
    );
  }

  async run(signal: AbortSignal): Promise<Answer> {
    const sending = new AbortController();
    const timer = setInterval(() => this.tick(), Math.min(TICK_S, this.timeoutS / 2) * 1000);
    try {
      signal.throwIfAborted();
      const whole = new Promise<WholeMessage>((resolve, reject) => {
        this.end = { resolve, reject };
        this.sender.run(sending.signal).catch(reject);
      });
      if (this.peer.acknowledges === undefined && this.sender.totalBytes > this.peer.window.bytes) this.sayHello();
      return this.answerOf(await unlessAborted(whole, signal));
    } finally {
      clearInterval(timer);
      sending.abort(null);
      this.tell({ isOver: true });
    }
  }

  /** Call when more is known of the peer. */
  wake(): void {
    this.sender.wake();
  }

  receive(chunk: Chunk): void {
    try {
      if (chunk.kind === 'callee-progress') this.hear(decodeMessage(chunk.data, linkProgressSchema, 'The progress'));
      else if (chunk.kind === 'received') this.acknowledge(this.sender.totalBytes);
      else if (chunk.kind === 'answer') this.collect(chunk);
      else {
        const { code, message } = decodeMessage(chunk.data, linkErrorSchema, 'The error');
        this.end?.reject(new LinkError(code, message));
      }
    } catch (error) {
      this.end?.reject(new LinkError('lost', `From ${nameOf(this.peer.id)}: ${messageOf(error)}`));
    }
  }

  private get heldBytes(): number {
    return this.collector?.receivedBytes ?? 0;
  }

  private hear(progress: LinkProgress): void {
    if (progress.heldBytes < this.peerHeldBytes) throw new Error('It has lost the call, as after a restart.');
    this.acknowledge(progress.heldBytes, progress.lostPass);
    const isWorking = progress.heldBytes === this.sender.totalBytes && !progress.sent;
    if (isWorking) this.stalled = { totalS: 0, blamedS: 0 };
    const lostPass = lostPassOf(progress, this.heldBytes);
    if (lostPass !== undefined) this.tell({ lostPass });
    this.wasInterrupted ||= (lostPass ?? progress.lostPass) !== undefined;
  }

  private acknowledge(heldBytes: number, lostPass?: number): void {
    this.peerHeldBytes = heldBytes;
    if (heldBytes === this.sender.totalBytes) this.receivedAtS ??= nowS();
    this.sender.acknowledge(heldBytes, lostPass);
  }

  private collect(chunk: Chunk): void {
    // The next probe finds the gap.
    if (chunk.offset !== this.heldBytes && this.peer.acknowledges !== false) return;
    this.collector ??= new ChunkCollector(chunk);
    const whole = this.collector.add(chunk);
    this.advance();
    if (whole) this.end?.resolve(whole);
    else if (!chunk.isQuiet) this.tell({});
  }

  private advance(): void {
    this.stalled = { totalS: 0, blamedS: 0 };
    this.probedAtS = nowS();
    this.moved();
    this.options.onProgress?.(this.sender.acknowledgedBytes, this.heldBytes);
  }

  private tell(news: Omit<LinkProgress, 'heldBytes'>): void {
    if (this.peer.acknowledges) post(this.route, 'caller-progress', { heldBytes: this.heldBytes, ...news });
  }

  /** A call that every release can read, under a number that is not in use. The kind of its reply tells them apart. */
  private sayHello(): void {
    const hello: LinkCall = { method: 'ping', answerBitsPerS: null, progress: 'hello' };
    post({ ...this.route, call: (this.route.call + 2 ** 31) % 2 ** 32 }, 'call', hello);
  }

  private tick(): void {
    const { connected } = this.route.connection;
    // Time in which this process stood still is nobody's silence.
    const elapsedS = Math.min(nowS() - this.tickedAtS, 5 * TICK_S);
    this.tickedAtS = nowS();
    this.stalled.totalS += elapsedS;
    if (connected && !this.isAskingBroker) this.stalled.blamedS += elapsedS;
    this.wasInterrupted ||= !connected;

    const { id, window, acknowledges } = this.peer;
    const expectedS = acknowledges === false ? (this.options.expectedS ?? 0) : 0;
    const limitS = this.timeoutS + expectedS + 2 * (window.baseS ?? 0);
    if (this.stalled.blamedS > limitS) {
      // It may come back as another release.
      if (acknowledges) this.tell({ isOver: true });
      this.peer.acknowledges = undefined;
      this.end?.reject(new LinkError('timeout', `${nameOf(id)} did not answer within ${limitS.toFixed(1)} s.`));
    } else if (this.stalled.totalS > limitS + OWN_OUTAGE_S) this.end?.reject(brokerLost());
    else if (connected) {
      this.tellRate();
      // A thousand calls can be held at once, as in a round, so one that has long been held asks less often.
      const heldS = this.collector ? 0 : nowS() - (this.receivedAtS ?? nowS());
      const probeEveryS = clamp(
        Math.max(2 * window.latestRoundTripS, heldS / 2),
        PROBE_EVERY_S.least,
        PROBE_EVERY_S.most,
      );
      if (nowS() - this.probedAtS >= Math.min(probeEveryS, this.timeoutS / 3)) this.probe();
    }
  }

  private tellRate(): void {
    const bitsPerS = bitsPerSOf(this.options.downlinkBitsPerS);
    const ratio = (bitsPerS ?? Infinity) / (this.toldBitsPerS ?? Infinity);
    if (!(Math.abs(ratio - 1) > RATE_CHANGE_TOLD) || this.peerHeldBytes === 0) return;
    this.toldBitsPerS = bitsPerS;
    this.tell({ answerBitsPerS: bitsPerS });
  }

  private probe(): void {
    this.probedAtS = nowS();
    if (this.peer.acknowledges === undefined) this.sayHello();
    else this.tell({ sent: this.sender.sent, answerBitsPerS: this.toldBitsPerS });
    if (this.isAskingBroker) return;
    this.isAskingBroker = true;
    const answered = (): void => {
      this.isAskingBroker = false;
    };
    this.route.connection.flush().then(answered, () => {
      this.wasInterrupted = true;
      answered();
    });
  }

  private answerOf({ json, body }: WholeMessage): Answer {
    const totalS = nowS() - this.startedAtS;
    const answer = decodeMessage(json, linkAnswerSchema, `The answer from ${nameOf(this.peer.id)}`);
    const heldS = Math.min(answer.heldS, totalS);
    const uplinkS = Math.min((this.receivedAtS ?? Infinity) - this.startedAtS, totalS - heldS);
    return {
      header: answer.header,
      body,
      uplinkS,
      heldS,
      downlinkS: Math.max(0, totalS - uplinkS - heldS),
      roundTripS: this.sender.leastRoundTripS,
      wasInterrupted: this.wasInterrupted,
    };
  }
}
