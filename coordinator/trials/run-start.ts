// Brings the fleet to the start of a run: the script undone, the arm applied, and for a fresh run a job of its own.

import { type Arm, startsFresh } from '../../shared/api/trial.js';
import { newTrialJobId } from '../../shared/api/trial-job.js';
import { sleep } from '../../shared/async/time.js';
import { InputError } from '../../shared/base/errors.js';
import type { Job } from '../../shared/protocol/job.js';
import type { StoredStep } from '../../shared/protocol/measurement.js';
import type { SettingsChange } from '../../shared/protocol/settings.js';
import type { Site } from '../site/site.js';
import { armJob, armSettings } from './arms.js';
import type { BorrowedSettings } from './borrowed-settings.js';
import type { Setup, TrialStep } from './records.js';
import type { Script } from './script.js';
import type { Stage } from './stage.js';
import { agentsOf, awaitAgents, isReady, stepPatienceS } from './waiting.js';

/** An arm's job may name a model that the agents have yet to download. */
const PREPARING_PATIENCE_S = 3600;

export interface RunContext {
  site: Site;
  trial: string;
  setup: Setup;
  script: Script;
  stage: Stage;
  settings: BorrowedSettings;
  signal: AbortSignal;
  saveSteps(run: number, steps: AsyncIterable<TrialStep>): Promise<number>;
}

export interface Turn {
  arm: Arm;
  repetition: number;
  run: number;
}

export interface RunStart {
  /** When the arm was in force, and when the run began to count. */
  settledAtMs: number;
  startedAtMs: number;
  /** The epoch that carried the arm, and the agents that were late to apply it. */
  epoch: number;
  unsettled: string[];
  job?: Job;
  /** Those that were stored while the first plan was still going out to other devices. */
  firstSteps?: StoredStep[];
}

/** Undoes the last run's script, and waits until the coordinator has heard of it. */
async function reset(context: RunContext): Promise<void> {
  const { setup, script, stage } = context;
  const { events, traces } = setup.definition;
  await stage.show(script.at(-1));
  const resetAtMs = Date.now();
  const { absent } = stage;
  const touched = [
    ...events.flatMap(({ fail, join, fade }) => fail ?? join ?? fade?.device ?? []),
    ...traces.map(({ device }) => device),
  ];
  await awaitAgents(context, [...new Set(touched)], (agent, id) =>
    absent.has(id) ? !agent?.online : isReady(agent) && (agent?.lastSeenAtMs ?? 0) > resetAtMs,
  );
}

/** Trying again would not mend a user's method that fails. */
function changeFor({ site, settings }: RunContext, arm: Arm, change: SettingsChange): Promise<void> {
  return settings.change(change).catch((error) => {
    const { methodFailure } = site.plan();
    throw methodFailure ? new InputError(`Arm "${arm.name}": ${methodFailure}`) : error;
  });
}

async function continueJob(context: RunContext, { arm, repetition }: Turn): Promise<RunStart> {
  const { site, setup, signal } = context;
  await reset(context);
  const patienceS = stepPatienceS(site);
  // With a switching cost the plan would cling to where the last run ended, even if that was the same arm's.
  await changeFor(context, arm, { ...armSettings(arm, repetition, setup), switchingCost: 0 });
  const { epoch, devices } = site.plan();
  await changeFor(context, arm, { switchingCost: setup.settings.switchingCost });
  const unsettled = await awaitAgents(
    context,
    [...new Set(devices.flatMap(({ id, server }) => [id, server]))],
    (agent) => !agent?.online || agent.appliedEpoch >= epoch,
    patienceS,
  );
  const settledAtMs = Date.now();
  await sleep(setup.definition.warmUpS, signal);
  return { settledAtMs, startedAtMs: Date.now(), epoch, unsettled };
}

async function awaitJob(context: RunContext, arm: Arm, job: Job): Promise<void> {
  const ids = context.setup.members.map(({ id }) => id);
  const [late] = await awaitAgents(
    context,
    ids,
    (agent, id) => {
      const status = agent?.job?.job === job.id ? agent.job : undefined;
      if (agent?.online && status?.state === 'failed')
        throw new InputError(`Arm "${arm.name}": "${id}" cannot train its job. ${status.detail ?? ''}`);
      return !agent?.online || status?.state === 'ready';
    },
    PREPARING_PATIENCE_S,
  );
  if (late !== undefined)
    throw new InputError(
      `Arm "${arm.name}": "${late}" did not get ready in an hour. ${agentsOf(context.site).get(late)?.waitingFor ?? ''}`,
    );
}

/** The fleet is paused until every agent has loaded the job, so that all start at one moment and from one plan. */
async function startJob(context: RunContext, { arm, repetition, run }: Turn): Promise<RunStart> {
  const { site, trial, setup } = context;
  const job = armJob(arm, repetition, setup, newTrialJobId(trial, run));
  // While agents get ready one by one, plans are of no use, so the quickest method makes them.
  await context.settings.change({ job, paused: true, method: 'unmanaged', switchingCost: 0 });
  await reset(context);
  await awaitJob(context, arm, job);
  // The arm's job may name another model, whose shape comes with the next plan.
  await context.settings.change({});
  await changeFor(context, arm, armSettings(arm, repetition, { ...setup, model: site.plan().model ?? setup.model }));
  const firstSteps: StoredStep[] = [];
  const keep = (steps: StoredStep[]): unknown => firstSteps.push(...steps);
  site.emitter.on('steps', keep);
  await changeFor(context, arm, { paused: undefined, switchingCost: setup.settings.switchingCost }).finally(() =>
    site.emitter.off('steps', keep),
  );
  const { epoch, plannedAtMs } = site.plan();
  return { settledAtMs: plannedAtMs, startedAtMs: plannedAtMs, epoch, unsettled: [], job, firstSteps };
}

export async function startRun(context: RunContext, turn: Turn): Promise<RunStart> {
  const { definition } = context.setup;
  if (!startsFresh(definition)) return continueJob(context, turn);
  if (definition.warmUpS > 0) {
    await startJob(context, turn);
    await sleep(definition.warmUpS, context.signal);
  }
  return startJob(context, turn);
}
