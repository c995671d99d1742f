import { createHash } from 'node:crypto';

/** The first 128 bits of a SHA-256: short enough for a QR code that scans from a terminal. */
export function shortDigest(text: string, encoding: 'base64url' | 'hex' = 'base64url'): string {
  return createHash('sha256').update(text).digest().subarray(0, 16).toString(encoding);
}
