import type { AgentView } from '../../shared/api/fleet-view.js';
import { nowS, sleep } from '../../shared/async/time.js';
import type { Site } from '../site/site.js';

export const POLL_S = 0.05;
/** Looking at a large fleet may take at most this part of the time. */
const POLLING_DUTY = 0.1;
/** How long an agent may take to start or leave. */
const AGENT_PATIENCE_S = 30;

/** A wait for a step or an assignment lasts this long, plus this many of the slowest step. */
const REPORT_PATIENCE_S = 15;
const STEPS_OF_PATIENCE = 4;

export function stepPatienceS(site: Site): number {
  const slowestS = site.plan().devices.reduce((slowest, { predicted }) => Math.max(slowest, predicted.delayS), 0);
  return REPORT_PATIENCE_S + STEPS_OF_PATIENCE * slowestS;
}

export const agentsOf = (site: Site): Map<string, AgentView> =>
  new Map(site.fleet().agents.map((agent) => [agent.id, agent]));

/** Waits for every agent to pass the test, and returns those that did not in time. */
export async function awaitAgents(
  { site, signal }: { site: Site; signal: AbortSignal },
  ids: string[],
  test: (agent: AgentView | undefined, id: string) => boolean,
  patienceS = AGENT_PATIENCE_S,
): Promise<string[]> {
  const deadlineS = nowS() + patienceS;
  for (let waiting = ids; ; ) {
    const lookedAtS = nowS();
    const agents = agentsOf(site);
    waiting = waiting.filter((id) => !test(agents.get(id), id));
    if (waiting.length === 0 || nowS() > deadlineS) return waiting;
    await sleep(Math.max(POLL_S, (nowS() - lookedAtS) / POLLING_DUTY), signal);
  }
}

export const isReady = (agent: AgentView | undefined): boolean =>
  agent?.online === true && agent.job?.state === 'ready';
