import { renderUnicodeCompact } from 'uqr';
import type { NewInvitation } from '../shared/api/joining.js';
import { isLoopback } from '../shared/api/loopback.js';

const WHITE_ON_BLACK = '\u001b[97;40m';
const PLAIN = '\u001b[0m';

export const formatLocalTime = (atMs: number): string =>
  new Date(atMs).toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'short' });

/** The blocks are the code's light parts. On a terminal it brings its own colours, so that it scans in a light theme too. */
export function formatQrCode(text: string): string {
  const code = renderUnicodeCompact(text, { border: 3 });
  return process.stdout.isTTY ? code.replace(/^.+$/gm, `${WHITE_ON_BLACK}$&${PLAIN}`) : code;
}

export function formatInvitation({ id, url, uses, expiresAtMs, commands }: NewInvitation): string {
  const { hostname, protocol } = new URL(url);
  const lines = [
    formatQrCode(url),
    '',
    url,
    '',
    `Invitation ${id} admits ${uses === 1 ? 'one device' : `${uses} devices`}, until ${formatLocalTime(expiresAtMs)}. Whoever has the link can use it.`,
  ];
  if (isLoopback(hostname))
    lines.push('It opens on this machine only. For a phone, the coordinator must listen with --host 0.0.0.0.');
  else lines.push('On a phone, scan the code.');
  if (protocol === 'https:' && commands[0].includes('--pinnedpubkey'))
    lines.push("A browser will warn of the site's own certificate; docs/guides/phones.md shows the way past.");
  return [...lines, 'On a board with Node:', ...commands.map((command) => `  ${command}`)].join('\n');
}
