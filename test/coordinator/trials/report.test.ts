// What a reader is shown, for made-up runs with known answers.
import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatSummary } from '../../../cli/trial-table.js';
import type { Learning } from '../../../coordinator/trials/records.js';
import { escapeLatex } from '../../../coordinator/trials/report/latex.js';
import { summarise } from '../../../coordinator/trials/summary.js';
import { writeInterval } from '../../../shared/api/trial-wording.js';
import { resultOf, step, stepping, textOf, trialOf } from '../../support/trial-runs.js';

const headlineOf = (report: string) => report.slice(report.indexOf('class="findings"'), report.indexOf('<main>'));

function learned(spentS: number, reached = true) {
  const curve = [
    { atS: 1, spentJ: 2, loss: 5 },
    { atS: spentS, spentJ: 2 * spentS, loss: reached ? 3 : 4 },
  ];
  const learning: Learning = {
    ...{ reached, spentS, spentJ: 2 * spentS, energySource: 'sensor' },
    ...{ bytes: 1, serverIdleJ: 1, curve, unevaluated: [] },
  };
  return { ...resultOf([...stepping('a', 1), ...stepping('b', 1)]), learning };
}

test('arms that differ only in the computed bound get no headline, and an estimate stands apart too', async () => {
  const trial = trialOf(['x', 'y'], 4, (arm) =>
    resultOf(stepping('a', 1).map((each) => ({ ...each, predicted: { ...each.predicted, stability: arm ? 100 : 1 } }))),
  );
  trial.setup.weights.stability = 1;
  const summary = summarise(trial);
  expect(summary.comparisons[0].figures.cost.relative.value).toBeLessThan(-0.95);
  const report = await textOf(trial, 'report.html');
  const [measured, computed] = report.split('Computed and estimated');
  expect(headlineOf(report)).toContain('No clear difference');
  expect(measured).not.toMatch(/% lower|Cost|Energy of a step/);
  expect(computed).toMatch(/Energy of a step.*Cost.*96.6% lower/s);
  expect(formatSummary(summary).split('Computed or estimated')[0]).not.toMatch(/lower|Cost|Energy/);
  expect(await textOf(trial, 'table.tex')).not.toMatch(/Cost|Stability|Energy/);
});

test('no interval reaches what is impossible', () => {
  const positive = fc.double({ min: 0.2, max: 50, noNaN: true });
  fc.assert(
    fc.property(fc.array(positive, { minLength: 6, maxLength: 6 }), (values) => {
      const { arms, comparisons } = summarise(
        trialOf(['x', 'y'], 3, (_, run) => resultOf(stepping('a', values[run], values[5 - run]))),
      );
      for (const [name, { low }] of arms.flatMap(({ figures }) => Object.entries(figures)))
        expect(low ?? 0, name).toBeGreaterThanOrEqual(name.endsWith('Bias') ? -1 : 0);
      for (const { relative } of Object.values(comparisons[0].figures))
        expect(relative.low ?? 0).toBeGreaterThanOrEqual(-1);
    }),
    { seed: 1, numRuns: 25 },
  );
});

test.each([
  [[0.412, 0, 1.363], 's', '412 ms', '0 to 1,363 ms'],
  [[1.02, 0.95, 1.09], 'J', '1.02 J', '0.95 to 1.09 J'],
  [[-0.0004, -0.021, 0.0202], 's', '−400 µs', '−21,000 to 20,200 µs'],
  [[1.2e-4, 4e-5, 2e-4], undefined, '0.000120', '0.000040 to 0.000200'],
  [[9e-5, 4e-6, 1.76e-4], undefined, '9.00e−5', '0.40e−5 to 17.60e−5'],
])('an interval is written in one notation: %j', ([value, low, high], unit, written, range) => {
  expect(writeInterval({ value, low, high }, unit)).toEqual({ value: written, range });
});

test('an arm that missed the target in any run has no time to it, and wins nothing by its lucky runs', async () => {
  const play = (arm: number, run: number) =>
    [learned(8 + run / 100), learned(16), run < 3 ? learned(60, false) : learned(2)][arm];
  const trial = trialOf(['x', 'slow', 'erratic'], 4, play, { untilLoss: 3 });
  const { arms, comparisons } = summarise(trial);
  expect(comparisons[0].figures.timeToTargetS).toMatchObject({
    verdict: 'lower',
    relative: { value: expect.closeTo(-0.5, 1) },
  });
  expect(arms[2]).toMatchObject({ reachedRuns: 3, figures: { timeToTargetS: { value: null } } });
  expect(comparisons[1].figures.energyToTargetJ?.verdict).toBe('withheld');
  expect(headlineOf(await textOf(trial, 'report.html'))).toContain('erratic reached the target in 3 of 4 runs');
  expect(await textOf(trial, 'table.tex')).toContain(
    'erratic & 3 of 4 & not reached & not reached \\\\\n     &  & (over 16.5 s) & (over 33.0 J)',
  );
  const runs = parse<Record<string, string>>(await textOf(trial, 'runs.csv'), { columns: true });
  expect(runs.filter(({ reached }) => reached === 'false')).toMatchObject([{ time_to_target_s: '', spent_s: '60' }]);
});

test('a sweep is plotted against its field, and arms meet at each value', async () => {
  const arms = ['a', 'b'].flatMap((arm) => [32, 8].map((value) => ({ name: `${arm}${value}`, swept: { arm, value } })));
  const fields = { arms, steps: 5, sweep: { field: 'job.wireBits' } };
  const trial = trialOf(
    arms.map(({ name }) => name),
    2,
    (arm) => learned(10 + arm),
    fields,
  );
  expect(summarise(trial).comparisons.map(({ arm, rival }) => `${arm} ${rival}`)).toEqual(['a32 b32', 'a8 b8']);
  expect((await textOf(trial, 'plot-sweep-time-to-target.csv')).trim().split('\n')).toEqual([
    'Arm,job.wireBits,Time to target (s),Low,High,Source',
    'a,8,11,11,11,measured',
    'a,32,10,10,10,measured',
    'b,8,13,13,13,measured',
    'b,32,12,12,12,measured',
  ]);
});

test("every plot of the report is also an SVG with its CSV, and users' text stays text in all", async () => {
  const names = ['<script>alert(1)</script>', '=HYPERLINK("x")', '[a] \\input{b} 5% & $c_d^#~'];
  const hostile = { ...step('@SUM(A1)', 1, 1), server: '+1', failure: '-2+3;=cmd|<img src=x>' };
  const play = () => ({ ...learned(5), ...resultOf([...stepping('a', 1), { ...hostile, device: 'b' }]) });
  const trial = trialOf(names, 2, play, { fresh: true });
  const report = await textOf(trial, 'report.html');
  expect(report).not.toMatch(/<script|<img|<link|NaN|undefined/);
  expect(report).toContain('&#60;script&#62;alert(1)');

  const files: string[] = JSON.parse(await textOf(trial, 'summary.json')).files;
  const plots = files.filter((name) => name.endsWith('.svg'));
  expect(plots).toEqual(expect.arrayContaining(['plot-loss-time.svg', 'plot-loss-energy.svg']));
  expect(report.match(/<svg/g)).toHaveLength(plots.length);
  for (const name of plots) expect(report).toContain((await textOf(trial, name)).trim());
  for (const name of ['steps.csv', 'runs.csv', 'losses.csv', ...plots.map((plot) => plot.replace('.svg', '.csv'))]) {
    const cells: string[] = parse(await textOf(trial, name, [{ part: 'measured', ...hostile }])).flat();
    expect(cells, name).toContain(`'=HYPERLINK("x")`);
    expect(cells.filter((cell) => /(^|;)[=+@-]/.test(cell) && Number.isNaN(Number(cell)))).toEqual([]);
  }
  expect(await textOf(trial, 'table.tex')).toContain(
    '{[}a{]} \\textbackslash{}input\\{b\\} 5\\% \\& \\$c\\_d\\textasciicircum{}\\#\\textasciitilde{} & ',
  );
  expect(escapeLatex('a--b\n\nc')).toBe('a{-}-b  c');
});
