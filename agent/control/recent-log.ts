import { nowS } from '../../shared/async/time.js';
import { messageOf } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import { LOG_LIMITS, type ReportedLine } from '../../shared/protocol/log-lines.js';

type Level = ReportedLine['level'];

/** Of a line's fields only the cause is taken, since others may hold what must not leave the machine. */
function textOf([first, second]: unknown[]): string {
  if (typeof first !== 'object' || first === null) return String(first);
  const cause: unknown = first instanceof Error ? first : (Reflect.get(first, 'err') ?? Reflect.get(first, 'cause'));
  const [said, why] = [String(second ?? ''), cause === undefined ? '' : messageOf(cause)];
  return said.includes(why) ? said : [said, why].filter(Boolean).join(': ');
}

/** The newest warnings and errors that the coordinator has not had yet. */
export class RecentLog {
  private unsent: (Omit<ReportedLine, 'ageS'> & { atS: number })[] = [];
  private sequence = 0;

  /** The same logger, except that it also tells this one. */
  tap(log: Logger): Logger {
    const tapped: Logger = Object.create(log);
    for (const level of ['warn', 'error'] as const)
      tapped[level] = (...parts: unknown[]): void => {
        this.add(level, textOf(parts));
        Reflect.apply(log[level], log, parts);
      };
    return tapped;
  }

  lines(): ReportedLine[] | undefined {
    if (this.unsent.length === 0) return undefined;
    return this.unsent.slice(0, LOG_LIMITS.linesPerReport).map(({ atS, ...line }) => ({ ...line, ageS: nowS() - atS }));
  }

  noteDelivered(lines: ReportedLine[] = []): void {
    const last = lines.at(-1)?.sequence ?? 0;
    this.unsent = this.unsent.filter(({ sequence }) => sequence > last);
  }

  private add(level: Level, text: string): void {
    const line = { sequence: ++this.sequence, level, text: text.slice(0, LOG_LIMITS.characters), atS: nowS() };
    if (this.unsent.push(line) > LOG_LIMITS.linesKept) this.unsent.shift();
  }
}
