import { rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { LONGEST_STOP_S } from '../../agent/control/lifecycle.js';
import { exportAdapter, exportMerged } from '../../agent/tools/export-adapter.js';
import { ExportFolder } from '../../agent/tools/export-folder.js';
import { openTrained } from '../../agent/tools/trained-model.js';
import type { TrainingRecord } from '../../agent/training/export/trained.js';
import { trainingSettingsSchema } from '../../agent/training/settings.js';
import { usualPortOrAny } from '../../lab/emulated-fleet/ports.js';
import { type Comparison, compare, type Question, questionsIn } from '../../lab/finetune/comparison.js';
import { LOCAL_DEVICE, type LocalSite, startLocalSite } from '../../lab/finetune/local-site.js';
import { type OpenedData, openData, runIdOf, usualRate, usualSteps } from '../../lab/finetune/recipe.js';
import { DEFAULT_HTTP_PORT } from '../../shared/api/bodies.js';
import { EdgesplitError, messageOf } from '../../shared/base/errors.js';
import { createLogger } from '../../shared/base/log.js';
import { readJobProgress } from '../../shared/client/job-progress.js';
import { startOf } from '../../shared/client/job-start.js';
import { defaultDataFolder } from '../../shared/node/paths.js';
import type { LoraJob } from '../../shared/protocol/job.js';
import { integerIn, numberIn } from '../arguments.js';
import { formatResult } from '../finetune-report.js';
import { addJobOptions, type JobFlags, jobFrom } from '../job-options.js';
import { describeJob } from '../job-table.js';
import { awaitOutcome, requireNoFailure } from '../job-watch.js';
import { note, showProgress } from '../notes.js';
import { startProgress } from '../progress.js';
import { stopSignal } from '../signals.js';
import { printable } from '../table.js';

interface Flags extends JobFlags {
  trainData: string;
  out: string;
  textField?: string;
  heldOut: number;
  prompt?: string[];
  merge?: boolean;
  force?: boolean;
  threads?: number;
  port?: number;
  data?: string;
  steps?: number;
  learningRate?: number;
  json?: boolean;
}

async function train({ api, dashboardLink }: LocalSite, job: LoraJob, signal: AbortSignal): Promise<void> {
  note(`Dashboard  ${dashboardLink}`);
  note(describeJob(job));
  const { doneSteps } = startOf(job, { ...(await readJobProgress(api)), devices: [] });
  if (doneSteps.most > 0) note(`Resuming after step ${doneSteps.most}.`);
  const { epoch } = await api.setJob(job);
  const progress = await awaitOutcome(api, job, epoch, signal);
  signal.throwIfAborted();
  requireNoFailure(progress);
}

async function trainInto(
  adapterFolder: string,
  siteFolder: string,
  job: LoraJob,
  flags: Flags,
  signal: AbortSignal,
): Promise<TrainingRecord> {
  const { trainData, textField, heldOut, threads } = flags;
  const site = await startLocalSite({
    dataFolder: siteFolder,
    port: flags.port ?? (await usualPortOrAny(DEFAULT_HTTP_PORT)),
    device: { data: trainData, textField, heldOut, threads },
    // Its one device is the user's own, so no step is too large to accept.
    server: { threads, maxStepTokens: 1e7 },
    log: createLogger('finetune', 'error'),
    signal,
  });
  try {
    await train(site, job, signal);
    const force = flags.force || flags.merge;
    const options = { device: LOCAL_DEVICE, job: job.id, folder: adapterFolder, force, warn: note, signal };
    return await exportAdapter(site.api, options);
  } finally {
    await site.stop();
  }
}

async function compareWithBase(
  adapterFolder: string,
  { dataset, listing }: OpenedData,
  { prompt, textField, threads }: Flags,
  signal: AbortSignal,
): Promise<Comparison> {
  const questions: Question[] = prompt?.map((text) => ({ prompt: text })) ?? (await questionsIn(listing, textField));
  const trained = await openTrained({ adapter: adapterFolder }, { threads, signal });
  const bar = startProgress('Comparing');
  try {
    return await compare(trained, dataset, questions, { signal, onProgress: bar.update });
  } finally {
    bar.clear();
    await trained.close();
  }
}

async function finetune(flags: Flags, signal: AbortSignal): Promise<void> {
  const { out, merge, force } = flags;
  const data = { file: flags.trainData, textField: flags.textField, heldOut: flags.heldOut };
  // Mistakes show now, before anything is fetched or trained.
  const asked = jobFrom({ ...flags, steps: flags.steps ?? 1 });
  await ExportFolder.open(out, { merge, force });
  const opened = await openData(asked, data, { signal, progress: showProgress });
  const { dataset, listing } = opened;
  try {
    for (const line of [dataset.description, ...dataset.warnings]) note(line);
    const steps = flags.steps ?? usualSteps(dataset, asked);
    const settled = { ...asked, steps, learningRate: flags.learningRate ?? usualRate(steps) };
    const job = { ...settled, id: await runIdOf(settled, data, listing, out) };
    const siteFolder = flags.data ?? join(defaultDataFolder(), job.id);
    const adapterFolder = merge ? join(siteFolder, 'adapter') : out;
    const training = await trainInto(adapterFolder, siteFolder, job, flags, signal);
    if (merge) await exportMerged(adapterFolder, { folder: out, force, warn: note, signal });
    try {
      const result = { out, training, ...(await compareWithBase(adapterFolder, opened, flags, signal)) };
      console.log(flags.json ? JSON.stringify(result, null, 2) : formatResult(result, merge));
    } catch (error) {
      const why = signal.aborted ? 'It was stopped.' : messageOf(error);
      throw new EdgesplitError(printable(`${out} is written, but there is no before and after. ${why}`));
    } finally {
      if (flags.data === undefined) rmSync(siteFolder, { recursive: true, force: true });
    }
  } finally {
    dataset.close();
  }
}

async function run(flags: Flags): Promise<void> {
  const signal = stopSignal(LONGEST_STOP_S);
  await finetune(flags, signal).catch((error) => {
    if (!signal.aborted || error instanceof EdgesplitError) throw error;
    throw new EdgesplitError('Stopped. What was trained is saved, and the same command goes on from there.');
  });
}

export function register(program: Command): void {
  const { heldOut } = trainingSettingsSchema.parse({});
  const command = program
    .command('finetune')
    .description('train a model on your data on this machine, export it, and show a before and after')
    .requiredOption('--model <name>', 'a Hugging Face name, a folder, or "demo"')
    .requiredOption('--train-data <path>', 'a file or folder of chats or text; `edgesplit data` shows how it is read')
    .requiredOption('--out <folder>', 'where to write the adapter')
    .option('--merge', 'write a whole model instead, with the adapter merged in')
    .option('--force', 'replace an export that the folder already holds')
    .option('--prompt <text...>', "what to ask before and after (default: from the data's first records)")
    .option('--text-field <name>', 'the field of each record that holds its text')
    .option('--held-out <fraction>', 'the part of the data, from its end, to evaluate on', numberIn(0, 0.5), heldOut);
  addJobOptions(command, {
    steps: 'default: three passes over the data, from 40 to 1,000 steps',
    learningRate: "AdamW's rate (default: 0.003, or 0.001 for over 100 steps)",
    ...{ share: null, roundEverySteps: null, roundDeadlineS: null, wireBits: null },
  })
    .option('--threads <count>', "the engine's threads (default: one a core, at most 8)", integerIn(1, 1024))
    .option(
      '--port <port>',
      `for the dashboard (default: ${DEFAULT_HTTP_PORT}, or any if that is busy)`,
      integerIn(0, 65_535),
    )
    .option('--data <dir>', 'keep the site here, so that more --steps can follow (default: removed when done)')
    .option('--json', 'print the result as JSON')
    .action(run);
}
