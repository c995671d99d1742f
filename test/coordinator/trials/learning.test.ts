// The moment at which a run reaches its target, and what it has spent by then.
import { describe, expect, test } from 'vitest';
import { LossTrack } from '../../../coordinator/trials/loss-track.js';
import type { Participant } from '../../../coordinator/trials/records.js';
import { Spending } from '../../../coordinator/trials/spending.js';
import type { Span } from '../../../coordinator/trials/tally.js';
import type { StoredStep } from '../../../shared/protocol/measurement.js';
import { step } from '../../support/trial-runs.js';

const at = (device: string, number: number, endedAtS: number, evalLoss: number | null, fields: object = {}) => ({
  ...step(device, endedAtS - 1, 1),
  ...{ step: number, evalLoss, ...fields },
});
const paused = (afterS: number, joules = 0, totalS = afterS) => ({
  overhead: { totalS, afterS, bytes: 100, energyJ: { value: joules, source: 'sensor' as const } },
});

function trackOf(goal: { untilLoss?: number; steps?: number }, steps: StoredStep[]) {
  const job = { id: 'j', steps: goal.steps ?? null };
  const track = new LossTrack({ job, devices: ['a', 'b'], untilLoss: goal.untilLoss, limitAtMs: 20_000 });
  for (const each of steps) track.add(each);
  return track;
}

describe('a run ends', () => {
  test("when the devices' mean is at the target, after the evaluation, in whatever order records arrive", () => {
    const a = [at('a', 1, 1, 5), at('a', 2, 4, 2, paused(0.5)), at('a', 3, 9, 1)];
    const b = [at('b', 1, 2, 5), at('b', 2, 3, 4)];
    for (const steps of [
      [...a, ...b],
      [...b, ...a],
    ]) {
      const track = trackOf({ untilLoss: 3 }, steps);
      expect([track.takeSignOfEnd(), track.end()]).toEqual([true, { atMs: 4500, isReached: true }]);
      expect(track.curve(4500).map(({ loss }) => loss)).toEqual([5, 4.5, 3]);
    }
  });

  test('not while a device has no loss, nor by the loss of another job, nor after its time is up', () => {
    const track = trackOf({ untilLoss: 3 }, [at('a', 1, 1, 1), at('b', 1, 1, 1, { job: 'old' }), at('b', 1, 21, 1)]);
    expect([track.end(), track.unevaluated(20_000)]).toEqual([undefined, ['b']]);
  });

  test('not by a loss that a return to a checkpoint has undone', () => {
    const steps = [at('a', 1, 1, 5), at('b', 1, 1, 5), at('a', 5, 5, 2), at('a', 2, 6, null), at('b', 5, 7, 3)];
    expect(trackOf({ untilLoss: 3 }, steps).end()).toBeUndefined();
  });

  test("with the last device's last step, which reaches the target only if that is no loss", () => {
    const steps = [at('a', 2, 3, 5), at('b', 2, 7, 5, paused(1))];
    expect(trackOf({ steps: 2 }, steps.slice(0, 1)).end()).toBeUndefined();
    expect(trackOf({ steps: 2 }, steps).end()).toEqual({ atMs: 8000, isReached: true });
    expect(trackOf({ steps: 2, untilLoss: 3 }, steps).end()).toEqual({ atMs: 8000, isReached: false });
  });
});

describe('energy to the target', () => {
  const sensed = (beganAtS: number, delayS: number, joules: number, fields: object = {}) => {
    const made = step('a', beganAtS, delayS);
    const measured = { energyJ: { value: joules, source: 'sensor' }, serviceS: { value: 1, source: 'sensor' } };
    return { ...made, measured: { ...made.measured, ...measured }, ...fields } as StoredStep;
  };
  function spent(steps: StoredStep[]) {
    const devices = [{ id: 'a', present: [[0, 10]] as Span[], unserved: [], droppedSteps: 0 }];
    const members = [
      { id: 'a', facts: { idlePowerW: 2 } },
      { id: 's', facts: { idlePowerW: 10 } },
    ];
    const window = { startedAtMs: 0, lengthS: 10, job: 'j', devices };
    const spending = new Spending(window, [{ atS: 6, loss: 1 }], members as unknown as Participant[]);
    for (const each of steps) spending.add(each);
    return spending.result();
  }

  test('counts steps, the work around them, and the part of a step that was under way', () => {
    expect(spent([sensed(1, 3, 30, paused(2, 9, 3)), sensed(6, 8, 80), sensed(14, 1, 999)])).toMatchObject({
      ...{ spentJ: 79, energySource: 'sensor', bytes: 103, serverIdleJ: 85 },
      curve: [{ atS: 6, spentJ: 39 }],
    });
  });

  test('fills time with no record at idle power, and then says that it is estimated', () => {
    expect(spent([sensed(0, 4, 30)])).toMatchObject({ spentJ: 42, energySource: 'estimated' });
  });

  test('is missing when a step has none', () => {
    expect(spent([sensed(0, 4, 30), step('a', 4, 1, null)])).toMatchObject({ spentJ: null, energySource: null });
  });
});
