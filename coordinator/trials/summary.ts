// From runs to findings. Only runs are counted as evidence.

import { type Arm, startsFresh } from '../../shared/api/trial.js';
import {
  type ArmFindings,
  type ComparedName,
  type Difference,
  type Interval,
  LEARNING_FIGURES,
  STEP_FIGURES,
  type Summary,
} from '../../shared/api/trial-findings.js';
import { hasTarget } from '../../shared/api/trial-wording.js';
import { mean } from '../../shared/base/statistics.js';
import { type Source, weakestSource } from '../../shared/protocol/measurement.js';
import { cautionsFor } from './cautions.js';
import type { RunResult, Setup, StoredTrial } from './records.js';
import {
  coverageIn,
  DEVICE_FIGURES,
  deviceFigure,
  type FigureName,
  FLEET_FIGURES,
  isFleetFigure,
  known,
  runFigure,
  runsOf,
  type Scoring,
} from './run-figures.js';
import { meanInterval, pairedDifference, within } from './t-test.js';

/** Joins and failovers never take quite the same time, so this much more unserved time is let pass. */
const UNSERVED_TOLERANCE = 0.01;

const byName = <Name extends string, T>(names: readonly Name[], valueFor: (name: Name) => T): Record<Name, T> =>
  Object.fromEntries(names.map((name) => [name, valueFor(name)])) as Record<Name, T>;

const isToTarget = (name: FigureName): boolean => name === 'timeToTargetS' || name === 'energyToTargetJ';
const reachedIn = (runs: RunResult[]): number => runs.filter(({ learning }) => learning?.reached).length;

function intervalOf(runs: RunResult[], name: FigureName, scoring: Scoring): Interval {
  // A mean over only the runs that reached the target would flatter the arm.
  const counted = isToTarget(name) && reachedIn(runs) < runs.length ? [] : runs;
  const least = name === 'delayBias' || name === 'energyBias' ? -1 : 0;
  return within(meanInterval(known(counted.map((run) => runFigure(run, name, scoring)))), least);
}

/** Two runs of one repetition. A mean of devices is taken over those that have the figure in both. */
function pairOf(
  arm: RunResult,
  rival: RunResult,
  name: FigureName,
  scoring: Scoring,
): { arm: number; rival: number }[] {
  const sides = isFleetFigure(name)
    ? [[arm, rival].map((run) => runFigure(run, name, scoring))]
    : arm.devices.map((device, index) =>
        [device, rival.devices[index]].map((each) => deviceFigure(each, name, scoring)),
      );
  const both = sides.map(known).filter((values) => values.length === 2);
  return both.length > 0 ? [{ arm: mean(both.map(([own]) => own)), rival: mean(both.map(([, other]) => other)) }] : [];
}

/** How an arm served less of the fleet than the other, if it did. */
function shortfallOf(runs: RunResult[], others: RunResult[]): string | undefined {
  const { arm } = runs[0];
  if (coverageIn(runs).unservedShare > coverageIn(others).unservedShare + UNSERVED_TOLERANCE)
    return `${arm} left devices unserved for longer`;
  const [idle] = runs.flatMap((run, repetition) =>
    run.devices.filter(({ steps }, index) => steps === 0 && others[repetition].devices[index].steps > 0),
  );
  return idle && `${idle.id} completed no step in a run of ${arm}`;
}

function compare(own: RunResult[], rivals: RunResult[], name: ComparedName, scoring: Scoring): Difference {
  const missed = isToTarget(name) ? [own, rivals].filter((runs) => reachedIn(runs) < runs.length) : [];
  if (missed.length > 0) {
    const told = missed.map((runs) => `${runs[0].arm} reached the target in ${reachedIn(runs)} of ${runs.length} runs`);
    return { ...pairedDifference([]), verdict: 'withheld', reason: told.join(', and ') };
  }
  const paired = pairedDifference(own.flatMap((run, repetition) => pairOf(run, rivals[repetition], name, scoring)));
  const { low, high } = paired.difference;
  if (low === null || high === null) return { ...paired, verdict: 'too-few-repetitions' };
  if (low <= 0 && high >= 0) return { ...paired, verdict: 'not-significant' };
  // The fleet's figures count every device and all of its time, so leaving one out gains nothing.
  const reason = isFleetFigure(name) ? undefined : high < 0 ? shortfallOf(own, rivals) : shortfallOf(rivals, own);
  return reason ? { ...paired, verdict: 'withheld', reason } : { ...paired, verdict: high < 0 ? 'lower' : 'higher' };
}

function sourcesIn(runs: RunResult[], { weights }: Scoring): Summary['sources'] {
  const weakest = (sources: Source[]): Source | null => (sources.length > 0 ? weakestSource(...sources) : null);
  const delayS = weakest(runs.flatMap(({ sources }) => sources.delay));
  const energyJ = weakest(runs.flatMap(({ sources }) => sources.energy));
  // It is worked out from the cut; nothing in a trial measures it.
  const stability = 'estimated';
  const parts = known<Source>([
    weights.delay > 0 ? delayS : null,
    weights.energy > 0 ? energyJ : null,
    weights.stability > 0 ? stability : null,
  ]);
  const learnings = runs.flatMap(({ learning }) => learning ?? []);
  return {
    cost: delayS && (energyJ || weights.energy === 0) ? weakest(parts) : null,
    delayS,
    energyJ,
    stability,
    ...(learnings.length > 0 && {
      timeToTargetS: delayS,
      energyToTargetJ: weakest(known(learnings.map(({ energySource }) => energySource))),
      heldOutLoss: learnings.some(({ curve }) => curve.length > 0) ? delayS : null,
    }),
  };
}

/** The first arm meets each of the others. In a sweep of several arms, it does so at each value. */
function contestsOf(arms: Arm[]): [Arm, Arm][] {
  const isByValue = new Set(arms.map(({ swept }) => swept?.arm)).size > 1;
  return arms.flatMap((rival): [Arm, Arm][] => {
    const first = arms.find(({ swept }) => !isByValue || swept?.value === rival.swept?.value) ?? rival;
    return first === rival ? [] : [[first, rival]];
  });
}

function goalOf({ definition, settings }: Setup): Summary['goal'] {
  const { untilLoss, steps, lengthS } = definition;
  return startsFresh(definition) && settings.job?.workload === 'lora' ? { untilLoss, steps, lengthS } : undefined;
}

export function summarise(trial: StoredTrial): Summary {
  const { setup, progress, runs } = trial;
  const goal = goalOf(setup);
  const arms = setup.definition.arms.map(({ name }): ArmFindings => {
    const own = runsOf(runs, name);
    const figures = byName([...DEVICE_FIGURES, ...(goal ? FLEET_FIGURES : [])], (each) => intervalOf(own, each, setup));
    return { name, ...coverageIn(own), ...(hasTarget({ goal }) && { reachedRuns: reachedIn(own) }), figures };
  });
  const compared: ComparedName[] = [...STEP_FIGURES, ...(goal ? LEARNING_FIGURES : [])];
  const comparisons = contestsOf(setup.definition.arms).map(([arm, rival]) => ({
    arm: arm.name,
    rival: rival.name,
    figures: byName(
      compared.filter((name) => hasTarget({ goal }) || !isToTarget(name)),
      (name) => compare(runsOf(runs, arm.name), runsOf(runs, rival.name), name, setup),
    ),
  }));
  const stabilityTerms = [...new Set(runs.map(({ stabilityTerm = 'bound' }) => stabilityTerm))];
  return {
    version: 1,
    id: progress.id,
    name: progress.name,
    state: progress.state,
    repetitions: runs.length / arms.length,
    emulated: progress.emulated,
    weights: setup.weights,
    scales: setup.scales,
    goal,
    ...(stabilityTerms.some((term) => term !== 'bound') && { stabilityTerms }),
    sources: sourcesIn(runs, setup),
    arms,
    comparisons,
    cautions: cautionsFor(trial),
  };
}
