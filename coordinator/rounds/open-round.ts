// Who has given what to the round that is being gathered, and the record that it leaves.
import { type ClosedRound, PARTS, type Part, type Participant, ROUNDS_SHOWN } from '../../shared/api/rounds.js';
import { nowS } from '../../shared/async/time.js';
import type { RoundSum } from './averaging.js';

/** One device's update, which may come in parts. */
export interface Entry {
  step: number;
  base: number;
  weight: number;
  isLate: boolean;
  /** Those that have come, whether or not they are counted in the end. */
  layers: Set<number>;
}

export class OpenRound {
  /** Each device's latest. One that was late can be on time for the same round. */
  readonly entries = new Map<string, Entry>();
  /** Devices that have begun an update, and have not yet said that it is whole. */
  readonly sending = new Set<string>();
  /** Devices whose update could not be used at all, and why. */
  readonly unusable = new Map<string, string>();
  /** When the deadline began to run: at the first update of a device that waits for the result. */
  startedAtS: number | undefined;
  /** Settles when the round is stored, or cannot be. */
  readonly closed: Promise<void>;
  readonly settle: (storing: Promise<void>) => void;

  constructor(
    readonly round: number,
    readonly sum: RoundSum,
    /** Devices that the round still waits for. */
    readonly awaited: Set<string>,
    readonly weightCap: number,
  ) {
    let settle: OpenRound['settle'] = () => undefined;
    this.closed = new Promise((resolve) => {
      settle = resolve;
    });
    this.closed.catch(() => undefined);
    this.settle = settle;
  }

  get openS(): number {
    return this.startedAtS === undefined ? 0 : nowS() - this.startedAtS;
  }

  describe(
    before: ReadonlyMap<string, Participant>,
    leftOut: ReadonlyMap<string, string>,
    closedBy: ClosedRound['closedBy'],
  ): { closed: ClosedRound; devices: Participant[] } {
    const { round, entries, awaited } = this;
    const partOf = (id: string): Part => {
      const entry = entries.get(id);
      if (leftOut.has(id)) return PARTS.leftOut;
      if (entry) return entry.isLate ? PARTS.late : PARTS.counted;
      return closedBy === 'deadline' && awaited.has(id) ? PARTS.absent : PARTS.none;
    };
    const ids = new Set([...before.keys(), ...entries.keys(), ...leftOut.keys(), ...awaited]);
    const devices = [...ids].map((id): Participant => {
      const known = before.get(id) ?? { id, parts: '', rounds: 0 };
      const entry = entries.get(id);
      const part = partOf(id);
      const reason = leftOut.get(id);
      return {
        ...known,
        parts: (known.parts + part).slice(-ROUNDS_SHOWN),
        rounds: known.rounds + Number(part === PARTS.counted || part === PARTS.late),
        ...(entry && {
          update: { step: entry.step, base: entry.base, fromLayer: Math.min(...entry.layers), weight: entry.weight },
        }),
        ...(reason && { leftOut: { round, reason } }),
      };
    });
    const count = (part: Part): number => devices.filter(({ parts }) => parts.endsWith(part)).length;
    const closed = {
      round,
      closedAtMs: Date.now(),
      openS: this.openS,
      closedBy,
      counted: count(PARTS.counted),
      late: count(PARTS.late),
      absent: count(PARTS.absent),
      leftOut: count(PARTS.leftOut),
    };
    return { closed, devices };
  }
}
