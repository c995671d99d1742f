// The planner's thread.
import { parentPort } from 'node:worker_threads';
import { messageOf } from '../../shared/base/errors.js';
import type { Explanation, Plan } from '../../shared/planning/plan.js';
import type { Scenario } from '../../shared/planning/scenario.js';
import { explain, type PlanOptions, type Proposal, plan, repredict } from '../planner/index.js';
import { MethodError } from '../planner/own/method-error.js';
import { isWorthChanging } from './calm.js';

export type SolverRequest =
  | { kind: 'plan'; scenario: Scenario; options: PlanOptions; isCalm: boolean }
  | { kind: 'score'; scenario: Scenario; options: PlanOptions; answer: unknown }
  | { kind: 'explain'; scenario: Scenario; plan: Plan; device: string };
export type SolverResponse = { plan: Plan } | { explanation: Explanation } | { error: string; isRefusal: boolean };

async function solve(scenario: Scenario, options: PlanOptions, isCalm: boolean): Promise<Plan> {
  const found = await plan(scenario, options);
  // Any other method follows its own rule, whatever that costs.
  const standing = isCalm && found.method === 'optimal' && options.previous && repredict(scenario, options.previous);
  return standing && !isWorthChanging(standing, found)
    ? { ...standing, lowerBound: found.lowerBound, solveMs: found.solveMs }
    : found;
}

async function respond(request: SolverRequest): Promise<SolverResponse> {
  try {
    if (request.kind === 'plan') return { plan: await solve(request.scenario, request.options, request.isCalm) };
    if (request.kind === 'score') {
      const { scenario, options, answer } = request;
      return { plan: await plan(scenario, { ...options, propose: () => answer as Proposal }) };
    }
    return { explanation: explain(request.scenario, request.plan, request.device) };
  } catch (error) {
    return { error: messageOf(error), isRefusal: error instanceof MethodError };
  }
}

parentPort?.on('message', async (request: SolverRequest) => parentPort?.postMessage(await respond(request)));
