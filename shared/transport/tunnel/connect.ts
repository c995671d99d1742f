// A connection to the broker through the coordinator's port, for a device that cannot open a socket.
import { jwtAuthenticator } from 'nats/lib/nats-base-client/authenticator.js';
import { messageOf } from '../../base/errors.js';
import { connectOver } from '../nats-transport.js';
import {
  type Dialler,
  type DialOptions,
  dialPatiently,
  isRefusal,
  MOBILE_LINK_SETTINGS,
  ReconnectingConnection,
} from '../reconnecting.js';
import { Subjects } from '../subjects.js';
import type { CarrierName } from './carriers.js';
import { TunnelTransport } from './transport.js';

/** Longer than on a socket: a page's handshakes take more round trips, and may need a second carrier. */
const DIAL_TIMEOUT_MS = 10_000;

/** A device's membership will do. An open site has no credentials. */
export interface TunnelIdentity {
  id: string;
  site: string;
  seed: string;
  credentials?: { jwt: string };
}

export interface TunnelOptions extends Omit<DialOptions, 'patienceS'> {
  /** Shown in the broker's list of connections. */
  name: string;
  /** In the order to try. Default: WebSocket, then `fetch`. */
  carriers?: readonly CarrierName[];
}

/** `via` is the carrier in use, or the last one while it reconnects. */
export type TunnelConnection = ReconnectingConnection & { readonly via: CarrierName };

/** Waits for ever for the first connection, unless `signal` aborts or the broker refuses the credentials. */
export async function connectThroughCoordinator(
  origin: string,
  { id, site, credentials, seed }: TunnelIdentity,
  { name, carriers = ['websocket', 'fetch'], ...rest }: TunnelOptions,
): Promise<TunnelConnection> {
  let via = carriers[0];
  const noteCarrier = (opened: CarrierName): void => {
    via = opened;
  };
  const dialler: Dialler = {
    dial: () =>
      connectOver(() => new TunnelTransport(origin, carriers, noteCarrier), {
        ...MOBILE_LINK_SETTINGS,
        timeout: DIAL_TIMEOUT_MS,
        name,
        inboxPrefix: new Subjects(site).inbox(id),
        ignoreClusterUpdates: true,
        authenticator: credentials && jwtAuthenticator(credentials.jwt, new TextEncoder().encode(seed)),
      }),
    explain: (error) =>
      isRefusal(error)
        ? 'The site no longer admits this device. Ask its operator for a new invitation.'
        : `Cannot reach the site at ${origin} (${messageOf(error)}). Check that this device is on its network.`,
  };
  const options = { ...rest, patienceS: Infinity };
  const connection = new ReconnectingConnection(await dialPatiently(dialler, options), site, dialler, options);
  return Object.defineProperty(connection, 'via', { get: () => via }) as TunnelConnection;
}
