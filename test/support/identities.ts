import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { connect, credsAuthenticator, type NatsConnection, type TlsOptions } from 'nats';
import { findBrokerBinary } from '../../deploy/hosting/broker/binary.js';
import { readCoordinatorAccess, readCredentials } from '../../deploy/hosting/identity/credentials.js';
import { type EnrollOptions, enroll } from '../../deploy/hosting/identity/enroll.js';
import { createLogger } from '../../shared/base/log.js';
import type { BrokerAccess } from '../../shared/transport/nats.js';
import { until } from './processes.js';

export const log = createLogger('test');

/** Enrols one identity into `<dataFolder>/out`, and gives the path of its file or folder. */
export async function enrolled(dataFolder: string, id: string, options: Partial<EnrollOptions> = {}) {
  const site = options.site ?? 'default';
  const out = `${join(dataFolder, 'out', site)}/`;
  const { written } = await enroll({ dataFolder, ids: [id], role: 'device', site, out, ...options });
  return written[0].path;
}

export async function enrolledAccess(dataFolder: string, id: string, options: Partial<EnrollOptions> = {}) {
  const path = await enrolled(dataFolder, id, options);
  return options.role === 'coordinator' ? readCoordinatorAccess(path) : (await readCredentials(path)).access;
}

/** A bare client, free of the agent's good manners, that notes what the broker refuses. */
export async function bareClient({ url, creds, ca, tlsName }: BrokerAccess) {
  const connection = await connect({
    servers: url.split(',').map((each) => new URL(each).host),
    authenticator: creds ? credsAuthenticator(Buffer.from(creds)) : undefined,
    tls: ca ? ({ ca, servername: tlsName } as TlsOptions) : undefined,
    reconnect: false,
  });
  return notingRefusals(connection);
}

export function notingRefusals(connection: NatsConnection) {
  const refused: string[] = [];
  void (async () => {
    for await (const { permissionContext } of connection.status())
      if (permissionContext) refused.push(`${permissionContext.operation} ${permissionContext.subject}`);
  })();
  return { connection, refused };
}

/** The subjects of every message that arrives from now on. */
export async function listen(connection: NatsConnection, subject: string, queue?: string) {
  const heard: string[] = [];
  connection.subscribe(subject, { queue, callback: (error, message) => void (error || heard.push(message.subject)) });
  await connection.flush();
  return heard;
}

/** Runs a node's or a leaf's folder as its owner would. The caller kills it. */
export async function runBrokerFolder(folder: string) {
  const { path } = await findBrokerBinary(log, { isSecure: true });
  const child = spawn(path, ['--config', 'nats.conf'], { cwd: folder, stdio: ['ignore', 'ignore', 'pipe'] });
  const exited = once(child, 'close');
  const broker = {
    log: '',
    kill() {
      child.kill('SIGKILL');
      return exited;
    },
  };
  child.stderr.on('data', (text) => {
    broker.log += text;
  });
  await until('the broker is ready', () => broker.log.includes('Server is ready') || child.exitCode !== null);
  if (child.exitCode !== null) throw new Error(broker.log);
  return broker;
}
