import type { Command } from 'commander';
import { startAgent } from '../../agent/agent.js';
import { LONGEST_STOP_S } from '../../agent/control/lifecycle.js';
import { joinWithLink, recallJoined } from '../../deploy/hosting/invitations/joined.js';
import { InputError } from '../../shared/base/errors.js';
import { createLogger } from '../../shared/base/log.js';
import { DEFAULT_SITE } from '../../shared/transport/subjects.js';
import { type AgentFlags, addAgentOptions, loadAgentSetup } from '../agent-options.js';
import { setting } from '../arguments.js';
import { stopSignal } from '../signals.js';

const LINGER_MS = 2000;

type Flags = AgentFlags & { join?: string };

/** The settings are checked first, so that a slip in them does not use up an invitation. */
async function loadOrJoin({ join: link, ...flags }: Flags): ReturnType<typeof loadAgentSetup> {
  const setup = await loadAgentSetup(flags);
  const { config } = setup;
  if (link !== undefined && config.credentials !== undefined)
    throw new InputError('--join and --credentials each give the agent an identity. Leave one out.');
  // A device that was told of no broker goes back to the site that it joined.
  const isUndirected = config.role === 'device' && !config.credentials && !config.nats && config.site === DEFAULT_SITE;
  const joined = link === undefined ? isUndirected && recallJoined(config) : await joinWithLink(link, config);
  if (!joined) return setup;
  createLogger(joined.id).info(`Joined site ${joined.site} by invitation, as ${JSON.stringify(joined.id)}`);
  return loadAgentSetup({ ...flags, ...joined, nats: config.nats ?? joined.nats });
}

async function runAgent(flags: Flags): Promise<void> {
  const { config, access } = await loadOrJoin(flags);
  const signal = stopSignal(LONGEST_STOP_S);
  const agent = await startAgent(config, { access, signal, log: createLogger(config.id) }).catch((error) => {
    if (!signal.aborted) throw error;
  });
  if (!agent) return;
  signal.addEventListener('abort', () => void agent.stop());
  if (signal.aborted) await agent.stop();
  // A worker or a download that would not end must not keep the process alive.
  await agent.ended.finally(() => setTimeout(() => process.exit(), LINGER_MS).unref());
}

export function register(program: Command): void {
  addAgentOptions(program.command('agent').description('join a fleet as a device or a server'))
    .addOption(setting('--join <link>', 'from `edgesplit invite`; enrols this device, with no file to copy'))
    .action(runAgent);
}
