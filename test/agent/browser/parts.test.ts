import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { type Folder, memoryFolder } from '../../../agent/browser/files/folder.js';
import { TabPieces } from '../../../agent/browser/files/pieces.js';
import { tabStorage } from '../../../agent/browser/files/storage.js';
import { browserName } from '../../../agent/browser/hardware.js';
import { StepHistory } from '../../../agent/browser/step-history.js';
import type { StepRecord } from '../../../shared/protocol/measurement.js';

/** After `changes` changes the tab is gone: a write then stores half of its bytes, and nothing more happens. */
function dyingAfter(changes: number, folder: Folder): Folder {
  let left = changes;
  return {
    ...folder,
    async open(name) {
      const file = await folder.open(name);
      return {
        getSize: () => file.getSize(),
        read: (into, where) => file.read(into, where),
        write(bytes, where) {
          if (left > 0) file.write(bytes, where);
          // A header lies within one sector, and so is never torn.
          else if (left === 0 && where.at > 0) file.write(bytes.subarray(0, bytes.length >> 1), where);
          left--;
          return bytes.length;
        },
        truncate: (length) => void (left-- > 0 && file.truncate(length)),
        flush: () => undefined,
        close: () => undefined,
      };
    },
  };
}

describe("a tab's storage", () => {
  it('holds the old contents or the new, wherever the tab ends', async () => {
    const contents = fc.uint8Array({ maxLength: 40 });
    const property = fc.asyncProperty(
      fc.array(contents, { maxLength: 3 }),
      contents,
      fc.nat(4),
      async (earlier, next, changes) => {
        const folder = memoryFolder();
        for (const each of earlier) await tabStorage(folder).write('outbox/a', each);
        await tabStorage(dyingAfter(changes, folder)).write('outbox/a', next);
        expect(await tabStorage(folder).read('outbox/a')).toEqual(changes >= 3 ? next : earlier.at(-1));
      },
    );
    await fc.assert(property, { seed: 1 });
  });

  it('lists, appends to, shortens and removes files', async () => {
    const storage = tabStorage(memoryFolder());
    const file = await storage.open('outbox/log');
    file.write(0, Uint8Array.of(1, 2, 3));
    file.replace(Uint8Array.of(4, 5));
    file.write(2, Uint8Array.of(6, 7));
    file.truncate(3);
    expect(file.read(1, 2)).toEqual(Uint8Array.of(5, 6));
    file.close();
    await storage.write('instance', Uint8Array.of(9));
    expect(await storage.read('outbox/log')).toEqual(Uint8Array.of(4, 5, 6));
    expect(await storage.list('outbox')).toEqual(['outbox/log']);
    await storage.remove('outbox/log');
    expect([await storage.read('outbox/log'), await storage.list('outbox')]).toEqual([undefined, []]);
  });

  it('goes on with a piece whose download broke off, and keeps the tensors of one model', async () => {
    const pieces = new TabPieces(memoryFolder());
    const breaking = pieces.complete('a.safetensors', {}, async (file) => {
      await file.writeFrom(0, Uint8Array.of(1, 2));
      throw new Error('the link dropped');
    });
    await expect(breaking).rejects.toThrow('dropped');
    expect(await pieces.has('a.safetensors')).toBe(false);
    for (const key of ['a.safetensors', 'b.safetensors'])
      await pieces.complete(key, {}, (file) => file.writeFrom(file.heldBytes, Uint8Array.of(3)));
    await pieces.dropTensorsBut(['a.safetensors']);
    const bytes = new Uint8Array(3);
    await pieces.read('a.safetensors', 0, bytes);
    expect([bytes, await pieces.has('b.safetensors')]).toEqual([Uint8Array.of(1, 2, 3), false]);
  });
});

it('the loss curve spans a long job in few points, and forgets steps that were rolled back', () => {
  const history = new StepHistory();
  const add = (step: number, loss: number) =>
    history.add({ job: 'a', step, loss, evalLoss: null, failure: null, measured: { delayS: null } } as StepRecord);
  for (let step = 1; step <= 5000; step++) add(step, 1);
  add(4001, 2);
  const { curve, step, loss } = history.of('a');
  expect({ step, loss, first: curve[0] }).toEqual({ step: 4001, loss: 2, first: [1, 1] });
  expect(curve.length).toBeGreaterThan(60);
  expect(curve.length).toBeLessThanOrEqual(160);
  expect(curve.at(-1)?.[0]).toBeGreaterThan(3900);
  expect(curve.at(-1)?.[0]).toBeLessThanOrEqual(4001);
  expect(history.of('b').curve).toEqual([]);
});

it.each([
  [
    'Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0.0.0 Mobile Safari/537.36',
    'Chrome on Android',
  ],
  [
    'Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/17.5 Mobile/15E148 Safari/604.1',
    'Safari on iOS',
  ],
  ['', 'A browser'],
])('names the browser of "%s"', (userAgent, name) => expect(browserName(userAgent)).toBe(name));
