// Speed, growth, memory, calm and proven gaps of the `optimal` method, on generated fleets with 8 links a device.
// `npm run bench -- planner quick` leaves out the 100,000-device fleet.
// `npm run bench -- planner release` only compares its speed with the release's.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type PlanOptions, plan, type Scenario } from '../../coordinator/planner/index.js';
import { seededRandom } from '../../shared/base/random.js';
import { median } from '../../shared/base/statistics.js';
import { FLEET_KINDS, generateFleet, withGainNoise } from '../support/fleet-generator.js';
import { buildRelease } from '../support/release.js';
import { nameOf, noisyReplans, percentAbove, planByCommand } from './planner-runs.js';
import { figure, target } from './target.js';

const SIZES = [
  { devices: 50, servers: 10, mostMs: 100, repeats: 5 },
  { devices: 1000, servers: 20, mostMs: 500, repeats: 3 },
  { devices: 10_000, servers: 200, mostMs: 5000, repeats: 3 },
  { devices: 100_000, servers: 2000, mostMs: 60_000, repeats: 1 },
].filter(({ devices }) => devices < 100_000 || !process.argv.includes('quick'));
const FIELD_KINDS = ['field', 'crowd'] as const;
const NOISY_REPLANS = 20;
const SEEDS = 50;
/** Small fleets take milliseconds, so they need more pairs of runs for a steady median. */
const COMPARISONS = [
  { devices: 50, servers: 10, pairs: 21 },
  { devices: 1000, servers: 20, pairs: 9 },
  { devices: 10_000, servers: 200, pairs: 3 },
];
/** A new kind of fleet makes V8 compile both sides again, in the background. Until then a ratio is only noise. */
const WARM_UP_MS = 500;
const MOST_SLOWDOWN = 1.1;

async function medianMs(scenario: Scenario, repeats: number, options?: PlanOptions) {
  const times = [];
  for (let repeat = 0; repeat < repeats; repeat++) times.push((await plan(scenario, options)).solveMs);
  return median(times);
}

type Timed = () => Promise<{ solveMs: number }> | { solveMs: number };

/** The median ratio of two solves run back to back. They take turns to go first, so that drift favours neither. */
async function timeRatio(pairs: number, ours: Timed, released: Timed) {
  const ratios = [];
  for (let pair = 0; pair < pairs; pair++) {
    const isOursFirst = pair % 2 === 0;
    const first = await (isOursFirst ? ours : released)();
    const second = await (isOursFirst ? released : ours)();
    ratios.push(isOursFirst ? first.solveMs / second.solveMs : second.solveMs / first.solveMs);
  }
  return median(ratios);
}

async function compareWithRelease(file: string) {
  const release = await buildRelease();
  if ('unavailable' in release) {
    console.log(`  SKIPPED the comparison with the release: ${release.unavailable}`);
    return;
  }
  const released = await release.load<{ plan: typeof plan }>('./planner');
  const report = (what: string, ratio: number) =>
    target(`${what}, against the release`, ratio, 'times as long', { atMost: MOST_SLOWDOWN });
  for (const { pairs, ...size } of COMPARISONS)
    for (const kind of [...FIELD_KINDS, 'paper'] as const) {
      const name = nameOf(kind, size);
      const scenario = generateFleet({ kind, ...size, seed: 1 });
      const changed = withGainNoise(scenario, 10, seededRandom(1), 0.01);
      let ours: PlanOptions;
      let theirs: PlanOptions;
      const warmAtMs = performance.now() + WARM_UP_MS;
      do {
        ours = { previous: await plan(scenario) };
        theirs = { previous: await released.plan(scenario) };
      } while (performance.now() < warmAtMs);
      report(
        `${name}, cold`,
        await timeRatio(
          pairs,
          () => plan(changed),
          () => released.plan(changed),
        ),
      );
      report(
        `${name}, warm`,
        await timeRatio(
          2 * pairs,
          () => plan(changed, ours),
          () => released.plan(changed, theirs),
        ),
      );
      if (kind !== 'field' || size.devices !== 1000) continue;
      writeFileSync(file, JSON.stringify(scenario));
      const releasedMain = release.file('dist/cli/main.js');
      report(
        `${name}, cold in a new process`,
        await timeRatio(
          pairs,
          () => planByCommand(file),
          () => planByCommand(file, releasedMain),
        ),
      );
    }
}

async function measureSpeed(file: string) {
  for (const kind of FIELD_KINDS) {
    let smallerMs: number | undefined;
    for (const size of SIZES) {
      const name = nameOf(kind, size);
      const scenario = generateFleet({ kind, ...size, seed: 1 });
      writeFileSync(file, JSON.stringify(scenario));
      const runs = Array.from({ length: size.repeats }, () => planByCommand(file));
      target(`${name}, cold in a new process`, median(runs.map(({ solveMs }) => solveMs)), 'ms', {
        atMost: size.mostMs,
      });
      target(`${name}, above its own bound`, runs[0].gap, '%', { atMost: 0.5 });
      if (size.devices === 100_000) target(`${name}, peak memory`, runs[0].peakMb, 'MB', { atMost: 2000 });
      if (size.devices < 1000) {
        target(`${name}, cold`, await medianMs(scenario, 21), 'ms', { atMost: size.mostMs });
        continue;
      }

      // From here on the code is already compiled, as in a running coordinator.
      const previous = await plan(scenario);
      const changed = withGainNoise(scenario, 10, seededRandom(1), 0.01);
      const coldMs = await medianMs(changed, size.devices === 1000 ? 9 : size.repeats);
      const warmMs = await medianMs(changed, size.devices === 1000 ? 41 : 3 * size.repeats, { previous });
      figure(`${name}, cold`, coldMs, 'ms');
      figure(`${name}, warm after 1% of devices move by up to 10 dB`, warmMs, 'ms');
      target(`${name}, warm is faster by`, coldMs / warmMs, 'times', { atLeast: 10 });
      if (smallerMs) target(`${name}, against a tenth of the fleet`, coldMs / smallerMs, 'times', { atMost: 15 });
      smallerMs = coldMs;
    }
  }

  for (const kind of ['paper', 'paperfast'] as const) {
    const scenario = generateFleet({ kind, ...SIZES[2], seed: 1 });
    const previous = await plan(scenario);
    const changed = withGainNoise(scenario, 10, seededRandom(1), 0.01);
    const coldMs = await medianMs(changed, 3);
    target(`${nameOf(kind, SIZES[2])}, cold`, coldMs, 'ms', { atMost: SIZES[2].mostMs });
    figure('warm is faster by', coldMs / (await medianMs(changed, 3, { previous })), 'times');
  }
}

async function measureCalm() {
  for (const kind of FLEET_KINDS)
    for (const size of SIZES.slice(0, 2)) {
      const scenario = generateFleet({ kind, ...size, seed: 1 });
      const { moved, worstExtra } = await noisyReplans(scenario, NOISY_REPLANS);
      target(`${nameOf(kind, size)}, ±1 dB: devices moved per replan`, moved, '%', { atMost: 2 });
      target(`${nameOf(kind, size)}, ±1 dB: worst extra cost`, worstExtra, '%', { atMost: 1 });
    }
}

async function measureGaps() {
  for (const kind of FLEET_KINDS)
    for (const size of [{ devices: 8, servers: 3 }, SIZES[0]]) {
      const gaps = [];
      for (let seed = 1; seed <= SEEDS; seed++) {
        const { cost, lowerBound } = await plan(generateFleet({ kind, ...size, seed }));
        gaps.push(percentAbove(cost, lowerBound));
      }
      const name = `${nameOf(kind, size)}, ${SEEDS} seeds`;
      if (size.devices === 8)
        figure(`${name}: proven within 0.01%`, gaps.filter((gap) => gap <= 0.01).length, 'fleets');
      else target(`${name}: worst gap (median ${median(gaps).toFixed(3)}%)`, Math.max(...gaps), '%', { atMost: 0.5 });
    }
}

const folder = mkdtempSync(join(tmpdir(), 'edgesplit-bench-'));
try {
  const file = join(folder, 'scenario.json');
  // First, while neither side's code has been compiled for other fleets.
  await compareWithRelease(file);
  if (!process.argv.includes('release')) {
    await measureSpeed(file);
    await measureCalm();
    await measureGaps();
  }
} finally {
  rmSync(folder, { recursive: true });
}
