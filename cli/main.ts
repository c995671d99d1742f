#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { codeOf, EdgesplitError, explainFileError, InputError } from '../shared/base/errors.js';
import { DESCRIPTION, RELEASE } from '../shared/node/release.js';
import { holdYoungHeap } from './young-heap.js';

interface CommandModule {
  register(program: Command): void;
}

// Only the command that runs is loaded: an agent must not carry the planner or the web server.
const COMMANDS: Record<string, () => Promise<CommandModule>> = {
  demo: () => import('./commands/demo.js'),
  plan: () => import('./commands/plan.js'),
  scenario: () => import('./commands/scenario.js'),
  coordinator: () => import('./commands/coordinator.js'),
  agent: () => {
    holdYoungHeap();
    return import('./commands/agent.js');
  },
  status: () => import('./commands/status.js'),
  pin: () => import('./commands/pin.js'),
  drain: () => import('./commands/drain.js'),
  weights: () => import('./commands/weights.js'),
  logs: () => import('./commands/logs.js'),
  damage: () => import('./commands/damage.js'),
  train: () => import('./commands/train.js'),
  finetune: () => import('./commands/finetune.js'),
  export: () => import('./commands/export.js'),
  generate: () => import('./commands/generate.js'),
  data: () => import('./commands/data.js'),
  evaluate: () => import('./commands/evaluate.js'),
  'setup-pytorch': () => import('./commands/setup-pytorch.js'),
  probe: () => import('./commands/probe.js'),
  calibrate: () => import('./commands/calibrate.js'),
  restore: () => import('./commands/restore.js'),
  invite: () => import('./commands/invite.js'),
  enroll: () => import('./commands/enroll.js'),
  revoke: () => import('./commands/revoke.js'),
  trial: () => import('./commands/trial.js'),
  stability: () => import('./commands/stability.js'),
  reproduce: () => import('./commands/reproduce.js'),
};

function exitCodeFor(thrown: unknown): number {
  if (thrown instanceof CommanderError) return thrown.exitCode === 0 ? 0 : 2;
  const error = thrown instanceof Error && 'path' in thrown ? explainFileError(thrown, String(thrown.path)) : thrown;
  const isExpected = error instanceof EdgesplitError || (error instanceof Error && 'syscall' in error);
  console.error(isExpected ? `edgesplit: ${error.message}` : error);
  return error instanceof InputError ? 2 : 1;
}

// Compose and systemd leave a variable empty when it has no value.
for (const [name, value] of Object.entries(process.env))
  if (name.startsWith('EDGESPLIT_') && value === '') delete process.env[name];

// `edgesplit plan … | head` closes the pipe early, which is no failure.
process.stdout.on('error', (error) => {
  if (codeOf(error) !== 'EPIPE') throw error;
});

const program = new Command('edgesplit').description(DESCRIPTION).version(RELEASE).exitOverride();
try {
  const wanted = process.argv[2];
  const loaders = Object.hasOwn(COMMANDS, wanted) ? [COMMANDS[wanted]] : Object.values(COMMANDS);
  for (const load of loaders) (await load()).register(program);
  await program.parseAsync();
} catch (error) {
  process.exitCode = exitCodeFor(error);
}
