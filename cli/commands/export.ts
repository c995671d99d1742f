import { type Command, Option } from 'commander';
import type { AdapterSource } from '../../agent/tools/adapter-source.js';
import type { TrainingRecord } from '../../agent/training/export/trained.js';
import type { DeviceView } from '../../shared/api/fleet-view.js';
import { EdgesplitError, InputError } from '../../shared/base/errors.js';
import type { ApiClient } from '../../shared/client/api-client.js';
import { listCheckpoints } from '../../shared/client/checkpoints.js';
import { awaitDevices, pendingOn, readDevices, shortfallOf, type Unsaved } from '../../shared/client/unsaved.js';
import { addCoordinatorOptions, type CoordinatorOptions, connectToCoordinator } from '../coordinator-options.js';
import { clearProgress, note, showProgress } from '../notes.js';
import { startProgress } from '../progress.js';
import { requireStored, withSavingBar } from '../saving.js';
import { stopSignal } from '../signals.js';
import { printable } from '../table.js';

interface Options extends CoordinatorOptions {
  out: string;
  shared?: boolean;
  adapter?: string;
  job?: string;
  merge?: boolean;
  model?: string;
  force?: boolean;
}

/** Waits for a checkpoint that is on its way now, since it is newer than the stored one. Returns it if it stays out. */
async function awaitUpload(api: ApiClient, id: string, job: string | undefined): Promise<Unsaved[]> {
  const own = (devices: DeviceView[]): DeviceView[] => devices.filter((device) => device.id === id);
  const awaited = pendingOn(own(await readDevices(api)), job, await listCheckpoints(api));
  if (awaited.length === 0) return [];
  const isBusy = (device: DeviceView): boolean =>
    device.id === id &&
    awaited.some((each) => device.pendingCheckpoints?.some(({ job, step }) => job === each.job && step === each.step));
  const devices = own(await withSavingBar((onWait) => awaitDevices(api, isBusy, { onWait })));
  const stored = await listCheckpoints(api);
  return devices.flatMap((device) => awaited.flatMap((each) => shortfallOf(device, each.job, each.step, stored)));
}

function describe(record: TrainingRecord | undefined, adapter: string | undefined, model: string): string {
  if (!record) return `the adapter in ${adapter} for ${model}`;
  const { device, shared, step, job } = record;
  return device === undefined && shared
    ? `the fleet's adapter for ${model}, from round ${shared.round} of job ${job}`
    : `the adapter of ${device} for ${model}, from step ${step} of job ${job}`;
}

async function writeMerged(source: NonNullable<AdapterSource['adapter']>, options: Options): Promise<void> {
  const { exportMerged } = await import('../../agent/tools/export-adapter.js');
  const { out: folder, force, model, adapter } = options;
  const bar = startProgress('Merging');
  const signal = stopSignal();
  try {
    const settings = { folder, force, model, signal, progress: showProgress, warn: note, onWritten: bar.update };
    const { baseModel, record } = await exportMerged(source, settings).finally(bar.clear);
    console.log(printable(`Wrote ${folder}: a whole model, merged with ${describe(record, adapter, baseModel)}.`));
  } catch (error) {
    throw signal.aborted ? new EdgesplitError('Stopped, and no model was written.') : error;
  }
}

async function exportOne(device: string | undefined, options: Options): Promise<void> {
  const { out: folder, job, force, model, shared, adapter, merge } = options;
  if ([device, shared, adapter].filter((given) => given !== undefined).length !== 1)
    throw new InputError("Name one thing to export: a device's id, --shared, or --adapter DIR with --merge.");
  if (adapter !== undefined) {
    if (!merge) throw new InputError(`${adapter} is an export already. Add --merge to make a whole model of it.`);
    return writeMerged(adapter, options);
  }
  const api = await connectToCoordinator(options);
  const unsaved = device === undefined ? [] : await awaitUpload(api, device, job);
  if (unsaved.every(({ storedStep }) => storedStep === 0)) requireStored('Nothing was written', unsaved);
  if (merge) await writeMerged({ api, device, job }, options);
  else {
    const { exportAdapter } = await import('../../agent/tools/export-adapter.js');
    const record = await exportAdapter(api, { device, job, folder, force, model, progress: showProgress, warn: note });
    clearProgress();
    console.log(printable(`Wrote ${folder}: ${describe(record, adapter, record.model)}.`));
  }
  requireStored('An earlier step was exported', unsaved);
}

export function register(program: Command): void {
  const command = program
    .command('export')
    .description('write a trained adapter in PEFT format, or merged into a whole model')
    .argument('[device]', "the device's id")
    .requiredOption('--out <folder>', 'where to write it')
    .option('--shared', "the fleet's shared adapter, in place of a device's")
    .addOption(new Option('--adapter <folder>', 'with --merge: an adapter that export or peft wrote').conflicts('job'))
    .option('--job <id>', 'the job (default: the one in which the device saved last, or that had a round last)')
    .option('--merge', 'write a whole model that transformers loads')
    .option('--model <name>', 'the base model on this machine (default: the one that the adapter names)')
    .option('--force', 'replace an export that the folder already holds');
  addCoordinatorOptions(command).action(exportOne);
}
