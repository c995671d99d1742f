import type { Arm } from '../../shared/api/trial.js';
import { median } from '../../shared/base/statistics.js';
import { formatCount, formatSi } from '../../shared/base/units.js';
import type { Applied, Control } from '../../shared/protocol/messages.js';
import { allowedPlacementsOf } from './arms.js';
import type { DeviceResult, RunResult, StoredTrial } from './records.js';
import { runsOf } from './run-figures.js';
import { Script } from './script.js';

const MOST_NAMES = 5;
const FEW_STEPS = 3;
const NOTICEABLE_UNSERVED = 0.1;
/** Timers this late, as a fraction of a step, show in an emulated fleet's delays. */
const NOTICEABLE_LATENESS = 0.05;

type Caution = string | false | undefined;

function listed(ids: string[]): string {
  const names = [...new Set(ids)];
  const rest = names.length - MOST_NAMES;
  return names.slice(0, MOST_NAMES).join(', ') + (rest > 0 ? ` and ${rest} more` : '');
}

const devicesWhere = (runs: RunResult[], test: (device: DeviceResult) => boolean): string =>
  listed(runs.flatMap(({ devices }) => devices.filter(test).map(({ id }) => id)));

function cautionsForArm({ name, method, placement, costModel }: Arm, { setup, runs }: StoredTrial): Caution[] {
  const own = runsOf(runs, name);
  const missed = own.filter(({ learning }) => learning?.reached === false).length;
  const unmetered = own.filter(({ learning }) => learning?.spentJ === null).length;
  const unevaluated = listed(own.flatMap(({ learning }) => learning?.unevaluated ?? []));
  const unplaced = listed(
    setup.members
      .filter((member) => member.role === 'device' && placement && !allowedPlacementsOf(member).includes(placement))
      .map(({ id }) => id),
  );
  const failure = own.flatMap(({ events }) => events).find(({ kind }) => kind === 'method');
  return [
    missed > 0 && `Under ${name}, ${missed} of ${formatCount(own.length, 'run')} did not reach the target.`,
    unmetered > 0 &&
      unmetered < own.length &&
      `Under ${name}, the fleet's energy is missing from ${formatCount(unmetered, 'run')}. Its mean is over the others.`,
    unevaluated &&
      `Under ${name}, no held-out loss came from ${unevaluated} in at least one run, so the fleet's loss was unknown there.`,
    unplaced && `Under ${name}, ${unplaced} did not allow the placement ${placement}, and kept to another.`,
    failure && `Under ${name}, the method failed during a run. ${failure.text}`,
    method === 'local-only' &&
      `The method of ${name} is the deepest cut, which still needs a server. For training on the devices alone, use placement: local.`,
    method === 'unmanaged' &&
      (costModel ?? setup.settings.costModel) !== 'queued' &&
      'Under this cost model agents keep to their shares, which slows an unmanaged arm more than having no coordinator would. Compare under costModel queued.',
  ];
}

/** Whatever a reader should know before quoting the figures, in plain sentences. */
export function cautionsFor(trial: StoredTrial): string[] {
  const { setup, progress, runs } = trial;
  const { arms, repetitions, events } = setup.definition;
  const finished = runs.length / arms.length;
  const devices = runs.flatMap((run) => run.devices).filter(({ steps }) => steps > 0);
  const typicalDelayS = median(devices.map(({ figures }) => figures.delayS ?? 0));
  const latenessS = median(runs.map((run) => run.latenessS));
  const withoutEnergy = devicesWhere(runs, ({ steps, figures }) => steps > 0 && figures.energyJ === null);
  const dropping = devicesWhere(runs, ({ droppedSteps }) => droppedSteps > 0);
  const unsettled = listed(runs.flatMap((run) => run.unsettled));
  const overdue = listed(runs.flatMap((run) => run.overdue));
  const scripted = new Script(setup.definition, setup.drainsInPlaceOfFailures).movedAgents;
  const strays = listed(
    runs
      .flatMap((run) => run.events)
      .flatMap(({ kind, agent }) =>
        ['joined', 'left'].includes(kind) && agent && !scripted.has(agent) ? [agent] : [],
      ),
  );
  // Under `queued` a clock that cannot be set is planned at its real speed, and no link is meant to be held.
  const controlsOf = (applied: Applied | null): (Control | undefined)[] =>
    setup.settings.costModel === 'queued' ? [applied?.txPowerW] : Object.values(applied ?? {});
  const uncontrolled = listed(
    setup.members
      .filter(({ applied }) => controlsOf(applied).some((control) => control?.how === 'unavailable'))
      .map(({ id }) => id),
  );

  const cautions = [
    finished < repetitions && `The trial is unfinished: these are ${finished} of ${repetitions} repetitions.`,
    finished === 1 && 'One repetition gives no interval. Run at least two.',
    ...arms.map(({ name }) => {
      const own = runsOf(runs, name);
      const idle = devicesWhere(own, ({ steps, presentS }) => steps === 0 && presentS > 0);
      return (
        idle &&
        `Under ${name}, ${idle} completed no step in at least one run. That arm's means leave out such a device, and a comparison leaves it out of both arms.`
      );
    }),
    ...arms.map(({ name }) => {
      const own = runsOf(runs, name);
      const unserved = devicesWhere(own, ({ unservedS, presentS }) => unservedS > NOTICEABLE_UNSERVED * presentS);
      return (
        unserved &&
        `Under ${name}, ${unserved} went unserved for part of a run. That time counts towards delay, but adds no energy.`
      );
    }),
    setup.settings.job?.workload === 'synthetic' &&
      setup.members.some(({ emulated }) => !emulated) &&
      'The workload was synthetic: the traffic was real, but no model was trained and the computing was paced.',
    withoutEnergy &&
      `No energy figure came from ${withoutEnergy}. Energy, and any cost that weighs it, leave them out.`,
    dropping && `Steps were dropped from a full spool on ${dropping}. Their time counts as lost.`,
    unsettled && `${unsettled} did not apply an arm in time. A late device's earlier steps are not counted.`,
    overdue && `The last step of ${overdue} did not arrive in time in at least one run. Its time counts as lost.`,
    strays && `${strays} joined or left during a run, which the script did not ask for. The manifest has the events.`,
    uncontrolled && `Some settings could not be applied on ${uncontrolled}. The fleet's table says which.`,
    ...arms.flatMap((arm) => cautionsForArm(arm, trial)),
    new Set(runs.map(({ stabilityTerm = 'bound' }) => stabilityTerm)).size > 1 &&
      'The arms did not all plan with the same stability term, so their costs do not compare.',
    setup.drainsInPlaceOfFailures &&
      events.some(({ fail }) => fail !== undefined) &&
      'Scripted failures were played as drains, since these servers cannot be crashed from the coordinator. Nothing here measures the time to detect a failure.',
    median(devices.map(({ steps }) => steps)) < FEW_STEPS &&
      `A typical device made fewer than ${FEW_STEPS} steps in a run. Raise lengthS.`,
    progress.emulated &&
      latenessS > NOTICEABLE_LATENESS * typicalDelayS &&
      `The machine was busy: one timer in twenty ran ${formatSi(latenessS, 's')} late or more, which lengthens emulated steps. Repeat the trial on a quiet machine.`,
    progress.interruptions.length > 0 &&
      `The trial was resumed after ${formatCount(progress.interruptions.length, 'interruption')}. A repetition that was cut short was run again whole.`,
  ];
  return [...new Set(cautions.flatMap((caution) => caution || []))];
}
