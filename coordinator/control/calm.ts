// Under `queued`, what is too small a change to disturb the fleet for. Pure.
import { settingOf } from '../../shared/planning/device-setting.js';
import type { Plan } from '../../shared/planning/plan.js';
import type { Task } from '../../shared/protocol/messages.js';
import { PREDICTION_TOLERANCE } from '../planner/queued/steady.js';
import { isNearlySame } from './tasks.js';

/** Under `queued` a task's rates are those of the whole band. They follow the gain, and only bound a transfer. */
const RATE_TOLERANCE = 0.25;

const idsIn = (list: { id: string }[] = []): string => JSON.stringify(list.map(({ id }) => id));
const isClose = (before = 0, now = 0, tolerance = PREDICTION_TOLERANCE): boolean =>
  Math.abs(now - before) <= tolerance * before;

/** Whether `next` has the same settings as the published plan, and much the same predictions. */
export function saysNothingNew(published: Plan, next: Plan): boolean {
  const used = new Set(next.devices.map(({ server }) => server));
  const clocksOf = ({ servers }: Plan): unknown => servers.map(({ id, clockHz }) => [id, used.has(id) && clockHz]);
  return (
    idsIn(published.devices) === idsIn(next.devices) &&
    idsIn(published.overMaxDelay) === idsIn(next.overMaxDelay) &&
    isNearlySame(clocksOf(published), clocksOf(next)) &&
    isClose(published.unmanaged?.cost, next.unmanaged?.cost) &&
    published.devices.every((before, index) => {
      const now = next.devices[index];
      return (
        isClose(before.predicted.delayS, now.predicted.delayS) &&
        isClose(before.predicted.energyJ, now.predicted.energyJ) &&
        isNearlySame(settingOf(before), settingOf(now))
      );
    })
  );
}

/** The new task with the rates of the one that is held, where they are near enough. */
export function withHeldRates(task: Task | null, held: Task | null | undefined): Task | null {
  if (task?.role !== 'device' || held?.role !== 'device' || held.predicted.delayS !== task.predicted.delayS)
    return task;
  const { uplinkBitsPerS, downlinkBitsPerS } = held;
  const areNear =
    isClose(uplinkBitsPerS, task.uplinkBitsPerS, RATE_TOLERANCE) &&
    isClose(downlinkBitsPerS ?? 0, task.downlinkBitsPerS ?? 0, RATE_TOLERANCE);
  return areNear ? { ...task, uplinkBitsPerS, downlinkBitsPerS } : task;
}
