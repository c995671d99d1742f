import { printable } from './table.js';

const CLEAR_LINE = '\r\u001b[2K';
const PIPED_PROGRESS_MS = 10_000;

/** Notes go to standard error, so that standard output holds only the result. */
export function note(message: string): void {
  clearProgress();
  console.error(printable(message));
}

let progressShownAtMs = -Infinity;

/** How far a download is. A terminal gets one line, which whatever is printed next must clear. */
export function showProgress(detail: string): void {
  const { isTTY, columns = 80 } = process.stderr;
  if (isTTY) process.stderr.write(`${CLEAR_LINE}${printable(detail).slice(0, columns - 1)}`);
  else if (performance.now() - progressShownAtMs < PIPED_PROGRESS_MS) return;
  else note(detail);
  progressShownAtMs = performance.now();
}

export function clearProgress(): void {
  if (process.stderr.isTTY) process.stderr.write(CLEAR_LINE);
}
