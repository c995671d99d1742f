// The settings of `agent`, `probe`, `calibrate` and `restore`: flags, then EDGESPLIT_* variables, then the config file.
import { hostname } from 'node:os';
import { dirname, resolve } from 'node:path';
import type { Command } from 'commander';
import { type AgentConfig, agentConfigFields, parseAgentConfig } from '../agent/config.js';
import { readCredentials } from '../deploy/hosting/identity/credentials.js';
import { joinWithLink, recallJoined } from '../deploy/hosting/invitations/joined.js';
import { InputError } from '../shared/base/errors.js';
import { createLogger } from '../shared/base/log.js';
import { readDocument } from '../shared/node/files.js';
import { type BrokerAccess, DEFAULT_NATS_URL } from '../shared/transport/nats.js';
import { DEFAULT_SITE } from '../shared/transport/subjects.js';
import { numberIn, setting } from './arguments.js';

export interface AgentFlags {
  config?: string;
  id?: string;
  role?: string;
  nats?: string;
  site?: string;
  credentials?: string;
  join?: string;
  data?: string;
  driver?: string;
  writeHardware?: boolean;
  dryRun?: boolean;
  trainData?: string;
  textField?: string;
  contribute?: boolean;
  placements?: string;
  maxDelay?: number;
  minBattery?: number;
  onlyWhileCharging?: boolean;
  maxTemperature?: number;
}

export function addAgentOptions(command: Command): Command {
  return command
    .addOption(setting('--config <file>', 'JSON or YAML that states or overrides any fact'))
    .addOption(setting('--id <id>', "this agent's name in the fleet (default: the host name)"))
    .addOption(setting('--role <role>', 'what it does (default: device)').choices(['device', 'server']))
    .addOption(setting('--nats <url>', `the broker (default: ${DEFAULT_NATS_URL})`))
    .addOption(setting('--site <name>', 'the site to join (default: default)'))
    .addOption(setting('--credentials <file>', 'from `edgesplit enroll`; gives the id, role, site and broker'))
    .addOption(setting('--join <link>', 'from `edgesplit invite`; enrols this device, with no file to copy'))
    .addOption(setting('--data <dir>', 'where the spool, journal and calibration are kept'))
    .addOption(setting('--driver <driver>', 'real or emulated hardware (default: host)').choices(['host', 'emulator']))
    .addOption(setting('--train-data <file>', "a device's data: a file or a folder"))
    .addOption(setting('--text-field <name>', "the field or column that holds a record's text or messages"))
    .addOption(
      setting(
        '--placements <list>',
        "where a device's layers may run: any of split, local and server (default: split)",
      ),
    )
    .addOption(
      setting('--max-delay <seconds>', 'the longest step that a device accepts').argParser(numberIn(1e-3, 1e7)),
    )
    .addOption(setting('--min-battery <percent>', 'save and rest below this charge').argParser(numberIn(0, 100)))
    .addOption(setting('--max-temperature <celsius>', 'save and rest above this').argParser(numberIn(20, 125)))
    .option('--no-contribute', 'keep what this device learns out of an adapter that the fleet shares')
    .option('--only-while-charging', 'save and rest while no charger is connected')
    .option('--write-hardware', 'allow changes to clocks, power limits, transmit power and traffic shaping')
    .option('--dry-run', 'log each change to the hardware, and make none');
}

const fileSchema = agentConfigFields.extend({
  id: agentConfigFields.shape.id.optional(),
  role: agentConfigFields.shape.role.unwrap().optional(),
  site: agentConfigFields.shape.site.unwrap().optional(),
});

/** Paths in a config file are meant from the file's own folder. */
async function readConfigFile(path: string | undefined): Promise<ReturnType<typeof fileSchema.parse>> {
  if (path === undefined) return fileSchema.parse({});
  const file = await readDocument(path, fileSchema);
  const beside = (relative: string | undefined): string | undefined => relative && resolve(dirname(path), relative);
  return {
    ...file,
    data: beside(file.data),
    credentials: beside(file.credentials),
    hardware: {
      ...file.hardware,
      root: resolve(dirname(path), file.hardware.root),
      replay: beside(file.hardware.replay),
    },
    training: { ...file.training, data: beside(file.training.data) },
  };
}

interface AgentSetup {
  config: AgentConfig;
  access: BrokerAccess;
}

async function readSetup(flags: AgentFlags): Promise<AgentSetup> {
  const file = await readConfigFile(flags.config);
  const credentials = flags.credentials ?? file.credentials;
  const enrolled = credentials === undefined ? undefined : await readCredentials(credentials);
  const identity = { id: flags.id ?? file.id, role: flags.role ?? file.role, site: flags.site ?? file.site };
  const granted = { id: enrolled?.id, role: enrolled?.role, site: enrolled?.access.site };
  for (const key of ['id', 'role', 'site'] as const)
    if (enrolled && identity[key] !== undefined && identity[key] !== granted[key])
      throw new InputError(
        `The ${key} is set to "${identity[key]}", but ${credentials} is for "${granted[key]}". Remove that setting, or enroll again.`,
      );

  const config = parseAgentConfig(
    {
      ...file,
      id: granted.id ?? identity.id ?? hostname(),
      role: granted.role ?? identity.role,
      site: granted.site ?? identity.site,
      nats: flags.nats ?? file.nats,
      credentials,
      data: flags.data ?? file.data,
      driver: flags.driver ?? file.driver,
      placements: flags.placements?.split(',').map((name) => name.trim()) ?? file.placements,
      maxDelayS: flags.maxDelay ?? file.maxDelayS,
      minBatteryPercent: flags.minBattery ?? file.minBatteryPercent,
      onlyWhileCharging: flags.onlyWhileCharging ?? file.onlyWhileCharging,
      maxTemperatureC: flags.maxTemperature ?? file.maxTemperatureC,
      hardware: {
        ...file.hardware,
        write: flags.writeHardware ?? file.hardware.write,
        dryRun: flags.dryRun ?? file.hardware.dryRun,
      },
      training: {
        ...file.training,
        data: flags.trainData ?? file.training.data,
        textField: flags.textField ?? file.training.textField,
        // Without the flag, this is true.
        contribute: flags.contribute !== false && file.training.contribute,
      },
    },
    flags.config,
  );
  return {
    config,
    access: { ...enrolled?.access, url: config.nats ?? enrolled?.access.url ?? DEFAULT_NATS_URL, site: config.site },
  };
}

/** The settings are checked before joining, so that a slip in them does not use up an invitation. */
export async function loadAgentSetup({ join: link, ...flags }: AgentFlags): Promise<AgentSetup> {
  const setup = await readSetup(flags);
  const { config } = setup;
  if (link !== undefined && config.credentials !== undefined)
    throw new InputError('--join and --credentials each give the agent an identity. Leave one out.');
  // A device that is told of no broker goes back to the site that it joined.
  const isUndirected = config.role === 'device' && !config.credentials && !config.nats && config.site === DEFAULT_SITE;
  const joined = link === undefined ? isUndirected && recallJoined(config) : await joinWithLink(link, config);
  if (!joined) return setup;
  createLogger(joined.id).info(
    `This device is ${JSON.stringify(joined.id)} in site ${joined.site}, by invitation. A new --join link moves it.`,
  );
  return readSetup({ ...flags, ...joined, nats: config.nats ?? joined.nats });
}
