import { once } from 'node:events';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import type { Command } from 'commander';
import { type Hosting, readCoordinatorConfig } from '../../deploy/hosting/coordinator-config.js';
import { type HostedSite, type HostOptions, hostSite } from '../../deploy/hosting/host-site.js';
import { DEFAULT_HTTP_PORT } from '../../shared/api/bodies.js';
import { InputError } from '../../shared/base/errors.js';
import { createLogger } from '../../shared/base/log.js';
import { readText } from '../../shared/node/files.js';
import { defaultDataFolder } from '../../shared/node/paths.js';
import { integerIn, setting } from '../arguments.js';
import { chooseMethod, type MethodFlags, methodOptions } from '../method-options.js';
import { stopSignal } from '../signals.js';

type Flags = Hosting & MethodFlags & { config?: string };

async function readOwnCertificate({ tlsCert, tlsKey }: Hosting): Promise<HostOptions['tls']> {
  if (tlsCert && tlsKey) return { cert: await readText(tlsCert), key: await readText(tlsKey) };
  if (tlsCert || tlsKey) throw new InputError('--tls-cert and --tls-key go together. Give both.');
  return undefined;
}

function describe(hosted: HostedSite, { dataFolder, tls }: HostOptions): string {
  const { outwardUrl, tokenPath, outwardNatsUrl, isSecure, access } = hosted;
  const joining = isSecure ? 'agents need `edgesplit enroll` or `edgesplit invite`' : 'open to this machine only';
  const lines = [
    `Dashboard    ${outwardUrl}`,
    `Token        ${tokenPath ? `in ${tokenPath}` : 'from EDGESPLIT_TOKEN'}`,
    isSecure && !tls && `Authority    ${join(dataFolder, 'ca.pem')}`,
    outwardNatsUrl && `Broker       ${outwardNatsUrl} (${joining})`,
    `Site         ${access.site}`,
  ];
  return lines.filter(Boolean).join('\n');
}

async function run({ config, method: named, ownMethod, ...flags }: Flags, command: Command): Promise<void> {
  // Left alone, V8 lets the heap reach four times what is live before it collects.
  setFlagsFromString('--heap-growing-percent=40');
  // Commander takes any value of a switch's variable for "on".
  if (command.getOptionValueSource('secure') === 'env')
    flags.secure = !/^(0|false|no|off)$/i.test(process.env.EDGESPLIT_SECURE ?? '');
  const file = config ? await readCoordinatorConfig(config) : undefined;
  const method = chooseMethod({ method: named, ownMethod });
  const { nats, data, advertise, ...hosting }: Hosting = { ...file?.hosting, ...flags };
  const options: HostOptions = {
    ...hosting,
    port: hosting.port ?? DEFAULT_HTTP_PORT,
    dataFolder: data ?? defaultDataFolder(),
    natsUrl: nats,
    advertised: advertise?.split(','),
    tls: await readOwnCertificate(hosting),
    settings: { ...file?.settings, ...(method && { method }) },
    log: createLogger('coordinator'),
  };
  const signal = stopSignal();
  const stopping = once(signal, 'abort');
  const hosted = await hostSite({ ...options, signal }).catch((error) => {
    if (!signal.aborted) throw error;
  });
  if (!hosted) return;
  console.log(describe(hosted, options));
  await Promise.race([stopping, hosted.coordinator.ended]).finally(hosted.stop);
}

export function register(program: Command): void {
  const port = integerIn(0, 65_535);
  const options = [
    setting('--config <file>', "JSON or YAML with these flags and the site's settings"),
    setting('--data <folder>', 'where state and keys are kept (default: ~/.local/state/edgesplit)'),
    setting('--site <name>', 'the site to coordinate (default: default)'),
    setting('--host <address>', 'where to listen; 0.0.0.0 is everywhere (default: 127.0.0.1)'),
    setting('--port <port>', `for HTTP (default: ${DEFAULT_HTTP_PORT})`).argParser(port),
    setting('--nats-port <port>', 'for the embedded broker (default: 4222)').argParser(port),
    setting('--leaf-port <port>', 'let leaf nodes join the embedded broker here').argParser(integerIn(1, 65_535)),
    setting('--nats <url>', 'use a running broker, not the embedded one'),
    setting('--credentials <file>', 'for a secure broker, from `edgesplit enroll --role coordinator`'),
    setting('--replicas <count>', "copies of the site's state (default: 3 with three broker URLs)").argParser(
      integerIn(1, 5),
    ),
    ...methodOptions(),
    setting('--secure', 'ask for TLS and credentials on loopback too'),
    setting('--advertise <name,…>', 'further names of this machine, for certificates and enrolment'),
    setting('--tls-cert <file>', 'your own PEM certificate for HTTP'),
    setting('--tls-key <file>', 'its private key'),
  ];
  const command = program.command('coordinator').description('run a site: its broker, planner and dashboard');
  for (const option of options) command.addOption(option);
  command.action(run);
}
