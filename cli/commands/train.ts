import { isDeepStrictEqual } from 'node:util';
import { type Command, Option } from 'commander';
import { nowS, sleep } from '../../shared/async/time.js';
import { EdgesplitError, InputError } from '../../shared/base/errors.js';
import { formatCount } from '../../shared/base/units.js';
import type { ApiClient } from '../../shared/client/api-client.js';
import { deleteCheckpoints, listCheckpoints } from '../../shared/client/checkpoints.js';
import { type JobProgress, readJobProgress } from '../../shared/client/job-progress.js';
import { freshIdOf, type JobStart, latestIdOf, startOf } from '../../shared/client/job-start.js';
import { deleteRounds } from '../../shared/client/rounds.js';
import {
  DEFAULT_PATIENCE_S,
  pendingOn,
  readDevices,
  shortfallOf,
  stopAndSave,
  type Unsaved,
} from '../../shared/client/unsaved.js';
import { conflictBetween } from '../../shared/protocol/checkpoint.js';
import type { LoraJob } from '../../shared/protocol/job.js';
import { numberIn } from '../arguments.js';
import { addCoordinatorOptions, type CoordinatorOptions, connectToCoordinator } from '../coordinator-options.js';
import { addJobOptions, type JobFlags, jobFrom } from '../job-options.js';
import { describeStart, refuseUnusedSettings } from '../job-start.js';
import { formatJobProgress } from '../job-table.js';
import { awaitOutcome, awaitStart, POLL_S, requireNoFailure } from '../job-watch.js';
import { requireStored, withSavingBar } from '../saving.js';
import { printable } from '../table.js';

const SERVER_STOP_WAIT_S = 60;

type Options = CoordinatorOptions & { json?: boolean };

function print(progress: JobProgress & { start?: JobStart }, { json }: Options): void {
  console.log(json ? JSON.stringify(progress, null, 2) : formatJobProgress(progress));
}

/** Of the devices that have taken the job up, those whose last step is not in the store. */
async function unfinished(api: ApiClient, { id, steps }: LoraJob): Promise<Unsaved[]> {
  const devices = (await readDevices(api)).filter(({ job }) => job?.job === id);
  const stored = await listCheckpoints(api);
  return devices.flatMap((device) => shortfallOf(device, id, steps ?? 0, stored));
}

/** Agents act on a change of job, so they must all have dropped it before it is set again. */
async function withdrawJob(api: ApiClient): Promise<void> {
  await withSavingBar((onWait) => stopAndSave(api, { onWait }));
  for (const endAtS = nowS() + SERVER_STOP_WAIT_S; ; await sleep(POLL_S)) {
    const busy = (await api.fleet()).agents.filter(({ online, job }) => online && job);
    if (busy.length === 0) return;
    if (nowS() > endAtS)
      throw new EdgesplitError(
        printable(
          `The job is stopped, but ${busy.map(({ id }) => id).join(', ')} did not drop it. See \`edgesplit status\`.`,
        ),
      );
  }
}

async function start(options: Options & JobFlags & { wait?: boolean; fresh?: boolean }): Promise<void> {
  const asked = jobFrom(options);
  if (options.wait && asked.steps === null) throw new InputError('--wait needs a job that ends. Give --steps.');
  const api = await connectToCoordinator(options);
  const [present, devices] = await Promise.all([readJobProgress(api), readDevices(api)]);
  const work = { ...present, devices };
  const latestId = options.id ?? latestIdOf(asked.id, work);
  const job = { ...asked, id: options.fresh ? freshIdOf(latestId, work) : latestId };
  for (const stored of present.checkpoints) {
    const conflict = stored.job === job.id && conflictBetween(stored, job);
    if (conflict) throw new InputError(printable(`${conflict} Or add --fresh, which picks a new id.`));
  }
  const jobStart = startOf(job, work);
  refuseUnusedSettings(job, jobStart);
  if (!options.json) console.log(`${describeStart(job, jobStart, job.id === latestId ? undefined : latestId)}\n`);
  // An unchanged job would mean nothing to the agents, but whoever repeats the command wants another try.
  if (isDeepStrictEqual(present.job, job) && present.agents.some(({ state }) => state === 'failed'))
    await withdrawJob(api);
  // Even with nothing to do, for a device that joins later.
  const { epoch } = await api.setJob(job);
  const progress = await (options.wait ? awaitOutcome(api, job, epoch) : awaitStart(api, epoch));
  print({ ...progress, start: jobStart }, options);
  requireNoFailure(progress);
  if (options.wait) requireStored('The job has ended on every device that is online', await unfinished(api, job));
}

async function stop(options: Options & { patience?: number }): Promise<void> {
  const api = await connectToCoordinator(options);
  // Devices save as they stop, and an export that follows this command must have their last step.
  const unsaved = await withSavingBar((onWait) => stopAndSave(api, { onWait, patienceS: options.patience }));
  print(await readJobProgress(api), options);
  requireStored('The job is stopped', unsaved);
}

async function show(options: Options, { args: [stray], parent }: Command): Promise<void> {
  const names = parent?.commands.map((each) => each.name()).join(', ');
  if (stray !== undefined) throw new InputError(`There is no command "train ${stray}". Choose from ${names}.`);
  print(await readJobProgress(await connectToCoordinator(options)), options);
}

async function remove(job: string, options: Options & { device?: string; rounds?: boolean }): Promise<void> {
  const api = await connectToCoordinator(options);
  const { device } = options;
  if (options.rounds) {
    await deleteRounds(api, job);
    return console.log(printable(`Deleted the shared adapter and the rounds of job ${job}.`));
  }
  const deleted = await deleteCheckpoints(api, job, device);
  console.log(printable(`Deleted ${formatCount(deleted, 'checkpoint')} of job ${job}.`));
  const devices = (await readDevices(api)).filter(({ id }) => device === undefined || id === device);
  requireStored(
    'What was stored is deleted; run this again once the rest has arrived',
    pendingOn(devices, job, await listCheckpoints(api)),
  );
}

export function register(program: Command): void {
  const train = program.command('train').description('start, stop and show the training job of the fleet');
  const add = (name: string, description: string): Command =>
    addCoordinatorOptions(train.command(name, { isDefault: name === 'show' }).description(description));
  const json = ['--json', 'print JSON'] as const;

  add('show', "show the job, each device's progress, and stored jobs")
    .option(...json)
    .allowExcessArguments()
    .action(show);
  const starting = add('start', 'start a job in place of the present one, or resume it from its checkpoints')
    .requiredOption('--model <name>', 'a Hugging Face name, a folder on the coordinator or on every agent, or "demo"')
    .option('--id <id>', "names the job's checkpoints (default: the last part of the model's name)")
    .option('--fresh', 'start over under a new id, such as NAME~2, and keep the earlier run');
  addJobOptions(starting)
    .option('--wait', 'show progress until every device has finished')
    .option(...json)
    .action(start);
  add('stop', 'stop the job, and wait until the devices have saved')
    .option(
      '--patience <seconds>',
      `how long to wait for a device that shows no progress (default: ${DEFAULT_PATIENCE_S})`,
      numberIn(0, 1e9),
    )
    .option(...json)
    .action(stop);
  add('delete', "delete a stopped job's checkpoints")
    .argument('<job>', "the job's id")
    .option('--device <id>', "only this device's; a damaged one can go while the job runs")
    .addOption(new Option('--rounds', "only the job's shared adapter and its rounds").conflicts('device'))
    .action(remove);
}
