import { expect, it } from 'vitest';
import { judgeAgent } from '../../../shared/api/agent-state.js';

const well = {
  online: true,
  outcome: undefined,
  isResting: false,
  waitingFor: null,
  quietS: 1,
  usualStepS: 1,
  busyWith: undefined,
  recentFailures: [null, null],
};

it.each([
  [{}, 'training'],
  [{ quietS: 16 }, 'stalled'],
  [{ quietS: 60, usualStepS: 10 }, 'training'],
  [{ quietS: 81, usualStepS: 10 }, 'stalled'],
  [{ quietS: 60, busyWith: 'Waiting for the round' }, 'waiting'],
  [{ recentFailures: ['a', 'b'] }, 'training'],
  [{ recentFailures: ['a', null, 'b', null, 'c', null] }, 'training'],
  [{ recentFailures: ['a', 'b', 'c', null] }, 'failing'],
  [{ quietS: 60, waitingFor: 'No job.' }, 'waiting'],
  [{ isResting: true, waitingFor: 'It is resting.' }, 'resting'],
  [{ outcome: 'failed', waitingFor: 'No data.' }, 'failed'],
  [{ outcome: 'finished', isResting: true }, 'finished'],
  [{ online: false, outcome: 'finished' }, 'offline'],
])('judges %j to be %s', (signs, state) => {
  expect(judgeAgent({ ...well, ...signs }).state).toBe(state);
});
