// Made-up steps with known answers, through the same tally and summary as a real trial's.
import { describe, expect, test } from 'vitest';
import { renderReport } from '../../../coordinator/trials/report/index.js';
import { runFigure } from '../../../coordinator/trials/run-figures.js';
import { Script } from '../../../coordinator/trials/script.js';
import { summarise } from '../../../coordinator/trials/summary.js';
import { trialDefinitionSchema } from '../../../shared/api/trial.js';
import { summarySchema } from '../../../shared/api/trial-findings.js';
import { describeVerdict } from '../../../shared/api/trial-wording.js';
import { gaussian, seededRandom } from '../../../shared/base/random.js';
import { parseInput } from '../../../shared/base/validation.js';
import { newTally, resultOf, step, stepping, trialOf } from '../../support/trial-runs.js';

describe('which steps count', () => {
  test('those that begin in the run, however late they end', () => {
    const tally = newTally();
    const steps = [step('a', -3, 2), step('a', -1, 5), step('a', 4, 5), step('a', 9, 7), step('a', 16, 1)];
    expect(steps.map((each) => tally.add(each))).toEqual(['previous-arm', 'warm-up', 'measured', 'measured', 'after']);
    expect(tally.add(step('stranger', 1, 1))).toBe('outsider');
    expect(tally.result().devices[0]).toMatchObject({ steps: 2, figures: { delayS: 6, lostS: 0 } });
  });

  test("not those of a device that is still on the last arm's assignment", () => {
    const tally = newTally({}, { unsettled: ['b'] });
    const old = (device: string) => tally.add({ ...step(device, 1, 1), epoch: 4 });
    // An assignment that the new arm leaves as it was keeps its old epoch.
    expect([old('a'), old('b'), tally.add(step('b', 2, 1))]).toEqual(['measured', 'previous-arm', 'measured']);
  });

  test.each([
    ['that times its pauses', { overhead: { totalS: 2, afterS: 2, bytes: 0, energyJ: null } }],
    ['of the first release', { evalLoss: 3 }],
  ])('an evaluation is no delay, on an agent %s', (_, evaluated) => {
    const steps = [step('a', 0, 2), { ...step('a', 2, 2), ...evaluated }, step('a', 6, 2), step('a', 8, 2)];
    expect(resultOf(steps).devices[0].figures).toMatchObject({ delayS: 2, lostS: 0, pauseS: 0.5 });
  });

  test("a handover is the arm's doing, and is delay", () => {
    const moved = { ...step('a', 6, 4), overhead: { totalS: 2, afterS: 0, bytes: 0, energyJ: null } };
    expect(resultOf([step('a', 0, 4), moved]).devices[0].figures).toMatchObject({ delayS: 5, lostS: 1, pauseS: 0 });
  });

  test('a failed step is counted as a failure, and its time as lost', () => {
    const failed = (endedAtS: number) => ({ ...step('a', endedAtS, 0), failure: 'no answer' });
    const { devices, failures } = resultOf([...stepping('a', 1, 1, 5), failed(12), failed(14)]);
    expect(devices[0]).toMatchObject({ steps: 5, failedSteps: 1, figures: { delayS: 2, lostS: 1 } });
    expect(failures).toEqual([{ reason: 'no answer', steps: 1 }]);
  });
});

describe('the figures', () => {
  test('weigh a slow device as much as a fast one, and score by the stated weights and scales', () => {
    const trial = trialOf(['x'], 1, () => resultOf([...stepping('a', 0.125, 1), ...stepping('b', 2, 3)]));
    const figure = (name: Parameters<typeof runFigure>[1]) => runFigure(trial.runs[0], name, trial.setup);
    expect(figure('delayS')).toBeCloseTo(1.0625, 9);
    expect(figure('cost')).toBeCloseTo(1.0625 / 0.5 + (2 * 2) / 4, 9);
    expect(figure('delayBias')).toBeCloseTo(-0.1, 9);
    expect(summarySchema.parse(summarise(trial)).sources).toMatchObject({ delayS: 'sensor', cost: 'estimated' });
  });

  test('keep missing energy missing', () => {
    const trial = trialOf(['x', 'y'], 2, () => resultOf([...stepping('a', 1, null), ...stepping('b', 1, null)]));
    const summary = summarise(trial);
    expect(summary.arms[0].figures).toMatchObject({ cost: { value: null }, energyJ: { value: null } });
    expect(summary.cautions.join()).toContain('No energy figure came from a, b');
    expect(renderReport(trial, summary)).not.toMatch(/NaN|undefined|null/);
  });
});

describe('comparing arms', () => {
  test('identical arms differ 5 times in 100, though the steps of a run all err together', () => {
    const random = seededRandom(2);
    const verdicts = Array.from({ length: 600 }, () => {
      const trial = trialOf(['x', 'y'], 4, () => {
        const delayS = 2 + 0.1 * gaussian(random);
        return resultOf([...stepping('a', delayS), ...stepping('b', delayS)]);
      });
      return summarise(trial).comparisons[0].figures.cost.verdict;
    });
    const rate = verdicts.filter((verdict) => verdict !== 'not-significant').length / verdicts.length;
    expect(rate).toBeGreaterThan(0.025);
    expect(rate).toBeLessThan(0.075);
  });

  test('drift favours neither, and does not hide a real gain', () => {
    const compared = (gain: number) =>
      summarise(trialOf(['x', 'y'], 6, (arm, run) => resultOf(stepping('a', (1 + 0.02 * run) * (arm ? 1 : 1 - gain)))))
        .comparisons[0].figures.delayS;
    expect(compared(0)).toMatchObject({ verdict: 'not-significant', relative: { value: expect.closeTo(0, 9) } });
    expect(compared(0.2)).toMatchObject({ verdict: 'lower', relative: { value: expect.closeTo(-0.2, 9) } });
  });

  test('leaving out the slow device is no gain', () => {
    const summary = summarise(
      trialOf(['drops b', 'serves all'], 3, (arm) =>
        arm ? resultOf([...stepping('a', 1), ...stepping('b', 5)]) : resultOf(stepping('a', 0.5), { b: [[-1, 99]] }),
      ),
    );
    expect(summary.arms[0]).toMatchObject({ unservedShare: 0.5, idleDevices: 3 });
    expect(summary.comparisons[0].figures.delayS).toMatchObject({
      verdict: 'withheld',
      difference: { value: -0.5 },
      reason: 'drops b left devices unserved for longer',
    });
    expect(summary.cautions.join()).toMatch(/Under drops b, b completed no step.*Under drops b, b went unserved/);
  });

  test('a device that was served, but completed no step, is not called unserved', () => {
    const summary = summarise(
      trialOf(['x', 'y'], 3, (arm) => resultOf(arm ? [...stepping('a', 1), ...stepping('b', 5)] : stepping('a', 0.5))),
    );
    expect(summary.arms[0].unservedShare).toBe(0);
    expect(describeVerdict(summary.comparisons[0].figures.delayS)).toBe(
      'not comparable: b completed no step in a run of x',
    );
  });

  test('sitting out the dear half of a run is no gain', () => {
    const dearHalf = [step('a', 5, 5, 9)];
    const { figures } = summarise(
      trialOf(['sits out', 'goes on'], 3, (arm) =>
        resultOf([...stepping('a', 1, 1, 5), ...(arm ? dearHalf : [])], arm ? {} : { a: [[5, 99]] }),
      ),
    ).comparisons[0];
    expect([figures.delayS.verdict, figures.energyJ.verdict]).toEqual(['higher', 'withheld']);
  });
});

test('a script says who is away, drained and faded at each moment', () => {
  const design = {
    lengthS: 10,
    events: [
      { atS: 2, forS: 3, fail: 's' },
      { atS: 4, join: 'a' },
      { atS: 6, forS: 1, fail: 'a' },
      { atS: 8, fade: { device: 'b', server: 's', toDb: -130 } },
    ],
    traces: [
      {
        device: 'b',
        server: 's',
        source: '',
        points: [
          [0, -100],
          [10, -110],
        ] as [number, number][],
      },
    ],
  };
  const script = new Script(design, false);
  expect(script.changesS).toEqual([2, 4, 5, 6, 7, 8]);
  expect(script.at(-1)).toMatchObject({ away: new Set(['a']), failed: new Set() });
  expect(script.at(4)).toMatchObject({ away: new Set(), failed: new Set(['s']) });
  expect([-1, 5, 9].map((atS) => script.at(atS).gains.get('b')?.s)).toEqual([-100, -105, -130]);
  expect(script.presenceOf('a').join(' ')).toBe('4,5 5,6 7,8 8,10');
  expect(new Script(design, true).at(2)).toMatchObject({ failed: new Set(), drained: new Set(['s']) });
});

test.each([
  [{ arms: [{ name: 'x' }, { name: 'x' }] }, 'two arms are named "x"'],
  [{ arms: [{ name: 'x', methd: 'greedy' }] }, 'did you mean "method"'],
  [{ events: [{ atS: 60, fail: 's' }] }, 'not within the run of 60 s'],
  [{ events: [{ atS: 1, fail: 's', join: 'a' }] }, 'exactly one of'],
  [{ repetitions: 1e6 }, 'repetitions'],
  [{ arms: [{ name: 'x', method: './mine.mjs' }] }, 'only a flag or a configuration file can name a file'],
  [{ arms: [{ name: 'x', job: { id: 'mine' } }] }, 'cannot set id'],
  [{ fresh: false, untilLoss: 3 }, 'need a fresh adapter'],
])('a bad trial is refused: %j', (fields, message) => {
  const input = { name: 't', arms: [{ name: 'x' }], ...fields };
  expect(() => parseInput(trialDefinitionSchema, input, 'trial')).toThrow(message);
});
