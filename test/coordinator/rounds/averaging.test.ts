import { expect, test } from 'vitest';
import { RoundSum } from '../../../coordinator/rounds/averaging.js';
import { TransferBudget } from '../../../coordinator/rounds/transfer-budget.js';
import { sleep } from '../../../shared/async/time.js';
import { seededRandom, shuffled, uniform } from '../../../shared/base/random.js';

const RATE = 0.01;
const LAYERS = 3;
const zeros = Array.from({ length: LAYERS }, () => new Float32Array(8));

const moved = (device: string, by: number, rest: object = {}) => ({
  device,
  weight: 1,
  steps: 1000,
  layers: new Map(zeros.map((layer, index) => [index, layer.map(() => by)])),
  base: zeros,
  comparableFrom: 0,
  ...rest,
});

function averageOf(contributions: ReturnType<typeof moved>[], earlierMedian?: number) {
  const sum = new RoundSum(RATE);
  for (const each of contributions) sum.add(each);
  return sum.finish(zeros, earlierMedian);
}

test('each layer is the weighted mean of the devices that gave it, in any order, with or without a giant', () => {
  const random = seededRandom('averaging');
  for (let trial = 0; trial < 100; trial++) {
    const honest = Array.from({ length: 2 + Math.floor(random() * 6) }, (_, index) => {
      const size = uniform(random, 0.01, 0.03);
      const layers = zeros.map((layer, at) => [at, layer.map(() => size * Math.sign(random() - 0.5))] as const);
      const fromLayer = Math.floor(random() * LAYERS);
      return moved(`d${index}`, 0, { weight: uniform(random, 1, 50), layers: new Map(layers.slice(fromLayer)) });
    });
    const giants = trial % 2 ? [moved('giant', uniform(random, 0.5, 50))] : [];
    const { layers, leftOut, updatesByLayer } = averageOf(shuffled([...honest, ...giants], random));
    expect([...leftOut.keys()]).toEqual(giants.map(({ device }) => device));
    for (const [index, layer] of layers.entries()) {
      const givers = honest.filter((each) => each.layers.has(index));
      const weight = givers.reduce((total, each) => total + each.weight, 0);
      const expected = givers.reduce(
        (total, each) => total + (each.weight * (each.layers.get(index)?.[5] ?? 0)) / weight,
        0,
      );
      expect(layer[5]).toBeCloseTo(expected, 7);
      expect(updatesByLayer[index]).toBe(givers.length);
    }
  }
});

test.each([Number.NaN, Infinity, -Infinity])('one value of %s leaves the whole part out', (value) => {
  const broken = moved('broken', 0.01);
  broken.layers.get(2)?.fill(value, 7);
  const { layers, leftOut } = averageOf([broken, moved('sound', 0.02)]);
  expect(leftOut.get('broken')).toMatch(/not finite/);
  expect(layers[0][0]).toBeCloseTo(0.02, 7);
});

test('eight times the median is always counted, and over sixteen never', () => {
  for (const usual of [0.01, 0.0123, 0.0156, 0.0157]) {
    const others = [moved('a', usual), moved('b', usual)];
    expect(averageOf([...others, moved('c', 7.99 * usual)]).leftOut.size).toBe(0);
    expect(averageOf([...others, moved('c', 16.1 * usual)]).leftOut.get('c')).toMatch(/16 times/);
  }
});

test('of two that differ, the last round tells which is unusual', () => {
  const pair = [moved('small', 0.001), moved('large', 0.1)];
  expect([...averageOf(pair).leftOut.keys()]).toEqual(['large']);
  expect([...averageOf(pair, 0.001).leftOut.keys()]).toEqual(['large']);
  expect(averageOf(pair, 0.1).leftOut.size).toBe(0);
});

test('a device alone is held to what the optimiser can do', () => {
  expect(averageOf([moved('alone', 10 * RATE, { steps: 10 })]).leftOut.size).toBe(0);
  expect(averageOf([moved('alone', 100 * RATE, { steps: 10 })]).leftOut.get('alone')).toMatch(/learning rate/);
});

test('a layer that was personal until now may differ more', () => {
  const arriving = (comparableFrom: number) => {
    const device = moved('moved', 0.01, { comparableFrom });
    device.layers.get(0)?.fill(1);
    return averageOf([moved('a', 0.01), moved('b', 0.01), device]).leftOut.size;
  };
  expect([arriving(0), arriving(1)]).toEqual([1, 0]);
});

test('transfers wait their turn for room, and one that gives up loses its place', async () => {
  const budget = new TransferBudget({ size: 100, slowAfterS: 60 });
  const granted: string[] = [];
  const givingUp = new AbortController();
  const ask = (key: string, signal = new AbortController().signal) =>
    budget.reserve(key, 101, signal).then(() => granted.push(key));
  await ask('first');
  const [second, third] = [ask('second', givingUp.signal), ask('third')];
  givingUp.abort(new Error('gave up'));
  await expect(second).rejects.toThrow('gave up');
  expect(granted).toEqual(['first']);
  budget.release('first');
  await third;
  expect(granted).toEqual(['first', 'third']);
});

test('slow transfers make way for others, up to four budgets in all', async () => {
  const budget = new TransferBudget({ size: 1, slowAfterS: 0.001 });
  const { signal } = new AbortController();
  for (const key of ['a', 'b', 'c', 'd']) await budget.reserve(key, 1, signal);
  const fifth = budget.reserve('e', 1, signal).then(() => 'granted');
  expect(await Promise.race([fifth, sleep(0.05)])).toBeUndefined();
  budget.release('a');
  expect(await fifth).toBe('granted');
});
