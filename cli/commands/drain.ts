import type { Command } from 'commander';
import { drainWarning } from '../../shared/api/change-warnings.js';
import { rowOf } from '../../shared/api/feed-rows.js';
import { API, pathWithId } from '../../shared/api/paths.js';
import { InputError } from '../../shared/base/errors.js';
import type { ApiClient } from '../../shared/client/api-client.js';
import type { Settings } from '../../shared/protocol/settings.js';
import { connectToCoordinator } from '../coordinator-options.js';
import { addChangeOptions, type ChangeFlags, changeSite, printResult } from '../site-change.js';

type Flags = ChangeFlags & { lift?: boolean };

async function change(api: ApiClient, server: string, flags: Flags): Promise<Settings> {
  const path = pathWithId(`${API}/agents/:id/drain`, server);
  if (flags.lift) return changeSite(api, ['DELETE', path], flags);
  return changeSite(api, ['PUT', path], flags, drainWarning((await api.fleet()).agents.map(rowOf), server));
}

async function drain(server: string | undefined, flags: Flags): Promise<void> {
  if (flags.lift && server === undefined) throw new InputError('Name the server, as in `edgesplit drain edge --lift`.');
  const api = await connectToCoordinator(flags);
  const { drained } = server === undefined ? await api.settings() : await change(api, server, flags);
  printResult({ drained }, [drained.length > 0 ? `Drained: ${drained.join(', ')}` : 'No server is drained.'], flags);
}

export function register(program: Command): void {
  const command = program
    .command('drain')
    .description('move every device off a server, and give it no more; alone, list the drained servers')
    .argument('[server]', "the server's id")
    .option('--lift', 'let it take devices again');
  addChangeOptions(command).action(drain);
}
