// Agents in brief: how a row is made, and how a client keeps its rows.
import type { AgentState } from './agent-state.js';
import type { AgentRow, AgentsUpdate, Compared } from './feed.js';
import type { AgentView, DeviceView } from './fleet-view.js';

export const roundFigure = (value: number | null | undefined): number | null =>
  value === null || value === undefined ? null : Number(value.toPrecision(4));

function compare({ lastStep, predicted, online }: DeviceView, key: 'delayS' | 'energyJ'): Compared {
  // An idle device's last step says nothing about the present plan.
  const step = online && predicted && !lastStep?.isUnplanned ? lastStep : null;
  return {
    predicted: roundFigure((step?.predicted ?? predicted)?.[key]),
    measured: roundFigure(step?.measured[key]?.value),
    source: step?.measured[key]?.source ?? null,
  };
}

export function gainTo({ facts }: DeviceView, server: string): number | undefined {
  return Object.hasOwn(facts.gainsDb, server) ? facts.gainsDb[server] : facts.otherGainDb;
}

/** A coordinator of the first release gives no state, and knows only these three. */
export function stateOf({ state, online, waitingFor }: Pick<AgentRow, 'state' | 'online' | 'waitingFor'>): AgentState {
  return state ?? (online ? (waitingFor === null ? 'training' : 'waiting') : 'offline');
}

export const reasonOf = (agent: Pick<AgentRow, 'stateReason' | 'waitingFor'>): string | null =>
  agent.stateReason ?? agent.waitingFor;

export function rowOf(agent: AgentView): AgentRow {
  const { id, online, waitingFor, steps } = agent;
  const clockHz = roundFigure(agent.assigned?.clockHz);
  const { state, stateReason, olderThan } = agent;
  const standing = {
    ...(state && { state }),
    ...(stateReason && stateReason !== waitingFor && { stateReason }),
    ...(olderThan && { isOlder: true as const }),
  };
  if (agent.role === 'server') {
    const { drained, assigned } = agent;
    const devices = assigned?.devices ?? 0;
    const load = roundFigure(assigned?.load);
    return { role: 'server', id, online, waitingFor, ...standing, steps, clockHz, drained, devices, load };
  }
  const { assigned, pin, unmetLimit } = agent;
  const server = assigned?.server || null;
  const losses = agent.job?.losses;
  return {
    role: 'device',
    id,
    online,
    waitingFor,
    ...standing,
    steps,
    clockHz,
    ...(assigned?.placement && assigned.placement !== 'split' && { placement: assigned.placement }),
    server,
    layers: assigned?.layers ?? null,
    pin,
    gainDb: roundFigure(server === null ? null : gainTo(agent, server)),
    delayS: compare(agent, 'delayS'),
    energyJ: compare(agent, 'energyJ'),
    loss: roundFigure(agent.loss),
    ...(losses && { lossGap: Number((losses.heldOut - losses.training).toFixed(3)) }),
    ...(agent.job?.contributes === false && { contributes: false }),
    ...(unmetLimit && { unmetLimit }),
  };
}

export function applyUpdate(rows: Map<string, AgentRow>, { reset, changed, removed }: AgentsUpdate): void {
  if (reset) rows.clear();
  for (const id of removed) rows.delete(id);
  for (const row of changed) rows.set(row.id, row);
}

/** Measured over predicted, less one. */
export function predictionError({ predicted, measured }: Compared): number | null {
  return predicted && measured !== null ? measured / predicted - 1 : null;
}

/** Puts `phone-2` before `phone-10`. */
export const compareIds: (a: string, b: string) => number = new Intl.Collator('en', { numeric: true }).compare;
