// The flags by which `generate` and `evaluate` name a model and its adapter.
import { type Command, Option } from 'commander';
import type { AdapterSource } from '../agent/tools/adapter-source.js';
import type { LoadOptions } from '../agent/tools/trained-model.js';
import { InputError } from '../shared/base/errors.js';
import { integerIn } from './arguments.js';
import { addCoordinatorOptions, type CoordinatorOptions, connectToCoordinator } from './coordinator-options.js';
import { showProgress } from './notes.js';

export interface ModelOptions extends CoordinatorOptions {
  adapter?: string;
  device?: string;
  shared?: boolean;
  job?: string;
  model?: string;
  threads?: number;
  weightBits?: '8' | '16' | '32';
}

export function addModelOptions(command: Command): Command {
  command
    .addOption(new Option('--adapter <folder>', 'an adapter that export or peft wrote').conflicts(['device', 'shared']))
    .addOption(new Option('--device <id>', "a device's newest adapter, from the coordinator").conflicts('shared'))
    .option('--shared', "the fleet's shared adapter, from the coordinator")
    .option('--job <id>', 'the job of --device or --shared (default: the latest)')
    .option('--model <name>', 'the base model: a hub name, a folder or demo (default: the one that the adapter names)')
    .option('--threads <count>', "the engine's threads (default: one a core, at most 8)", integerIn(1, 1024))
    .addOption(
      new Option('--weight-bits <bits>', 'the most bits that a base weight is held in').choices(['32', '16', '8']),
    );
  return addCoordinatorOptions(command);
}

export const hasAdapter = ({ adapter, device, shared }: ModelOptions): boolean =>
  adapter !== undefined || device !== undefined || shared === true;

export async function sourceFrom(options: ModelOptions): Promise<AdapterSource> {
  const { adapter, device, shared, job, model } = options;
  if (device !== undefined || shared)
    return { adapter: { api: await connectToCoordinator(options), device, job }, model };
  if (job !== undefined) throw new InputError('--job needs --device or --shared.');
  return { adapter, model };
}

export function loadOptionsFrom({ threads, weightBits }: ModelOptions): LoadOptions {
  return {
    threads,
    weightBits: ([32, 16, 8] as const).find((bits) => `${bits}` === weightBits),
    progress: showProgress,
  };
}
