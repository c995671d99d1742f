// The fleet's periodic chores: noticing silence, and saving what has changed about each agent.

import { nowS, pause } from '../../shared/async/time.js';
import { messageOf } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import { KEYS } from '../store/formats.js';
import type { StateStore } from '../store/state.js';
import type { Roster } from './roster.js';

const SWEEP_S = 0.25;
/** A sweep this late means that the coordinator was stalled, and reports may be waiting unread. */
const STALLED_S = 1.5;
/** A record with its samples is large. A lost one costs only those, since its agent reports again. */
const SAVE = { everyS: 2, records: 200 };

export class Upkeep {
  constructor(
    private readonly roster: Roster,
    private readonly state: StateStore,
    private readonly canAct: () => boolean,
    private readonly log: Logger,
  ) {}

  async run(signal: AbortSignal): Promise<void> {
    await Promise.all([this.sweep(signal), this.keepSaving(signal)]);
  }

  private async sweep(signal: AbortSignal): Promise<void> {
    for (let lastS = nowS(); !signal.aborted; await pause(SWEEP_S, signal)) {
      if (this.canAct() && nowS() - lastS < STALLED_S) this.roster.markSilent(nowS());
      else this.roster.excuseSilence(nowS());
      lastS = nowS();
    }
  }

  private async keepSaving(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await pause(SAVE.everyS, signal);
      if (this.canAct())
        await this.save(signal.aborted ? Infinity : SAVE.records).catch((error) =>
          this.log.warn(`Agents' records were not saved: ${messageOf(error)}`),
        );
    }
  }

  private save(most: number): Promise<void> {
    return this.roster.save(most, (record) => this.state.put(KEYS.agent(record.id), record));
  }
}
