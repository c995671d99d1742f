// What the commands that change a running site share.
import type { Command } from 'commander';
import { changedSchema } from '../shared/api/bodies.js';
import { trialWarning } from '../shared/api/change-warnings.js';
import { API } from '../shared/api/paths.js';
import { trialListSchema } from '../shared/api/trial.js';
import { InputError } from '../shared/base/errors.js';
import type { ApiClient } from '../shared/client/api-client.js';
import type { Settings } from '../shared/protocol/settings.js';
import { addCoordinatorOptions, type CoordinatorOptions } from './coordinator-options.js';
import { printable } from './table.js';

export interface ChangeFlags extends CoordinatorOptions {
  force?: boolean;
  json?: boolean;
}

export function addChangeOptions(command: Command): Command {
  return addCoordinatorOptions(command)
    .option('--force', 'make the change even though it stops a running trial')
    .option('--json', 'print JSON');
}

/** Resolves once the plan that follows is published. */
export async function changeSite(
  api: ApiClient,
  [method, path, body]: [method: 'PUT' | 'PATCH' | 'DELETE', path: string, body?: unknown],
  { force }: ChangeFlags,
  warning?: string,
): Promise<Settings> {
  const trial = trialWarning((await api.request('GET', `${API}/trials`, trialListSchema)).trials);
  if (trial && !force) throw new InputError(printable(`${trial} Wait for it, or pass --force.`));
  const { settings } = await api.request(method, path, changedSchema, { body });
  if (warning) console.error(printable(`Warning: ${warning}`));
  return settings;
}

export function printResult(value: unknown, lines: string[], { json }: ChangeFlags): void {
  console.log(json ? JSON.stringify(value, null, 2) : lines.map(printable).join('\n'));
}
