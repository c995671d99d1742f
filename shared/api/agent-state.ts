// The one judgement of how an agent is doing. The page, `status` and the metrics all show it.
import { z } from 'zod';

export const AGENT_STATES = [
  'training',
  'stalled',
  'failing',
  'resting',
  'failed',
  'finished',
  'waiting',
  'offline',
] as const;
export const agentStateSchema = z.enum(AGENT_STATES);
export type AgentState = z.infer<typeof agentStateSchema>;

/** A step is overdue after this many times its usual length, which leaves room for an evaluation. */
const OVERDUE = { steps: 8, leastS: 15 };
export const RECENT_STEPS = 8;
const LEAST_FAILURES = 3;

export interface AgentSigns {
  online: boolean;
  /** With the fleet's present job. */
  outcome: 'finished' | 'failed' | undefined;
  isResting: boolean;
  /** Why it has no task, or null when it has one. */
  waitingFor: string | null;
  /** Since it last took or served a step, or was given its task. */
  quietS: number;
  usualStepS: number;
  /** What it says that it does between two steps. */
  busyWith: string | undefined;
  /** Of its last few steps, oldest first: why each failed, or null. */
  recentFailures: readonly (string | null)[];
}

export interface Verdict {
  state: AgentState;
  /** Null while it trains. It stays the same for as long as its cause does. */
  reason: string | null;
}

export function judgeAgent(signs: AgentSigns): Verdict {
  const { online, outcome, isResting, waitingFor, quietS, usualStepS, busyWith, recentFailures } = signs;
  if (!online) return { state: 'offline', reason: waitingFor };
  if (outcome) return { state: outcome, reason: waitingFor ?? `It has ${outcome}.` };
  if (isResting) return { state: 'resting', reason: waitingFor };
  if (waitingFor !== null) return { state: 'waiting', reason: waitingFor };
  const failures = recentFailures.filter((failure) => failure !== null);
  if (failures.length >= LEAST_FAILURES && 2 * failures.length > recentFailures.length)
    return { state: 'failing', reason: `Most of its recent steps failed. ${failures.at(-1)}` };
  if (quietS <= Math.max(OVERDUE.leastS, OVERDUE.steps * usualStepS)) return { state: 'training', reason: null };
  if (busyWith !== undefined) return { state: 'waiting', reason: busyWith };
  return { state: 'stalled', reason: 'It has a task and reports in, but its next step is long overdue.' };
}
