import type { Command } from 'commander';
import { startAgent } from '../../agent/agent.js';
import { LONGEST_STOP_S } from '../../agent/control/lifecycle.js';
import { createLogger } from '../../shared/base/log.js';
import { type AgentFlags, addAgentOptions, loadAgentSetup } from '../agent-options.js';
import { stopSignal } from '../signals.js';
import { releaseYoungHeap } from '../young-heap.js';

const LINGER_MS = 2000;

async function runAgent(flags: AgentFlags): Promise<void> {
  const { config, access } = await loadAgentSetup(flags);
  const signal = stopSignal(LONGEST_STOP_S);
  const agent = await startAgent(config, { access, signal, log: createLogger(config.id) }).catch((error) => {
    if (!signal.aborted) throw error;
  });
  releaseYoungHeap();
  if (!agent) return;
  signal.addEventListener('abort', () => void agent.stop());
  if (signal.aborted) await agent.stop();
  // A worker or a download that would not end must not keep the process alive.
  await agent.ended.finally(() => setTimeout(() => process.exit(), LINGER_MS).unref());
}

export function register(program: Command): void {
  addAgentOptions(program.command('agent').description('join a fleet as a device or a server')).action(runAgent);
}
