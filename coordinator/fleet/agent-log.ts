import { LOG_LIMITS, type LogLine } from '../../shared/protocol/log-lines.js';
import type { Report } from '../../shared/protocol/messages.js';

/** The kept lines with those of a report. A line that is sent again counts once. */
export function withReportedLines(kept: LogLine[], { instance, log = [] }: Report, nowMs: number): LogLine[] {
  const lines = [...kept];
  for (const { ageS, ...line } of log) {
    const last = lines.at(-1);
    if (last?.instance === instance && line.sequence <= last.sequence) continue;
    const isRepeat = last?.text === line.text && last.level === line.level;
    if (isRepeat) lines.pop();
    lines.push({ ...line, instance, atMs: Math.round(nowMs - 1000 * ageS), count: isRepeat ? last.count + 1 : 1 });
  }
  return lines.slice(-LOG_LIMITS.linesKept);
}
