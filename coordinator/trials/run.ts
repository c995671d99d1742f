// One arm, once: start it, play the script until the run ends, wait for the steps under way, and count them.

import { hasTarget } from '../../shared/api/trial-wording.js';
import { nowS, sleep, sleepUntil, withSignal } from '../../shared/async/time.js';
import type { StoredStep } from '../../shared/protocol/measurement.js';
import { LossTrack } from './loss-track.js';
import type { RunResult, TrialStep } from './records.js';
import { type RunContext, startRun, type Turn } from './run-start.js';
import { RunWatch } from './run-watch.js';
import { checkMethodsUnchanged } from './setup.js';
import { Spending } from './spending.js';
import { type Span, Tally } from './tally.js';
import { awaitAgents, POLL_S, stepPatienceS } from './waiting.js';

const TRACE_TICK_S = 0.1;

/** Leaves the last scene standing, so that the steps still under way end as they began. */
async function play({ setup, script, stage }: RunContext, startS: number, over: AbortSignal): Promise<void> {
  const { lengthS, traces } = setup.definition;
  const endS = startS + lengthS;
  const acts: Promise<unknown>[] = [];
  const failures: unknown[] = [];
  const noteFailure = (error: unknown): unknown => error === over.reason || failures.push(error);
  const followTraces = async (): Promise<void> => {
    while (traces.length > 0 && nowS() < endS) {
      stage.showGains(script.at(nowS() - startS));
      await sleep(Math.min(TRACE_TICK_S, endS - nowS()), over);
    }
  };
  const followEvents = async (): Promise<void> => {
    for (const atS of script.changesS) {
      await sleepUntil(startS + atS, over);
      // An agent that is slow to start must not hold up the next event.
      acts.push(stage.show(script.at(atS)).catch(noteFailure));
    }
  };
  // Nothing may still be acting on the fleet when a failure is passed on.
  await Promise.all([followTraces().catch(noteFailure), followEvents().catch(noteFailure)]);
  await Promise.all(acts);
  if (failures.length > 0) throw failures[0];
  await sleepUntil(endS, over).catch(noteFailure);
}

function awaitLastSteps(context: RunContext, devices: string[], endedAtMs: number): Promise<string[]> {
  const { absent } = context.stage;
  return awaitAgents(
    context,
    devices.filter((id) => !absent.has(id)),
    (agent) => agent?.role !== 'device' || !agent.assigned || (agent.lastStep?.endedAtMs ?? 0) >= endedAtMs,
    stepPatienceS(context.site),
  );
}

/** Resolves when the track has an end that no step still on its way can move. */
async function awaitEnd(context: RunContext, devices: string[], track: LossTrack): Promise<void> {
  do {
    while (!track.takeSignOfEnd()) await sleep(POLL_S, context.signal);
    const end = track.end();
    if (end && !track.haveAllFinished) await awaitLastSteps(context, devices, end.atMs);
  } while (!track.end());
}

/** Plays the script for `lengthS`, or until the track ends. */
async function playToEnd(
  context: RunContext,
  devices: string[],
  startedAtMs: number,
  track?: LossTrack,
): Promise<void> {
  const over = new AbortController();
  await withSignal([context.signal, over.signal], async (signal) => {
    const ending =
      track &&
      awaitEnd({ ...context, signal }, devices, track).then(
        () => over.abort(),
        () => undefined,
      );
    await play(context, nowS() - (Date.now() - startedAtMs) / 1000, signal).finally(() => over.abort());
    await ending;
  });
  context.signal.throwIfAborted();
}

const cutAt = (spans: Span[], endS: number): Span[] =>
  spans.filter(([fromS]) => fromS < endS).map(([fromS, toS]) => [fromS, Math.min(toS, endS)]);

export async function performRun(context: RunContext, turn: Turn): Promise<RunResult> {
  const { site, setup, script, signal } = context;
  const { definition, members } = setup;
  const devices = members.filter(({ role }) => role === 'device').map(({ id }) => id);
  const { settledAtMs, startedAtMs, epoch, unsettled, job, firstSteps = [] } = await startRun(context, turn);
  const limitAtMs = startedAtMs + definition.lengthS * 1000;
  const { stabilityTerm, devices: planned } = site.plan();
  const fingerprint = job && site.agent(planned[0]?.id)?.job?.fingerprint;

  const track =
    job?.workload === 'lora' ? new LossTrack({ job, devices, untilLoss: definition.untilLoss, limitAtMs }) : undefined;
  const follow = (steps: StoredStep[]): void => {
    for (const step of steps) track?.add(step);
  };
  const watch = new RunWatch(site, devices, script.movedAgents, startedAtMs);
  let overdue: string[] = [];
  follow(firstSteps);
  site.emitter.on('steps', follow);
  try {
    await playToEnd(context, devices, startedAtMs, track).finally(() => watch.stop());
    if (!track?.haveAllFinished) overdue = await awaitLastSteps(context, devices, track?.end()?.atMs ?? limitAtMs);
  } finally {
    site.emitter.off('steps', follow);
  }
  checkMethodsUnchanged(setup);

  const secondsOf = (atMs: number): number => (atMs - startedAtMs) / 1000;
  const end = track?.end();
  const lengthS = end ? secondsOf(end.atMs) : definition.lengthS;
  const dropped = watch.droppedSteps();
  const windows = devices.map((id) => ({
    id,
    present: cutAt(script.presenceOf(id), Math.min(lengthS, secondsOf(track?.finishedAtMs(id) ?? Infinity))),
    unserved: watch.unservedSpans(id),
    droppedSteps: dropped.get(id) ?? 0,
  }));
  const window = { startedAtMs, lengthS, job: job?.id, devices: windows };
  const tally = new Tally({ ...window, settledAtS: secondsOf(settledAtMs), epoch, unsettled });
  const curve = track?.curve(end?.atMs ?? limitAtMs).map(({ atMs, loss }) => ({ atS: secondsOf(atMs), loss })) ?? [];
  const spending = track && new Spending(window, curve, members);
  async function* tallied(): AsyncIterable<TrialStep> {
    for await (const step of site.readSteps({ sinceMs: settledAtMs })) {
      signal.throwIfAborted();
      spending?.add(step);
      yield { part: tally.add(step), ...step };
    }
  }
  const stepPages = await context.saveSteps(turn.run, tallied());
  return {
    version: 1,
    run: turn.run,
    repetition: turn.repetition,
    arm: turn.arm.name,
    startedAtMs,
    stepPages,
    ...tally.result(),
    unsettled,
    overdue,
    latenessS: watch.latenessS,
    events: watch.events.filter(({ atMs }) => !end || atMs <= end.atMs),
    stabilityTerm,
    job,
    fingerprint,
    learning: track &&
      spending && {
        reached: hasTarget({ goal: definition }) ? (end?.isReached ?? false) : null,
        unevaluated: track.unevaluated(end?.atMs ?? limitAtMs),
        ...spending.result(),
      },
  };
}
