// One round of the control loop: assess, solve, store the epoch, publish what changed.

import { setImmediate as nextTurn } from 'node:timers/promises';
import type { FleetEvent, LivePlan } from '../../shared/api/fleet-view.js';
import { TimeSlice } from '../../shared/async/time-slice.js';
import type { Explanation, Plan } from '../../shared/planning/plan.js';
import type { ModelShape, Scenario } from '../../shared/planning/scenario.js';
import { hasFeature, upgradeReason, type Work, workFor } from '../../shared/protocol/features.js';
import type { Assignment, Task } from '../../shared/protocol/messages.js';
import type { Settings } from '../../shared/protocol/settings.js';
import type { Member, Roster } from '../fleet/roster.js';
import { MethodError } from '../planner/own/method-error.js';
import { methodFileOf, unavailability } from '../planner/own/registry.js';
import { DEFAULT_TIMEOUT_S } from '../planner/own/run.js';
import { KEYS, type PlanHead } from '../store/formats.js';
import { forEachBounded, type StateStore } from '../store/state.js';
import { assess, NO_SHORTFALLS, type Shortfalls, type Situation } from './assess.js';
import { saysNothingNew, withHeldRates } from './calm.js';
import { findDrift } from './drift.js';
import { chooseScales, type FixedScales } from './fixed-scales.js';
import { eventsBetween } from './plan-events.js';
import { Solver } from './solver.js';
import { isNearlySame, listsOf, loadsOf, probesOf, type ReportOf, tasksOf } from './tasks.js';

const BUDGET_MS = { least: 1500, perDevice: 0.5 };
const LONGEST_LEAP = 1e8;
const NO_TOTALS = { delayS: 0, energyJ: 0, stability: 0 };

export function emptyPlan({ method }: Settings): Plan {
  const scales = { delayS: 1, energyJ: 1, stability: 1 };
  return {
    version: 1,
    method,
    cost: 0,
    lowerBound: 0,
    solveMs: 0,
    scales,
    totals: NO_TOTALS,
    servers: [],
    devices: [],
    unserved: [],
  };
}

/** The first release's clients refuse a plan whose model has any other field. */
function outlineOf({ layers, hidden, bytesPerValue, headLayers }: ModelShape): ModelShape {
  return { layers, hidden, bytesPerValue, headLayers };
}

function isOutdated({ assignment: held, online }: Member, work: Work): boolean {
  const partsOf = ({ job, task, queued, probe }: Work): unknown => [job, task, queued, probe];
  if (held && isNearlySame(partsOf(held), partsOf(work))) return false;
  // An offline agent needs only to lose its task. It is given the job when it is back.
  return online || Boolean(held?.task ?? work.task);
}

interface Solved {
  situation: Situation;
  scenario: Scenario | undefined;
  plan: Plan | undefined;
  fixedScales: FixedScales;
  tasks: Map<string, Task>;
  shortfalls: Shortfalls;
}

export class Replanner {
  plan: LivePlan;
  /** What was last solved for, even if that left `plan` as it was. Drift is counted from it. */
  scenario: Scenario | undefined;
  /** The latest assessment, which may be newer than the plan. */
  situation: Situation | undefined;
  /** The fraction of its time that each server is planned to spend computing. */
  loads: ReadonlyMap<string, number> = new Map();
  private readonly solver = new Solver();
  /** Previews and explanations have their own thread, so that they never delay a replan. */
  private readonly adviser = new Solver();
  private plannedSettings: Settings | undefined;
  private shortfalls = NO_SHORTFALLS;
  private readonly overtaken = new Set<string>();
  private leastEpoch = 0;

  constructor(
    private head: PlanHead,
    private readonly roster: Roster,
    private readonly state: StateStore,
    private readonly record: (event: Omit<FleetEvent, 'version' | 'atMs'>) => void,
  ) {
    const tasks = [...roster.members.values()].flatMap(({ id, assignment }): [string, Task][] =>
      assignment?.task ? [[id, assignment.task]] : [],
    );
    this.plan = { ...head.plan, ...listsOf(tasks), unserved: [] };
  }

  get store(): string {
    return this.head.store;
  }

  /**
   * After a restore from a backup, agents hold epochs that this store has not reached, and would ignore it. Each may
   * move the epoch on once, and only so far, so that a false claim does no harm. True when a new plan is needed.
   */
  overtake({ id, report, assignment }: Member): boolean {
    const { epoch } = this.head.plan;
    const isAhead = report.store === this.store && report.epoch > (assignment?.epoch ?? epoch);
    if (!isAhead || this.overtaken.has(id) || report.epoch > epoch + LONGEST_LEAP) return false;
    this.overtaken.add(id);
    this.leastEpoch = Math.max(this.leastEpoch, report.epoch);
    this.roster.dropAssignment(id);
    return true;
  }

  /** Why the plan no longer fits the fleet, if it does not. */
  async drift(settings: Settings): Promise<string | undefined> {
    this.situation = await assess(this.roster.members.values(), settings, Date.now(), this.shortfalls);
    const { scenario } = this.situation;
    await nextTurn();
    return scenario && this.scenario && findDrift(this.scenario, this.plan, scenario);
  }

  async preview(settings: Settings): Promise<Plan | undefined> {
    return (await this.solveWithinFeatures(this.adviser, settings, false)).plan;
  }

  async explain(device: string): Promise<Explanation | undefined> {
    const leftOut = this.situation?.leftOut.get(device);
    if (leftOut) return { id: device, reasons: [leftOut], binding: [], runnerUp: null };
    return this.scenario?.devices.some(({ id }) => id === device)
      ? this.adviser.explain(this.scenario, this.plan, device)
      : undefined;
  }

  /** False when drift turned out to call for no change. The signal ends a user's own method. */
  async replan(settings: Settings, cause: string, isForDrift: boolean, signal?: AbortSignal): Promise<boolean> {
    const isCalm = settings.costModel === 'queued' && settings === this.plannedSettings;
    const solved = await this.solveWithinFeatures(this.solver, settings, isCalm, signal).catch((error) => {
      if (error instanceof MethodError) this.noteMethod(`The fleet stays on its last good plan. ${error.message}`);
      throw error;
    });
    const unavailable = unavailability(settings.method);
    this.noteMethod(unavailable && `${unavailable} Until then the optimal method plans.`);
    const { situation, scenario, plan = emptyPlan(settings), fixedScales } = solved;
    if (isCalm && isForDrift && saysNothingNew(this.plan, plan)) {
      this.scenario = scenario;
      return false;
    }
    const { servers, devices, unserved, overMaxDelay, trace: _, ...summary } = plan;
    const headline = {
      ...summary,
      epoch: Math.max(this.head.plan.epoch, this.leastEpoch) + 1,
      plannedAtMs: Date.now(),
      cause,
      weights: settings.weights,
      model: scenario ? outlineOf(scenario.model) : null,
    };
    // Even if the write seems to fail it may have landed, so this epoch is spent either way.
    this.head = { ...this.head, plan: headline, fixedScales };
    await this.state.put(KEYS.plan, this.head);

    const probedBy = (id: string): string[] | undefined => this.roster.members.get(id)?.assignment?.probe;
    const probes = scenario && !settings.paused ? await probesOf(scenario, plan, this.reportOf, probedBy) : new Map();
    await this.publish(settings.paused ? new Map() : solved.tasks, probes, settings);
    const loads = scenario ? loadsOf(scenario, plan) : new Map();
    await nextTurn();
    const before = this.plan;
    const needUpgrade = [...situation.needUpgrade].map(([id, reason]) => ({ id, reason }));
    const outdatedDevices = needUpgrade.filter(({ id }) => this.roster.members.get(id)?.report.role === 'device');
    this.plan = {
      ...headline,
      servers,
      devices,
      unserved: [...unserved, ...outdatedDevices],
      ...(overMaxDelay && { overMaxDelay }),
      ...(before.methodFailure && { methodFailure: before.methodFailure }),
      ...(needUpgrade.length > 0 && { needUpgrade }),
    };
    this.shortfalls = solved.shortfalls;
    this.loads = loads;
    this.scenario = scenario;
    this.situation = situation;
    this.plannedSettings = settings;
    for (const event of eventsBetween(before, this.plan)) this.record(event);
    return true;
  }

  async close(): Promise<void> {
    await Promise.all([this.solver.close(), this.adviser.close()]);
  }

  private readonly reportOf: ReportOf = (id) => this.roster.members.get(id)?.report;

  private noteMethod(failure: string | undefined): void {
    const { methodFailure, ...plan } = this.plan;
    if (failure === methodFailure) return;
    // A method that fails in new words each time must not fill the log.
    if (!failure || !methodFailure) this.record({ kind: 'method', text: failure ?? "The site's method plans again" });
    this.plan = { ...plan, ...(failure && { methodFailure: failure }) };
  }

  /** What a task needs shows only in the plan. Whoever lacks it is spared that task, and the fleet is planned again. */
  private async solveWithinFeatures(
    solver: Solver,
    settings: Settings,
    isCalm: boolean,
    signal?: AbortSignal,
  ): Promise<Solved> {
    const shortfalls = { unfitForTask: new Map<string, string>(), keptToSplit: new Set<string>() };
    const { unfitForTask, keptToSplit } = shortfalls;
    for (;;) {
      const situation = await assess(this.roster.members.values(), settings, Date.now(), shortfalls);
      const { scenario, plan, fixedScales } = await this.solve(solver, situation, settings, isCalm, signal);
      const keptBefore = keptToSplit.size;
      for (const { id, placement, server } of plan?.devices ?? []) {
        const report = this.reportOf(server);
        if (placement === 'server' && report && !hasFeature(report, 'placements')) keptToSplit.add(id);
      }
      if (keptToSplit.size > keptBefore) continue;

      const tasks = scenario && plan ? await tasksOf(scenario, plan, this.reportOf) : new Map<string, Task>();
      const unfitBefore = unfitForTask.size;
      const slice = new TimeSlice();
      for (const [id, task] of tasks) {
        if (slice.isOver) await slice.next();
        const report = this.reportOf(id);
        const reason = report && upgradeReason(report, { task });
        if (reason) unfitForTask.set(id, reason);
      }
      if (unfitForTask.size === unfitBefore) return { situation, scenario, plan, fixedScales, tasks, shortfalls };
    }
  }

  private async solve(
    solver: Solver,
    situation: Situation,
    settings: Settings,
    isCalm: boolean,
    signal: AbortSignal | undefined,
  ): Promise<{ scenario?: Scenario; plan?: Plan; fixedScales: FixedScales }> {
    await nextTurn();
    const fixedScales = chooseScales(situation, this.head.fixedScales);
    await nextTurn();
    if (!situation.scenario) return { fixedScales };
    const scenario = { ...situation.scenario, scales: situation.scenario.scales ?? fixedScales?.scales };
    // The switching cost is there to ignore noise. What an operator asks for is no noise, and must not depend on the plan before.
    const objectiveOf = ({ weights, method, pins, drained, costModel, calibrate, stability }: Settings): unknown => [
      weights,
      method,
      pins,
      drained,
      costModel,
      calibrate,
      stability,
    ];
    const isSameObjective =
      !this.plannedSettings || isNearlySame(objectiveOf(this.plannedSettings), objectiveOf(settings));
    const options = {
      method: unavailability(settings.method) ? 'optimal' : settings.method,
      seed: settings.seed,
      previous: this.plan.devices.length > 0 ? this.plan : undefined,
      budgetMs: Math.max(BUDGET_MS.least, BUDGET_MS.perDevice * scenario.devices.length),
    };
    const asked = isSameObjective ? scenario : { ...scenario, switchingCost: 0 };
    const file = methodFileOf(settings.method);
    const timeoutS = settings.methodTimeoutS ?? DEFAULT_TIMEOUT_S;
    const limits = { timeoutS, signal, cure: 'Give it longer with the methodTimeoutS setting.' };
    const plan = await (file ? solver.planBy(file, asked, options, limits) : solver.plan(asked, options, isCalm));
    return { scenario, fixedScales, plan };
  }

  private async publish(tasks: Map<string, Task>, probes: Map<string, string[]>, settings: Settings): Promise<void> {
    const site = { job: settings.job, queued: settings.costModel === 'queued' };
    const slice = new TimeSlice();
    // Servers first, so that a device seldom reaches a server that has not heard of it.
    for (const role of ['server', 'device']) {
      const outdated = new Map<string, Work>();
      for (const member of [...this.roster.members.values()]) {
        if (slice.isOver) await slice.next();
        if (member.report.role !== role) continue;
        const task = tasks.get(member.id) ?? null;
        const work = workFor(member.report, {
          ...site,
          task: site.queued ? withHeldRates(task, member.assignment?.task) : task,
          probe: probes.get(member.id),
        });
        if (isOutdated(member, work)) outdated.set(member.id, work);
      }
      await forEachBounded(outdated, ([id, work]) => {
        const assignment: Assignment = { version: 1, store: this.store, epoch: this.head.plan.epoch, ...work };
        return this.roster.assign(id, assignment, () => this.state.put(KEYS.assignment(id), assignment));
      });
    }
  }
}
