// Who may read and who may operate. HTTP requests and feed connections pass the same gate.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { Socket } from 'node:net';
import { isLoopback } from '../../shared/api/loopback.js';

const PROXY_HEADERS = ['forwarded', 'x-forwarded-for', 'x-forwarded-host', 'x-real-ip'];

// Digests have one length, so the comparison does not reveal the token's.
const digestOf = (text: string): Buffer => createHash('sha256').update(text).digest();
const isProxied = (headers: IncomingHttpHeaders): boolean => PROXY_HEADERS.some((name) => name in headers);
const namesLoopback = ({ host = '' }: IncomingHttpHeaders): boolean => isLoopback(host.replace(/:\d+$/, ''));

export function bearerOf({ authorization = '' }: IncomingHttpHeaders): string | undefined {
  return /^Bearer +(.+)$/i.exec(authorization)?.[1];
}

/** Whom a limit counts against. Headers that name another address could be forged, so they are not read. */
export const clientAddress = ({ remoteAddress = '' }: Socket): string => remoteAddress;

export class Gate {
  private readonly tokenDigest: Buffer;

  constructor(
    token: string,
    private readonly listensOnLoopback: boolean,
  ) {
    this.tokenDigest = digestOf(token);
  }

  isOperator(token: unknown): boolean {
    return typeof token === 'string' && timingSafeEqual(digestOf(token), this.tokenDigest);
  }

  /** Whether a request is from this machine. A reverse proxy brings in people who are not. */
  isLocal(headers: IncomingHttpHeaders): boolean {
    return this.listensOnLoopback && namesLoopback(headers) && !isProxied(headers);
  }

  mayRead(headers: IncomingHttpHeaders, token: unknown): boolean {
    return this.isLocal(headers) || this.isOperator(token);
  }

  /** Why a request seems to come from a page of another origin, or undefined when it does not. */
  foreignCause(headers: IncomingHttpHeaders): string | undefined {
    const { origin, host } = headers;
    const isOtherOrigin = origin !== undefined && origin.replace(/^https?:\/\//, '') !== host;
    // A script or image tag sends no origin, but the browser still says where it is from. A followed link is welcome.
    const isEmbedded = /-site$/.test(`${headers['sec-fetch-site']}`) && headers['sec-fetch-dest'] !== 'document';
    if (isOtherOrigin || isEmbedded) return 'Pages of other origins may not use this coordinator.';
    // After DNS rebinding a foreign page has our origin, but still sends its own name as the host.
    if (this.listensOnLoopback && !namesLoopback(headers) && !isProxied(headers) && !this.isOperator(bearerOf(headers)))
      return 'This coordinator listens on loopback. Address it as 127.0.0.1 or localhost; a reverse proxy must set X-Forwarded-For.';
    return undefined;
  }
}
