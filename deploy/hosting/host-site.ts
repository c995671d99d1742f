// One site on this machine: its broker, its token and certificates, and its coordinator.
import { existsSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { type Coordinator, startCoordinator } from '../../coordinator/coordinator.js';
import type { EmulatedFleet } from '../../coordinator/site/site.js';
import type { WebOptions } from '../../coordinator/web/server.js';
import { isLoopback } from '../../shared/api/loopback.js';
import { codeOf, InputError, messageOf } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import { parseInput } from '../../shared/base/validation.js';
import { writeFileAtomic } from '../../shared/node/files.js';
import type { SettingsChange } from '../../shared/protocol/settings.js';
import type { BrokerAccess } from '../../shared/transport/nats.js';
import { DEFAULT_SITE, siteSchema } from '../../shared/transport/subjects.js';
import type { EmbeddedBroker } from './broker/embedded.js';
import { describeRisk, isSafeToExpose, SAFE_VERSIONS } from './broker/versions.js';
import { readCoordinatorAccess } from './identity/credentials.js';
import { SiteRegistrar } from './invitations/registrar.js';
import {
  DEFAULT_NATS_PORT,
  formatAddress,
  LOOPBACK,
  namesFor,
  outwardHostFor,
  parseHost,
} from './machine/addresses.js';
import { readRegister } from './machine/register.js';
import { type OperatorToken, operatorToken } from './operator-token.js';
import { startSiteBroker } from './site-broker.js';

const SHORTEST_SOUND_TOKEN = 16;
const CLUSTER_NODES = 3;

export interface HostOptions {
  dataFolder: string;
  /** For HTTP and the embedded broker. */
  host?: string;
  /** For HTTP. 0 is any free port. */
  port: number;
  /** A broker that is already running, in place of the embedded one. */
  natsUrl?: string;
  /** The path of a coordinator's file from `edgesplit enroll`, in place of the embedded broker. */
  credentials?: string;
  natsPort?: number;
  /** Where the embedded broker takes leaf nodes. */
  leafPort?: number;
  site?: string;
  token?: string;
  /** Asks for TLS and credentials on loopback too. They are always needed beyond it, and once anyone is enrolled. */
  secure?: boolean;
  /** Further names that this machine is reached by. */
  advertised?: string[];
  /** PEM text for HTTP, in place of the generated certificate. */
  tls?: WebOptions['tls'];
  settings?: SettingsChange;
  /** Absent is 3 when three or more broker addresses are given, and otherwise 1. */
  replicas?: number;
  emulatedFleet?: EmulatedFleet;
  log: Logger;
  /** Cancels the start, and with it a download or build of the broker. */
  signal?: AbortSignal;
}

export interface HostedSite extends OperatorToken {
  coordinator: Coordinator;
  url: string;
  /** The coordinator's own, with its rights over the whole site. */
  access: BrokerAccess;
  /** Where a browser elsewhere reaches the dashboard. */
  outwardUrl: string;
  /** Where agents elsewhere reach the embedded broker. */
  outwardNatsUrl?: string;
  isSecure: boolean;
  stop(): Promise<void>;
}

function prepareDataFolder(dataFolder: string): void {
  try {
    mkdirSync(dataFolder, { recursive: true, mode: 0o700 });
  } catch (error) {
    throw new InputError(
      `Cannot keep data in ${dataFolder} (${codeOf(error) ?? messageOf(error)}). Choose another --data.`,
    );
  }
}

/** Undefined when the broker is to be embedded. */
async function outsideAccess(options: HostOptions): Promise<BrokerAccess | undefined> {
  const { natsUrl, credentials, site, leafPort, replicas = 1 } = options;
  if (!natsUrl && !credentials) {
    if (replicas > 1) throw new InputError('The embedded broker is one node. --replicas above 1 needs a cluster.');
    return undefined;
  }
  if (leafPort) throw new InputError('--leaf-port is for the embedded broker. Leave it out, or leave out --nats.');
  if (!credentials) return { url: natsUrl as string, site: site ?? DEFAULT_SITE };
  const access = await readCoordinatorAccess(credentials);
  if (site !== undefined && site !== access.site)
    throw new InputError(`${credentials} is for site ${access.site}, not ${site}. Leave out --site, or enrol there.`);
  return { ...access, url: natsUrl ?? access.url };
}

/** Commands on this machine find the leader through `<dataFolder>/url`. Returns the function that removes it. */
function leaveUrl(dataFolder: string, coordinator: Coordinator): () => void {
  const path = join(dataFolder, 'url');
  coordinator
    .leading()
    .then(() => writeFileAtomic(path, `${coordinator.url}\n`))
    .catch(() => undefined);
  return () => {
    if (existsSync(path) && readFileSync(path, 'utf8').trim() === coordinator.url) rmSync(path, { force: true });
  };
}

function warnOfUnsafeBroker(coordinator: Coordinator, log: Logger): void {
  coordinator
    .leading()
    .then(({ broker }) => {
      const version = broker.connection.info?.version;
      if (version && !isSafeToExpose(version))
        log.warn(
          `The broker runs nats-server ${version}, which is not safe to expose: ${describeRisk(version)}. Upgrade every node and leaf to ${SAFE_VERSIONS}.`,
        );
    })
    .catch(() => undefined);
}

export async function hostSite(options: HostOptions): Promise<HostedSite> {
  const { dataFolder, port, leafPort, settings, emulatedFleet, log, signal } = options;
  const host = parseHost(options.host ?? LOOPBACK);
  const advertised = (options.advertised ?? []).map(parseHost);
  const site = parseInput(siteSchema, options.site ?? DEFAULT_SITE, '--site');
  let access = await outsideAccess(options);
  prepareDataFolder(dataFolder);
  // The revoked count too: cutting off the last agent must not open the broker to it.
  const hasEnrolled = !access && (readRegister(dataFolder)?.identities.length ?? 0) > 0;
  const isSecure = Boolean(options.secure || leafPort || hasEnrolled || !isLoopback(host));
  const operator = await operatorToken(dataFolder, options.token);
  if (!isLoopback(host) && operator.token.length < SHORTEST_SOUND_TOKEN)
    log.warn('The token is short enough to guess. Unset EDGESPLIT_TOKEN to have a long one made.');
  if (isSecure && access && !access.creds)
    log.warn('Only HTTP is secured here. Who may use the broker at --nats is up to its own configuration.');

  let { tls } = options;
  if (isSecure && !tls) {
    const { dashboardCertificate } = await import('./identity/certificates.js');
    tls = await dashboardCertificate(dataFolder, namesFor(host, advertised));
  }
  let broker: EmbeddedBroker | undefined;
  if (!access) {
    const security = isSecure ? { advertised, leafPort } : undefined;
    const natsPort = options.natsPort ?? DEFAULT_NATS_PORT;
    ({ broker, access } = await startSiteBroker(site, { dataFolder, host, port: natsPort, security, log, signal }));
  }
  try {
    const outwardUrlAt = (boundPort: number): string =>
      `${tls ? 'https' : 'http'}://${formatAddress(isLoopback(host) ? host : (advertised[0] ?? outwardHostFor(host)), boundPort)}`;
    const joining = {
      dataFolder,
      broker: access,
      outwardNatsUrl: broker?.outwardUrl ?? access.url,
      isOpen: !isSecure,
      generatedCertificate: options.tls ? undefined : tls?.cert,
      log,
    };
    const web: WebOptions = {
      host,
      port,
      token: operator.token,
      tls,
      registrar: (boundPort) => new SiteRegistrar({ ...joining, origin: outwardUrlAt(boundPort) }),
    };
    const replicas = options.replicas ?? (access.url.split(',').length >= CLUSTER_NODES ? CLUSTER_NODES : 1);
    const coordinator = await startCoordinator({
      access,
      web,
      settings,
      replicas,
      emulatedFleet,
      ownBroker: broker,
      log,
      signal,
    });
    if (!broker && access.creds) warnOfUnsafeBroker(coordinator, log);
    const httpsPort = Number(new URL(coordinator.url).port || 443);
    const withdrawUrl = leaveUrl(dataFolder, coordinator);
    async function stop(): Promise<void> {
      withdrawUrl();
      await coordinator.stop();
      await broker?.stop();
    }
    return {
      ...operator,
      coordinator,
      url: coordinator.url,
      outwardUrl: isLoopback(host) ? coordinator.url : outwardUrlAt(httpsPort),
      access,
      outwardNatsUrl: broker?.outwardUrl,
      isSecure,
      stop,
    };
  } catch (error) {
    await broker?.stop();
    throw error;
  }
}
