// The fleet's rows, and which of them changed. One book serves every watcher.
import { setImmediate as yieldToOthers } from 'node:timers/promises';
import type { AgentRow } from '../../shared/api/feed.js';
import { rowOf } from '../../shared/api/feed-rows.js';
import type { AgentView } from '../../shared/api/fleet-view.js';

const AGENTS_PER_SLICE = 500;

export interface Batch {
  changed: AgentRow[];
  removed: string[];
  bytes: number;
}

/** The part of a row that an operator acts on. It goes out ahead of figures. */
function stateOf(row: AgentRow): string {
  const own = row.role === 'device' ? [row.server, row.layers, row.pin] : [row.drained, row.devices];
  return JSON.stringify([row.online, row.state, row.waitingFor, own]);
}

export class RowBook {
  private readonly entries = new Map<string, { row: AgentRow; json: string; state: string }>();
  /** Sets keep their order, so every agent gets its turn. */
  private readonly changedState = new Set<string>();
  private readonly changedFigures = new Set<string>();

  get isStateSent(): boolean {
    return this.changedState.size === 0;
  }

  /** Servers first, since devices are drawn under them. */
  ids(): string[] {
    const rows = Array.from(this.entries.values(), ({ row }) => row);
    return (['server', 'device'] as const).flatMap((role) =>
      rows.filter((row) => row.role === role).map(({ id }) => id),
    );
  }

  async refresh(agents: readonly AgentView[]): Promise<void> {
    const gone = new Set(this.entries.keys());
    for (const [index, agent] of agents.entries()) {
      if (index % AGENTS_PER_SLICE === AGENTS_PER_SLICE - 1) await yieldToOthers();
      gone.delete(agent.id);
      const row = rowOf(agent);
      const json = JSON.stringify(row);
      const before = this.entries.get(row.id);
      if (before?.json === json) continue;
      const state = stateOf(row);
      this.entries.set(row.id, { row, json, state });
      (before?.state === state ? this.changedFigures : this.changedState).add(row.id);
    }
    for (const id of gone) {
      this.entries.delete(id);
      this.changedState.add(id);
    }
  }

  /** For when every watcher starts afresh. */
  forgetChanges(): void {
    this.changedState.clear();
    this.changedFigures.clear();
  }

  /** What changed, up to `stateBytes`. Figures alone fill a batch only to `figureBytes`. */
  takeChanges(stateBytes: number, figureBytes: number): Batch {
    const batch = this.take(this.changedState, stateBytes);
    for (const { id } of batch.changed) this.changedFigures.delete(id);
    return this.take(this.changedFigures, figureBytes, batch);
  }

  /** Moves ids out of `owed`, oldest first, until the batch holds about `mostBytes`. */
  take(owed: Set<string>, mostBytes: number, batch: Batch = { changed: [], removed: [], bytes: 0 }): Batch {
    for (const id of owed) {
      if (batch.bytes >= mostBytes) break;
      owed.delete(id);
      const entry = this.entries.get(id);
      if (entry) batch.changed.push(entry.row);
      else batch.removed.push(id);
      batch.bytes += Buffer.byteLength(entry?.json ?? id);
    }
    return batch;
  }
}
