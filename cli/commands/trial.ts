import { join } from 'node:path';
import type { Command } from 'commander';
import { TrialClient } from '../../lab/trials/client.js';
import { emulatedStatus, listEmulated } from '../../lab/trials/emulated.js';
import { reportTrial, runTrial, type TrialPlaces } from '../../lab/trials/index.js';
import { loadTrial } from '../../lab/trials/load.js';
import { trialIdSchema } from '../../shared/api/trial.js';
import type { Summary } from '../../shared/api/trial-findings.js';
import { EdgesplitError, InputError } from '../../shared/base/errors.js';
import { createLogger } from '../../shared/base/log.js';
import { parseInput } from '../../shared/base/validation.js';
import { ApiError } from '../../shared/client/api-client.js';
import { defaultDataFolder } from '../../shared/node/paths.js';
import type { Scenario } from '../../shared/planning/scenario.js';
import { integerIn } from '../arguments.js';
import { addCoordinatorOptions, type CoordinatorOptions, connectToCoordinator } from '../coordinator-options.js';
import { readLiveScenario } from '../live-scenario.js';
import { startProgress } from '../progress.js';
import { stopSignal } from '../signals.js';
import { printable } from '../table.js';
import { formatSummary, formatTrials } from '../trial-table.js';

interface Options extends CoordinatorOptions {
  out: string;
  port: number;
  natsPort: number;
  json?: boolean;
}

const dataFolderOf = (options: Options): string => options.data ?? defaultDataFolder();

const hasUrlFlag = (command: Command): boolean => command.getOptionValueSource('url') === 'cli';

function placesOf(options: Options): TrialPlaces {
  return {
    out: options.out,
    dataFolder: dataFolderOf(options),
    coordinator: () => connectToCoordinator(options),
    log: createLogger('trial', 'error'),
  };
}

function printSummary(summary: Summary, { out, json }: Options): void {
  if (json) console.log(JSON.stringify(summary, null, 2));
  else console.log(`${formatSummary(summary)}\n\nReport: ${join(out, 'report.html')}`);
}

async function run(file: string, options: Options, command: Command): Promise<void> {
  // An address that merely stands in the environment must not turn an emulation into a trial on real devices.
  const liveScenario = async (): Promise<Scenario> =>
    (await readLiveScenario(await connectToCoordinator(options))).scenario;
  const trial = await loadTrial(file, hasUrlFlag(command), liveScenario);
  for (const note of trial.notes) console.error(printable(note));
  const progress = startProgress('trial');
  const { status, summary, wasFinished } = await runTrial(trial, {
    ...placesOf(options),
    port: options.port,
    natsPort: options.natsPort,
    signal: stopSignal(),
    onWaiting: (detail) => progress.update(0, 1, detail),
    onStart: ({ id }, url, isResumed) => {
      progress.clear();
      console.error(
        `${isResumed ? 'Resuming' : 'Starting'} trial ${id} on ${trial.emulation ? 'an emulated' : 'the'} fleet at ${url}`,
      );
    },
    onStatus: ({ finishedRuns, totalRuns, detail }) => progress.update(finishedRuns, totalRuns, detail),
  }).finally(() => progress.clear());
  if (wasFinished) console.error(`Trial ${status.id} had finished already. For a new trial, choose another --out.`);
  printSummary(summary, options);
  if (status.state !== 'finished')
    throw new EdgesplitError(
      `Trial ${status.id} ${status.state} after ${status.finishedRuns} of ${status.totalRuns} runs. ${status.detail.replace(/\.?$/, '.')} The same command resumes it.`,
    );
}

async function list(options: Options, command: Command): Promise<void> {
  const client = new TrialClient(await connectToCoordinator(options));
  const live = await client.list().catch((error) => {
    if (hasUrlFlag(command) || !(error instanceof ApiError)) throw error;
    const cause = error.status === undefined ? `No coordinator answers at ${client.url}.` : error.message;
    console.error(`${cause} Only the trials emulated on this machine are listed.`);
    return [];
  });
  const byId = new Map([...(await listEmulated(dataFolderOf(options))), ...live].map((trial) => [trial.id, trial]));
  const trials = [...byId.values()].sort((a, b) => a.startedAtMs - b.startedAtMs);
  if (options.json) console.log(JSON.stringify({ trials }, null, 2));
  else console.log(trials.length > 0 ? formatTrials(trials) : 'No trials yet. Start one with `edgesplit trial run`.');
}

async function stop(id: string, options: Options): Promise<void> {
  if (options.url === undefined && emulatedStatus(dataFolderOf(options), id))
    throw new InputError(`Trial ${id} runs only while its \`trial run\` command does. Press Ctrl-C there.`);
  const status = await new TrialClient(await connectToCoordinator(options)).stop(id);
  console.log(formatTrials([status]));
}

export function register(program: Command): void {
  const trial = program
    .command('trial')
    .description('compare settings on a live or emulated fleet, and write a report');
  const subcommand = (name: string, description: string): Command =>
    addCoordinatorOptions(trial.command(name).description(description));
  const checked = (id: string): string => parseInput(trialIdSchema, id, 'trial id');

  subcommand('run <file>', 'run a trial file, or resume the trial that --out belongs to')
    .requiredOption('--out <folder>', 'where the report and its data go')
    .option('--port <port>', "of an emulated fleet's dashboard; 0 is any free port", integerIn(0, 65_535), 0)
    .option('--nats-port <port>', "of an emulated fleet's broker; 0 is any free port", integerIn(0, 65_535), 0)
    .option('--json', 'print the summary as JSON')
    .action(run);
  subcommand('list', "list the coordinator's trials, and those emulated on this machine")
    .option('--json', 'print the list as JSON')
    .action(list);
  subcommand('report <id>', "write a stored trial's files")
    .requiredOption('--out <folder>', 'where the report and its data go')
    .option('--json', 'print the summary as JSON')
    .action(async (id: string, options: Options) =>
      printSummary(await reportTrial(checked(id), placesOf(options)), options),
    );
  subcommand('stop <id>', "stop a coordinator's trial, and put the operator's settings back").action(
    (id: string, options: Options) => stop(checked(id), options),
  );
}
