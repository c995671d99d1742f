// The NATS client, as the rest of the code uses it.
import { type ConnectionOptions, credsAuthenticator } from 'nats';
import { codeOf, InputError, messageOf } from '../base/errors.js';
import { decodeMessage, encodeMessage } from './encoding.js';
import { connectToNats } from './nats-socket.js';
import {
  type Dialler,
  type DialOptions,
  dialPatiently,
  isRefusal,
  MOBILE_LINK_SETTINGS,
  ReconnectingConnection,
} from './reconnecting.js';

export type { JetStreamClient, JetStreamManager, KV, Msg, NatsConnection, ObjectStore } from 'nats';
export { DeliverPolicy, DiscardPolicy, headers, NatsError, nanos, nkeys, StorageType } from 'nats';
export { decodeMessage, encodeMessage };

export const DEFAULT_NATS_URL = 'nats://127.0.0.1:4222';

/** Everything needed to reach a site's broker. */
export interface BrokerAccess {
  /** One URL, or a cluster's separated by commas. */
  url: string;
  site: string;
  /** The text of a NATS credentials file: a user JWT and its seed. */
  creds?: string;
  /** PEM of the authority that signed the broker's certificate. With it, TLS is required. */
  ca?: string;
  /** The name to expect in the broker's certificate, whatever address it is reached at. */
  tlsName?: string;
}

export interface BrokerOptions extends DialOptions {
  /** Shown in the broker's list of connections. */
  name: string;
  inboxPrefix?: string;
}

/** A URL may hold a password. */
const withoutSecrets = (url: string): string => url.replace(/(^|\/\/|,)[^/@,]*@/g, '$1');

export function parseServers(url: string): { servers: string[] } & Pick<ConnectionOptions, 'user' | 'pass' | 'token'> {
  const urls = url.split(',').map((each) => {
    const text = each.includes('://') ? each.trim() : `nats://${each.trim()}`;
    if (!/^(nats|tls):\/\/[^/]/.test(text) || !URL.canParse(text))
      throw new InputError(`"${withoutSecrets(each)}" is not a broker address. Write it like ${DEFAULT_NATS_URL}.`);
    return new URL(text);
  });
  const [user, pass] = [urls[0].username, urls[0].password].map(decodeURIComponent);
  return { servers: urls.map(({ host }) => host), ...(pass ? { user, pass } : { token: user || undefined }) };
}

/** Why a connection failed, and what to do. */
export function explainConnectionError(url: string, error: unknown): string {
  const where = withoutSecrets(url);
  if (isRefusal(error))
    return `The broker at ${where} refused the credentials. Pass --credentials with a file from \`edgesplit enroll\`; a revoked agent needs a new one, or a new invitation for --join.`;
  if (/CERT|TLS|SSL|SIGNATURE|OPT_NA/i.test(`${codeOf(error)}`))
    return `The broker at ${where} could not be trusted over TLS (${messageOf(error)}). Pass --credentials with a file from \`edgesplit enroll\`, and use an address that its certificate names.`;
  return `Cannot reach the broker at ${where} (${codeOf(error) ?? messageOf(error)}). Start \`edgesplit coordinator\` there, or point --nats at a running broker.`;
}

function diallerOf(access: BrokerAccess, options: BrokerOptions): Dialler {
  // The client hands these to `tls.connect`, which knows more of them than the client's type does.
  const tls = { ca: access.ca, ...(access.tlsName && { servername: access.tlsName }) };
  const settings: ConnectionOptions = {
    ...MOBILE_LINK_SETTINGS,
    ...parseServers(access.url),
    name: options.name,
    inboxPrefix: options.inboxPrefix,
    authenticator: access.creds ? credsAuthenticator(new TextEncoder().encode(access.creds)) : undefined,
    tls: access.ca || access.url.startsWith('tls:') ? tls : undefined,
  };
  return { dial: () => connectToNats(settings), explain: (error) => explainConnectionError(access.url, error) };
}

/** A connection to the broker's own port. */
export class Broker extends ReconnectingConnection {
  static async connect(access: BrokerAccess, options: BrokerOptions): Promise<Broker> {
    const dialler = diallerOf(access, options);
    return new Broker(await dialPatiently(dialler, options), access.site, dialler, options);
  }
}
