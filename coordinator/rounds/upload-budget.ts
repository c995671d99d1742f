import { withSignal } from '../../shared/async/time.js';

const BUDGET_BYTES = 16 * 2 ** 20;
/** After this long a sender's room goes to the next, so that one that is slow or dead holds nobody up. */
const HELD_AT_MOST_S = 5;

interface Request {
  key: string;
  bytes: number;
  grant(): void;
}

/** Lets in only as many updates at a time as fit a budget, first come first served. One always fits. */
export class UploadBudget {
  private readonly waiting = new Set<Request>();
  private readonly granted = new Map<string, { bytes: number; expiry: NodeJS.Timeout }>();
  private grantedBytes = 0;

  reserve(key: string, bytes: number, signal: AbortSignal): Promise<void> {
    return withSignal([signal], (own) => {
      own.throwIfAborted();
      return new Promise<void>((grant, reject) => {
        const request = { key, bytes, grant };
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
    this.forget(key);
    for (const request of this.waiting) {
      if (this.grantedBytes > 0 && this.grantedBytes + request.bytes > BUDGET_BYTES) return;
      this.waiting.delete(request);
      this.forget(request.key);
      const expiry = setTimeout(() => this.release(request.key), HELD_AT_MOST_S * 1000).unref();
      this.granted.set(request.key, { bytes: request.bytes, expiry });
      this.grantedBytes += request.bytes;
      request.grant();
    }
  }

  private forget(key: string): void {
    const held = this.granted.get(key);
    clearTimeout(held?.expiry);
    this.granted.delete(key);
    this.grantedBytes -= held?.bytes ?? 0;
  }
}
