// Decides when to plan: at once for an operator, after a short pause for joins and leaves, and now and then for drift.

import { nowS } from '../../shared/async/time.js';
import { Wakeup } from '../../shared/async/wakeup.js';
import { EdgesplitError, messageOf } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import { MethodError } from '../planner/own/method-error.js';

const DEBOUNCE_S = 0.2;
const RETRY_S = 1;
/** A user's own method that keeps failing is tried ever less often, down to this. */
const LONGEST_RETRY_S = 15;
const DRIFT_CHECK_S = 1;
/** Looking for drift, and planning for it, may each take at most this part of the time. */
const DUTY = { check: 0.05, driftPlan: 0.1 };

export interface LoopParts {
  canPlan(): boolean;
  /** After drift alone, the plan in force may be left as it is. The signal aborts when the settings have changed again. */
  replan(cause: string, isForDrift: boolean, signal: AbortSignal): Promise<void>;
  drift(): Promise<string | undefined>;
  log: Logger;
}

export class ControlLoop {
  private causes = new Set<string>();
  private isForDrift = false;
  private dueAtS = Infinity;
  private driftCheckAtS = 0;
  private retryS = RETRY_S;
  private superseded = new AbortController();
  private waiters: { resolve(): void; reject(error: unknown): void }[] = [];
  private readonly wakeup = new Wakeup();

  constructor(private readonly parts: LoopParts) {}

  /** Later requests do not push the time back, so a stream of joins cannot starve the plan. */
  request(cause: string, delayS = DEBOUNCE_S): void {
    this.causes.add(cause);
    this.isForDrift = false;
    this.dueAtS = Math.min(this.dueAtS, nowS() + delayS);
    this.wakeup.ring();
  }

  /** Resolves when a plan that started after this call has been published. */
  planNow(cause: string): Promise<void> {
    this.causes = new Set([cause, ...this.causes]);
    this.superseded.abort();
    this.retryS = RETRY_S;
    this.request(cause, 0);
    return new Promise((resolve, reject) => this.waiters.push({ resolve, reject }));
  }

  async run(signal: AbortSignal): Promise<void> {
    signal.addEventListener('abort', () => this.wakeup.ring());
    while (!signal.aborted) {
      if (!this.parts.canPlan()) await this.wakeup.wait(DEBOUNCE_S);
      else if (nowS() >= this.dueAtS) await this.plan();
      else if (nowS() >= this.driftCheckAtS) await this.checkDrift();
      else await this.wakeup.wait(Math.min(this.dueAtS, this.driftCheckAtS) - nowS());
    }
    for (const { reject } of this.waiters)
      reject(new EdgesplitError('The change is stored, but this coordinator stopped before planning for it.'));
  }

  private async checkDrift(): Promise<void> {
    const startedAtS = nowS();
    const drift = await this.parts.drift();
    this.driftCheckAtS = nowS() + Math.max(DRIFT_CHECK_S, (nowS() - startedAtS) / DUTY.check);
    if (!drift) return;
    const isOnlyCause = this.causes.size === 0;
    this.request(drift, 0);
    this.isForDrift = isOnlyCause;
  }

  private async plan(): Promise<void> {
    const [first, ...others] = this.causes;
    const cause = others.length > 0 ? `${first}, and ${others.length} more` : first;
    const { waiters } = this;
    this.causes = new Set();
    this.waiters = [];
    this.dueAtS = Infinity;
    this.superseded = new AbortController();
    const { signal } = this.superseded;
    const startedAtS = nowS();
    try {
      await this.parts.replan(cause, this.isForDrift, signal);
      this.retryS = RETRY_S;
      for (const { resolve } of waiters) resolve();
    } catch (error) {
      if (signal.aborted && error === signal.reason) {
        this.waiters.unshift(...waiters);
        return;
      }
      if (this.parts.canPlan()) this.parts.log.error(`No plan could be published; trying again. ${messageOf(error)}`);
      for (const { reject } of waiters)
        reject(new EdgesplitError(`The change is stored, but no plan could be published yet: ${messageOf(error)}`));
      this.request(first, this.retryS);
      if (error instanceof MethodError) this.retryS = Math.min(2 * this.retryS, LONGEST_RETRY_S);
    }
    this.driftCheckAtS = nowS() + Math.max(DRIFT_CHECK_S, this.retryS, (nowS() - startedAtS) / DUTY.driftPlan);
  }
}
