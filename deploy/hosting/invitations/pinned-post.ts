// Reaches the coordinator of an invitation's link, trusting the authority whose digest the link holds.
import type { IncomingMessage } from 'node:http';
import { get } from 'node:https';
import { text as readAll } from 'node:stream/consumers';
import { type InvitationLink, JOIN_PATHS } from '../../../shared/api/joining.js';
import { codeOf, messageOf } from '../../../shared/base/errors.js';
import { ApiClient } from '../../../shared/client/api-client.js';
import { JoinError, type Post } from '../../../shared/client/joining.js';
import { shortDigest } from './digest.js';

const TIMEOUT_S = 30;
const LONGEST_CERTIFICATE = 16 * 1024;

const isAboutCertificate = (error: unknown): boolean => /CERT|SIGNATURE/.test(codeOf(error) ?? '');

export const otherSite = (origin: string): JoinError =>
  new JoinError(
    `What answers at ${origin} is not the site that made this link: its authority differs. Check the network, or ask for a new invitation.`,
    'refused',
  );

async function fetchAuthority(origin: string, trust: { ca?: string; rejectUnauthorized?: false }): Promise<string> {
  const settings = { ...trust, agent: false, signal: AbortSignal.timeout(TIMEOUT_S * 1000) };
  const response = await new Promise<IncomingMessage>((resolve, reject) =>
    get(origin + JOIN_PATHS.authority, settings, resolve).on('error', reject),
  );
  if (response.statusCode !== 200 && response.statusCode !== 404) {
    response.destroy();
    throw new Error(`status ${response.statusCode}`);
  }
  let pem = '';
  for await (const chunk of response) {
    pem += chunk;
    if (pem.length > LONGEST_CERTIFICATE) break;
  }
  return pem;
}

/** Undefined stands for the system's authorities, which serve where the operator brought a certificate or a proxy. */
async function authorityFor({ origin, authorityPin }: InvitationLink): Promise<string | undefined> {
  if (!authorityPin || !origin.startsWith('https:')) return undefined;
  // Nothing secret is sent here, and the answer is believed only for its digest.
  const ca = await fetchAuthority(origin, { rejectUnauthorized: false });
  if (shortDigest(ca) !== authorityPin) throw otherSite(origin);
  try {
    await fetchAuthority(origin, { ca });
    return ca;
  } catch (distrust) {
    if (!isAboutCertificate(distrust)) throw distrust;
    await fetchAuthority(origin, {}).catch(() => Promise.reject(distrust));
    return undefined;
  }
}

function explain(origin: string, error: unknown): JoinError {
  if (error instanceof JoinError) return error;
  const cause = codeOf(error) ?? messageOf(error);
  if (!isAboutCertificate(error))
    return new JoinError(
      `Cannot reach the coordinator at ${origin} (${cause}). Check that it runs, and that this device is on its network.`,
      'unavailable',
    );
  const cure = /NOT_YET_VALID|EXPIRED/.test(cause)
    ? "Check this device's clock"
    : 'Start the coordinator with --advertise and the name in the link. If it has a certificate from an authority of your own, name that in NODE_EXTRA_CA_CERTS';
  return new JoinError(`The coordinator at ${origin} could not be trusted over TLS (${cause}). ${cure}.`, 'refused');
}

export function pinnedPost(link: InvitationLink): Post {
  return async (path, body) => {
    const ca = await authorityFor(link).catch((error) => Promise.reject(explain(link.origin, error)));
    try {
      const response = await new ApiClient({ url: link.origin, ca }).send('POST', path, { body, timeoutS: TIMEOUT_S });
      return { status: response.statusCode ?? 0, text: await readAll(response) };
    } catch (error) {
      throw explain(link.origin, error instanceof Error && error.cause ? error.cause : error);
    }
  };
}
