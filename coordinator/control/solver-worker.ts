// The planner's thread.
import { parentPort } from 'node:worker_threads';
import { messageOf } from '../../shared/base/errors.js';
import type { Explanation, Plan } from '../../shared/planning/plan.js';
import type { Scenario } from '../../shared/planning/scenario.js';
import { explain, type PlanOptions, type Proposal, plan } from '../planner/index.js';
import { MethodError } from '../planner/own/method-error.js';
import { steadyPlan } from '../planner/queued/steady.js';
import { type Parcel, pack, unpack } from './parcel.js';

type Options = Omit<PlanOptions, 'previous' | 'propose'>;
export type SolverRequest = { scenario: Parcel<Scenario> } & (
  | { kind: 'plan'; options: Options; previous?: Parcel<Plan>; isCalm: boolean }
  | { kind: 'score'; options: Options; answer: unknown }
  | { kind: 'explain'; plan: Parcel<Plan>; device: string }
);
export type SolverResponse =
  { plan: Parcel<Plan> } | { explanation: Explanation } | { error: string; isRefusal: boolean };

async function solve(scenario: Scenario, options: PlanOptions, isCalm: boolean): Promise<Plan> {
  const found = await plan(scenario, options);
  // Any other method follows its own rule, whatever that costs.
  const isSteady = isCalm && found.method === 'optimal';
  return isSteady && options.previous ? steadyPlan(scenario, options.previous, found) : found;
}

async function respond(request: SolverRequest): Promise<SolverResponse> {
  const scenario = await unpack(request.scenario);
  switch (request.kind) {
    case 'plan': {
      const previous = request.previous && (await unpack(request.previous));
      return { plan: await pack(await solve(scenario, { ...request.options, previous }, request.isCalm)) };
    }
    case 'score':
      return {
        plan: await pack(await plan(scenario, { ...request.options, propose: () => request.answer as Proposal })),
      };
    case 'explain':
      return { explanation: explain(scenario, await unpack(request.plan), request.device) };
  }
}

const refuse = (error: unknown): SolverResponse => ({
  error: messageOf(error),
  isRefusal: error instanceof MethodError,
});

parentPort?.on('message', async (request: SolverRequest) =>
  parentPort?.postMessage(await respond(request).catch(refuse)),
);
