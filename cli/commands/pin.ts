import { type Command, Option } from 'commander';
import { pinWarning } from '../../shared/api/change-warnings.js';
import { rowOf } from '../../shared/api/feed-rows.js';
import { API, pathWithId } from '../../shared/api/paths.js';
import { InputError } from '../../shared/base/errors.js';
import { LIMITS } from '../../shared/base/limits.js';
import type { ApiClient } from '../../shared/client/api-client.js';
import { placementSchema } from '../../shared/planning/device-setting.js';
import type { Pin } from '../../shared/planning/scenario.js';
import type { Settings } from '../../shared/protocol/settings.js';
import { integerIn } from '../arguments.js';
import { connectToCoordinator } from '../coordinator-options.js';
import { addChangeOptions, type ChangeFlags, changeSite, printResult } from '../site-change.js';

type Flags = ChangeFlags & Pin & { cut?: number; lift?: boolean };

function describePin(device: string, { server, layers, placement }: Pin): string {
  const parts = [server && `server ${server}`, layers && `cut ${layers}`, placement && `the ${placement} placement`];
  return `${device} is pinned to ${parts.filter(Boolean).join(', ')}.`;
}

async function change(api: ApiClient, device: string, pin: Pin, flags: Flags): Promise<Settings> {
  const path = pathWithId(`${API}/agents/:id/pin`, device);
  if (flags.lift) return changeSite(api, ['DELETE', path], flags);
  const warning = pinWarning((await api.fleet()).agents.map(rowOf), device, pin);
  return changeSite(api, ['PUT', path, pin], flags, warning);
}

async function pinDevice(device: string | undefined, flags: Flags): Promise<void> {
  const pin = { server: flags.server, layers: flags.cut ?? flags.layers, placement: flags.placement };
  const isChange = flags.lift || Object.values(pin).some((value) => value !== undefined);
  if (isChange && device === undefined) throw new InputError('Name the device, as in `edgesplit pin phone --cut 2`.');
  const api = await connectToCoordinator(flags);
  if (device !== undefined && !isChange) await api.agent(device);
  const { pins } = isChange && device !== undefined ? await change(api, device, pin, flags) : await api.settings();
  const shown = Object.entries(pins).filter(([id]) => id === (device ?? id));
  const lines = shown.map(([id, each]) => describePin(id, each));
  const none = device === undefined ? 'No device is pinned.' : `${device} is not pinned.`;
  printResult({ pins: Object.fromEntries(shown) }, lines.length > 0 ? lines : [none], flags);
}

export function register(program: Command): void {
  const layers = integerIn(1, LIMITS.modelLayers);
  const command = program
    .command('pin')
    .description("fix a device's server, cut or placement, in place of any earlier pin; alone, list the pins")
    .argument('[device]', "the device's id")
    .option('--server <id>', 'the server that it must use')
    .option('--cut <layers>', 'how many layers it must keep', layers)
    .addOption(new Option('--layers <layers>', 'the same as --cut').argParser(layers).conflicts('cut'))
    .addOption(new Option('--placement <name>', 'where its layers run').choices(placementSchema.options))
    .addOption(new Option('--lift', 'remove its pin').conflicts(['server', 'cut', 'layers', 'placement']));
  addChangeOptions(command).action(pinDevice);
}
