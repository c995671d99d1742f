// What an operator should know before a change that is allowed, but may stop devices.
import { formatCount } from '../base/units.js';
import type { Pin } from '../planning/scenario.js';
import type { AgentRow } from './feed.js';
import type { TrialStatus } from './trial.js';

const NAMES_SHOWN = 3;

export function pinWarning(rows: Iterable<AgentRow>, device: string, pin: Pin): string | undefined {
  const server = [...rows].find(({ id }) => id === pin.server);
  if (server?.role !== 'server' || (server.online && !server.drained)) return undefined;
  const [fault, end] = server.online ? ['drained', 'the drain is lifted'] : ['offline', 'it is back'];
  return `${server.id} is ${fault}, so ${device} will have no server until ${end}.`;
}

export function drainWarning(rows: Iterable<AgentRow>, server: string): string | undefined {
  const all = [...rows];
  const pinned = all.filter((row) => row.role === 'device' && row.pin?.server === server).map(({ id }) => id);
  const canServe = (row: AgentRow): boolean => row.role === 'server' && row.online && !row.drained;
  if (all.filter(canServe).every(({ id }) => id === server) && all.some((row) => row.role === 'device' && row.server))
    return `No other server is online and open, so every device that needs one will stop.`;
  if (pinned.length === 0) return undefined;
  const names = pinned.length > NAMES_SHOWN ? formatCount(pinned.length, 'device') : pinned.join(', ');
  const [is, it] = pinned.length === 1 ? ['is', 'its pin'] : ['are', 'their pins'];
  return `${names} ${is} pinned to ${server}, and will have no server until the drain or ${it} is lifted.`;
}

export function trialWarning(trials: Pick<TrialStatus, 'name' | 'state'>[]): string | undefined {
  const running = trials.find(({ state }) => state === 'running');
  return running && `The trial "${running.name}" is running, and a change of the site's settings stops it.`;
}
