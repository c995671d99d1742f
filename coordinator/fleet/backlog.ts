import { nowS, sleep } from '../../shared/async/time.js';
import { TimeSlice } from '../../shared/async/time-slice.js';

/** Messages that arrive within this time are handled together, so that their replies leave in one write. */
const GATHER_S = 0.01;
const MOST_BYTES = 64 * 2 ** 20;
/** Senders repeat what goes unanswered. Working on for those that have given up would keep an overload going. */
const LONGEST_WAIT_S = 3;

export interface Queued {
  bytes: number;
  /** Neither may throw. */
  work(): void;
  shed(): void;
}

/** Work that waits its turn. A burst from thousands of agents is spread out, and never holds the event loop. */
export class Backlog {
  private waiting: { item: Queued; sinceS: number }[] = [];
  private bytes = 0;
  private isDraining = false;

  constructor(private readonly longestWaitS = LONGEST_WAIT_S) {}

  add(item: Queued): void {
    if (this.bytes + item.bytes > MOST_BYTES) {
      item.shed();
      return;
    }
    this.bytes += item.bytes;
    this.waiting.push({ item, sinceS: nowS() });
    if (!this.isDraining) void this.drain();
  }

  private async drain(): Promise<void> {
    this.isDraining = true;
    while (this.waiting.length > 0) {
      await sleep(GATHER_S);
      const slice = new TimeSlice();
      for (const { item, sinceS } of this.waiting.splice(0)) {
        if (slice.isOver) await slice.next();
        this.bytes -= item.bytes;
        if (nowS() - sinceS > this.longestWaitS) item.shed();
        else item.work();
      }
    }
    this.isDraining = false;
  }
}
