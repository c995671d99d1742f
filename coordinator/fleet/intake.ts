// Where agents' messages come in. The sender is whoever the subject names, since that is what the broker vouches for.

import { nowS } from '../../shared/async/time.js';
import { InputError, messageOf } from '../../shared/base/errors.js';
import { LIMITS } from '../../shared/base/limits.js';
import type { Logger } from '../../shared/base/log.js';
import { idSchema } from '../../shared/planning/quantities.js';
import { type StepBatch, type StepReceipt, stepBatchSchema } from '../../shared/protocol/measurement.js';
import {
  deviceReportSchema,
  type Report,
  type ReportReply,
  serverReportSchema,
} from '../../shared/protocol/messages.js';
import { DropCounter } from '../../shared/transport/drop-counter.js';
import { type Broker, decodeMessage, encodeMessage, type Msg } from '../../shared/transport/nats.js';
import { ANY, lastIdIn } from '../../shared/transport/subjects.js';
import { Backlog } from './backlog.js';
import { RateLimit } from './rate-limit.js';

/** An agent's facts may be wrong for a moment only. */
const MALFORMED_RETRY_S = 30;
const MESSAGE_OVERHEAD_BYTES = 256;

export interface IntakeHandlers {
  isListening(): boolean;
  report(id: string, report: Report): ReportReply;
  /** There was no time to read this agent's message. It is alive all the same. */
  unread(id: string): void;
  /** Resolves to the highest stored sequence, or to undefined when the device should try again. */
  steps(id: string, batch: StepBatch): Promise<number | undefined>;
}

export class Intake {
  readonly malformed: DropCounter;
  readonly overLimit: DropCounter;
  private isClosed = false;
  private readonly rate = new RateLimit();
  private readonly backlog = new Backlog();
  private readonly unsubscribers: (() => void)[];

  constructor(
    private readonly broker: Broker,
    private readonly handlers: IntakeHandlers,
    private readonly log: Logger,
  ) {
    this.malformed = new DropCounter(log, 'a malformed message');
    this.overLimit = new DropCounter(log, 'a message over a limit');
    const { subjects } = broker;
    this.unsubscribers = [
      this.listen(subjects.report('device', ANY), (id, message) => this.takeReport(id, message, deviceReportSchema)),
      this.listen(subjects.report('server', ANY), (id, message) => this.takeReport(id, message, serverReportSchema)),
      this.listen(subjects.steps(ANY), (id, message) => this.takeSteps(id, message)),
    ];
  }

  close(): void {
    this.isClosed = true;
    for (const unsubscribe of this.unsubscribers) unsubscribe();
  }

  private listen(subject: string, take: (id: string, message: Msg) => void): () => void {
    return this.broker.subscribe(subject, (message) => {
      if (!this.rate.allows(message.subject, nowS()))
        return this.overLimit.add(`More than ${LIMITS.messagesPerAgentPerS} messages a second.`, message.subject);
      if (message.data.length > LIMITS.messageBytes)
        return this.overLimit.add(`More than ${LIMITS.messageBytes} bytes.`, message.subject);
      this.backlog.add({
        bytes: message.data.length + MESSAGE_OVERHEAD_BYTES,
        work: () => this.handle(message, take),
        shed: () => this.shed(message),
      });
    });
  }

  private shed({ subject }: Msg): void {
    this.overLimit.add('The coordinator is too far behind.', subject);
    const id = lastIdIn(subject);
    if (id !== undefined) this.handlers.unread(id);
  }

  private handle(message: Msg, take: (id: string, message: Msg) => void): void {
    try {
      if (!this.isClosed && this.handlers.isListening()) take(this.senderOf(message), message);
    } catch (error) {
      if (error instanceof InputError) this.malformed.add(error, message.subject);
      else this.log.error({ err: error, subject: message.subject }, 'A message could not be handled');
    }
  }

  private senderOf({ subject, reply }: Msg): string {
    const id = idSchema.safeParse(lastIdIn(subject)).data;
    if (id === undefined) throw new InputError('The subject does not end in an id.');
    // NATS checks no reply subject, so an agent could otherwise make the coordinator publish anywhere in its name.
    if (!reply?.startsWith(`${this.broker.subjects.inbox(id)}.`))
      throw new InputError(`The reply subject must start with ${this.broker.subjects.inbox(id)}.`);
    return id;
  }

  private takeReport(id: string, message: Msg, schema: typeof deviceReportSchema | typeof serverReportSchema): void {
    let report: Report;
    try {
      report = decodeMessage(message.data, schema, 'The report');
    } catch (error) {
      const refusal: ReportReply = {
        version: 1,
        status: 'refused',
        reason: messageOf(error).slice(0, 2000),
        retryForS: MALFORMED_RETRY_S,
      };
      message.respond(encodeMessage(refusal));
      // An empty report is how `edgesplit probe` asks whether a coordinator is there.
      if (message.data.length === 0) return;
      throw error;
    }
    message.respond(encodeMessage(this.handlers.report(id, report)));
  }

  private takeSteps(id: string, message: Msg): void {
    const answer = (sequence = 0): void => {
      const receipt: StepReceipt = { version: 1, sequence };
      if (!this.broker.connection.isClosed()) message.respond(encodeMessage(receipt));
    };
    this.handlers
      .steps(id, decodeMessage(message.data, stepBatchSchema, 'The batch of steps'))
      .catch(
        (error) =>
          void this.log.warn(
            { device: id },
            `Steps could not be stored, so the device keeps them: ${messageOf(error)}`,
          ),
      )
      .then(answer)
      .catch(() => undefined);
  }
}
