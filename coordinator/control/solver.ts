import { withSignal } from '../../shared/async/time.js';
import { WorkerClient } from '../../shared/async/worker-client.js';
import { EdgesplitError } from '../../shared/base/errors.js';
import { packageFile } from '../../shared/node/paths.js';
import { nodeThread } from '../../shared/node/thread.js';
import type { Explanation, Plan } from '../../shared/planning/plan.js';
import type { Scenario } from '../../shared/planning/scenario.js';
import type { PlanOptions } from '../planner/index.js';
import { openServers } from '../planner/method/allowed.js';
import { canBeServed } from '../planner/method/limits.js';
import { defaultScales } from '../planner/method/scales.js';
import { MethodError } from '../planner/own/method-error.js';
import type { MethodFile } from '../planner/own/registry.js';
import { type RunLimits, runMethod } from '../planner/own/run.js';
import { pack, unpack } from './parcel.js';
import type { SolverRequest, SolverResponse } from './solver-worker.js';

/** Far beyond any budget. A thread that takes this long is replaced. */
const STUCK_AFTER_S = 120;
const MOST_WAITING = 16;

/** The planner on a thread of its own, so that a solve never holds up a heartbeat. The thread starts on first use. */
export class Solver {
  private readonly worker = new WorkerClient<SolverRequest, SolverResponse>(
    nodeThread(packageFile('dist/coordinator/control/solver-worker.js')),
    { timeout: { seconds: STUCK_AFTER_S, error: () => new Error('The planner did not finish.') } },
  );
  private readonly closing = new AbortController();
  private runningMethods = 0;

  /** In a calm solve, the previous plan stands wherever a change is not worth it. */
  async plan(scenario: Scenario, { previous, ...options }: PlanOptions, isCalm: boolean): Promise<Plan> {
    const packed = { scenario: await pack(scenario), previous: previous && (await pack(previous)) };
    return this.askForPlan({ kind: 'plan', ...packed, options, isCalm });
  }

  /** Runs a user's own method, and has its answer checked and scored. With nothing to serve, it is not run. */
  async planBy(file: MethodFile, scenario: Scenario, options: PlanOptions, limits: RunLimits): Promise<Plan> {
    const { seed = 1, previous, budgetMs } = options;
    const open = openServers(scenario.servers);
    const scaled = { ...scenario, scales: scenario.scales ?? defaultScales(scenario) };
    const asked = { seed, previous, budgetMs: (1000 * limits.timeoutS) / 2 };
    const startMs = performance.now();
    this.refuseIfBusy();
    this.runningMethods++;
    const answer = await withSignal([this.closing.signal, limits.signal], async (signal) =>
      scenario.devices.some((device) => canBeServed(device, open))
        ? runMethod(file, scaled, asked, { ...limits, signal })
        : { devices: [] },
    ).finally(() => this.runningMethods--);
    const solveMs = performance.now() - startMs;
    const scoring = { scenario: await pack(scaled), options: { method: file.name, budgetMs } };
    return { ...(await this.askForPlan({ kind: 'score', ...scoring, answer })), solveMs };
  }

  async explain(scenario: Scenario, plan: Plan, device: string): Promise<Explanation | undefined> {
    const response = await this.ask({
      kind: 'explain',
      scenario: await pack(scenario),
      plan: await pack(plan),
      device,
    });
    return 'explanation' in response ? response.explanation : undefined;
  }

  close(): Promise<void> {
    this.closing.abort();
    return this.worker.close();
  }

  private async askForPlan(request: SolverRequest): Promise<Plan> {
    const response = await this.ask(request);
    if ('plan' in response) return unpack(response.plan);
    if ('error' in response && response.isRefusal) throw new MethodError(response.error);
    throw new EdgesplitError(`The planner failed: ${'error' in response && response.error}`);
  }

  private refuseIfBusy(): void {
    if (this.worker.pendingCalls + this.runningMethods >= MOST_WAITING)
      throw new EdgesplitError('The planner is busy. Try again in a moment.');
  }

  private async ask(request: SolverRequest): Promise<SolverResponse> {
    this.refuseIfBusy();
    return this.worker.call(request);
  }
}
