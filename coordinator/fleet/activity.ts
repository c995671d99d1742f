import { RECENT_STEPS } from '../../shared/api/agent-state.js';
import type { StoredStep } from '../../shared/protocol/measurement.js';
import type { Report } from '../../shared/protocol/messages.js';

/** When an agent last showed that its work goes on, and how its last steps ended. Times are monotonic. */
export class Activity {
  recentFailures: (string | null)[] = [];
  private hasTask = false;

  constructor(public atS: number) {}

  noteTask(hasTask: boolean, nowS: number): void {
    if (hasTask && !this.hasTask) this.atS = nowS;
    this.hasTask = hasTask;
  }

  /** Reports count as well as stored steps, so that a store that is down does not look like a hung fleet. */
  noteReport(before: Report, report: Report, nowS: number): void {
    const isAnew = before.instance !== report.instance || before.job?.job !== report.job?.job;
    if (isAnew) this.recentFailures = [];
    const hasServed = report.role === 'server' && report.served.length > 0;
    const hasStepped = before.job?.step !== report.job?.step || before.job?.busyWith !== report.job?.busyWith;
    if (isAnew || hasServed || hasStepped) this.atS = nowS;
  }

  noteStep({ failure }: Pick<StoredStep, 'failure'>, nowS: number): void {
    if (failure === null) this.atS = nowS;
    if (this.recentFailures.push(failure) > RECENT_STEPS) this.recentFailures.shift();
  }
}
