import { expect, it } from 'vitest';
import { Backlog } from '../../../coordinator/fleet/backlog.js';
import { until } from '../../support/processes.js';

it('sheds what has waited too long or does not fit, and then works again', async () => {
  const backlog = new Backlog(0.5);
  const outcomes: string[] = [];
  const add = (name: string, { bytes = 1, takesMs = 0 } = {}) =>
    backlog.add({
      bytes,
      work() {
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, takesMs);
        outcomes.push(`${name} done`);
      },
      shed: () => outcomes.push(`${name} shed`),
    });
  add('slow', { takesMs: 550 });
  add('late');
  add('huge', { bytes: 2 ** 26 });
  await until('all three are settled', () => outcomes.length === 3);
  add('next');
  await until('the next is settled', () => outcomes.length === 4);
  expect(outcomes).toEqual(['huge shed', 'slow done', 'late shed', 'next done']);
});
