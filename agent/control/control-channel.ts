// The agent's side of the control channel: reports out; leases and assignments in.

import { nowS, pause, unlessAborted, withSignal } from '../../shared/async/time.js';
import { Wakeup } from '../../shared/async/wakeup.js';
import { codeOf, EdgesplitError, InputError, messageOf } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import type { Role } from '../../shared/planning/quantities.js';
import {
  type Assignment,
  assignmentSchema,
  type Report,
  type ReportReply,
  reportReplySchema,
} from '../../shared/protocol/messages.js';
import type { Connection } from '../../shared/transport/connection.js';
import type { DropCounter } from '../../shared/transport/drop-counter.js';
import { decodeMessage } from '../../shared/transport/encoding.js';

/** Keeps a burst of changes well under the coordinator's rate limit. */
const SHORTEST_GAP_S = 0.1;
const REPLY_S = { awaited: 2, longest: 15 };
const LEAVE_TIMEOUT_S = 2;

export type ChannelState = Pick<Report, 'epoch' | 'store' | 'intervalS'>;
export type ComposeReport = (held: ChannelState) => Report;

export interface ControlChannelOptions {
  id: string;
  role: Role;
  intervalS: number;
  malformed: DropCounter;
  log: Logger;
  accepted?(report: Report): void;
}

export class ControlChannel {
  assignment: Assignment | undefined;
  /** On the monotonic clock. */
  leaseEndsAtS = 0;
  /** Set while the coordinator accepts this instance. A refused twin must not act on the real one's messages. */
  store: string | undefined;
  private term = 0;
  private refusedSinceS: number | undefined;
  private complaint = '';
  private answeredAtS = 0;
  private readonly wakeup = new Wakeup();
  private readonly subject: string;

  constructor(
    private readonly connection: Connection,
    private readonly options: ControlChannelOptions,
  ) {
    this.subject = connection.subjects.report(options.role, options.id);
  }

  reportSoon(): void {
    this.wakeup.ring();
  }

  /**
   * Reports until the signal aborts, and calls `changed` when the assignment or the lease does. Throws when the
   * coordinator refuses this agent for good.
   */
  async run(compose: ComposeReport, changed: () => void, signal: AbortSignal): Promise<void> {
    this.followAssignments(changed);
    signal.addEventListener('abort', () => this.wakeup.ring());
    const refused = new AbortController();
    while (!signal.aborted) {
      const sentAtS = nowS();
      const handled = this.report(compose, signal)
        .then((reply) => {
          if (signal.aborted) return;
          if (reply?.status === 'refused') this.handleRefusal(reply, changed);
          else if (reply) this.handleAcceptance(reply, sentAtS, changed);
        })
        .catch((error) => refused.abort(error));
      // A reply that is slower than this still counts when it comes.
      const overdue = { seconds: Math.max(REPLY_S.awaited, this.options.intervalS), error: () => new Error('overdue') };
      await withSignal([signal], (waiting) => unlessAborted(handled, waiting), overdue).catch(() => undefined);
      refused.signal.throwIfAborted();
      await this.wakeup.wait(sentAtS + this.options.intervalS - nowS());
      await pause(sentAtS + SHORTEST_GAP_S - nowS(), signal);
    }
  }

  /** Saves the coordinator the wait for missed reports. */
  async leave(compose: ComposeReport): Promise<void> {
    if (this.store === undefined) return;
    await this.connection
      .request(this.subject, { ...compose(this.state()), leaving: true }, reportReplySchema, LEAVE_TIMEOUT_S)
      .catch(() => undefined);
  }

  private followAssignments(changed: () => void): void {
    const { connection, options } = this;
    connection.subscribe(connection.subjects.assignment(options.id), ({ data, subject }) => {
      try {
        // A deleted key is republished with no body.
        if (data.length > 0 && this.adopt(decodeMessage(data, assignmentSchema, 'The assignment'))) changed();
      } catch (error) {
        options.malformed.add(error, subject);
      }
    });
  }

  private state(): ChannelState {
    return { epoch: this.assignment?.epoch ?? 0, store: this.assignment?.store, intervalS: this.options.intervalS };
  }

  private async report(compose: ComposeReport, signal: AbortSignal): Promise<ReportReply | undefined> {
    const sentAtS = nowS();
    try {
      const report = compose(this.state());
      const reply = await this.connection.request(this.subject, report, reportReplySchema, REPLY_S.longest);
      if (reply.status === 'accepted') this.options.accepted?.(report);
      this.answeredAtS = nowS();
      return reply;
    } catch (error) {
      if (error instanceof InputError) this.options.malformed.add(error, this.subject);
      else if (signal.aborted || this.answeredAtS > sentAtS) return undefined;
      else if (codeOf(error) === '503')
        this.complain(
          `No coordinator answers for site "${this.connection.site}". Start one on this broker, or check --site. Still trying.`,
        );
      else this.complain(`A report went unanswered (${messageOf(error)}). Still trying.`);
      return undefined;
    }
  }

  private complain(complaint: string): void {
    if (complaint !== this.complaint) this.options.log.warn(complaint);
    this.complaint = complaint;
  }

  private handleRefusal({ reason, retryForS }: Extract<ReportReply, { status: 'refused' }>, changed: () => void): void {
    this.store = undefined;
    this.leaseEndsAtS = 0;
    changed();
    this.refusedSinceS ??= nowS();
    if (nowS() - this.refusedSinceS >= retryForS)
      throw new EdgesplitError(`The coordinator refused this agent. ${reason}`);
    this.complain(`The coordinator refuses this agent. ${reason} Trying for ${Math.ceil(retryForS)} s.`);
  }

  private handleAcceptance(
    reply: Extract<ReportReply, { status: 'accepted' }>,
    sentAtS: number,
    changed: () => void,
  ): void {
    // Terms do go back when a site is restored from a backup. Once the lease is out, any coordinator is better than none.
    if (reply.store === this.store && reply.term < this.term && nowS() < this.leaseEndsAtS) return;
    if (this.store === undefined || this.complaint)
      this.options.log.info(`Joined site "${this.connection.site}" as ${this.options.role}`);
    if (reply.store !== this.assignment?.store) this.assignment = undefined;
    this.store = reply.store;
    this.term = reply.term;
    this.leaseEndsAtS = sentAtS + reply.leaseS;
    this.refusedSinceS = undefined;
    this.complaint = '';
    if (reply.assignment) this.adopt(reply.assignment);
    changed();
  }

  /** False for an assignment that is old, or another site's. */
  private adopt(assignment: Assignment): boolean {
    if (assignment.store !== this.store || assignment.epoch <= (this.assignment?.epoch ?? 0)) return false;
    this.assignment = assignment;
    return true;
  }
}
