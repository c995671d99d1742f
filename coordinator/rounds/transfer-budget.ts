import { withSignal } from '../../shared/async/time.js';

/** Slow transfers may together take this many budgets. Without a bound, an overloaded coordinator would let in all. */
const MOST_BUDGETS = 4;
/** By then the peer is taken for dead. */
const FORGOTTEN_AFTER_S = 60;

interface Request {
  key: string;
  size: number;
  grant(): void;
}

interface Grant {
  size: number;
  isSlow: boolean;
  timer: NodeJS.Timeout;
}

const sizeOf = (grants: Grant[]): number => grants.reduce((total, { size }) => total + size, 0);

/** Lets in only as many transfers at a time as fit a budget, first come first served. One always fits. */
export class TransferBudget {
  private readonly waiting = new Set<Request>();
  private readonly granted = new Map<string, Grant>();

  /** After `slowAfterS` a transfer's room goes to the next, so that a peer that is slow or dead holds nobody up. */
  constructor(private readonly limits: { size: number; slowAfterS: number }) {}

  reserve(key: string, size: number, signal: AbortSignal): Promise<void> {
    return withSignal([signal], (own) => {
      own.throwIfAborted();
      return new Promise<void>((grant, reject) => {
        const request = { key, size, grant };
        own.addEventListener('abort', () => {
          this.waiting.delete(request);
          reject(own.reason);
        });
        this.waiting.add(request);
        this.release(key);
      });
    });
  }

  release(key: string): void {
    clearTimeout(this.granted.get(key)?.timer);
    this.granted.delete(key);
    this.admit();
  }

  private fits(size: number): boolean {
    const budget = Math.max(this.limits.size, size);
    const all = [...this.granted.values()];
    return sizeOf(all.filter(({ isSlow }) => !isSlow)) + size <= budget && sizeOf(all) + size <= MOST_BUDGETS * budget;
  }

  private admit(): void {
    for (const request of this.waiting) {
      const { key, size } = request;
      if (!this.fits(size)) return;
      this.waiting.delete(request);
      clearTimeout(this.granted.get(key)?.timer);
      const makeWay = (): void => {
        grant.isSlow = true;
        grant.timer = setTimeout(() => this.release(key), FORGOTTEN_AFTER_S * 1000).unref();
        this.admit();
      };
      const grant: Grant = { size, isSlow: false, timer: setTimeout(makeWay, this.limits.slowAfterS * 1000).unref() };
      this.granted.set(key, grant);
      request.grant();
    }
  }
}
