// Quality, accuracy, speed and calm of the `optimal` method under `queued`, judged by the independent simulator.
// `npm run bench -- planner-queued speed` runs one part: quality, speed, calm or hurry.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { plan, type Scenario } from '../../coordinator/planner/index.js';
import { seededRandom } from '../../shared/base/random.js';
import { mean, median } from '../../shared/base/statistics.js';
import { generateFleet, withEveryLink } from '../support/fleet-generator.js';
import { plannerCase } from '../support/planner-cases.js';
import {
  asQueued,
  EXPECTED_QUEUED,
  judge,
  simulateShared,
  simulatorSearchCost,
  unmanagedCost,
} from '../support/queued-judge.js';
import { nameOf, noisyReplans, percentAbove, planByCommand } from './planner-runs.js';
import { figure, target } from './target.js';

const KINDS = ['field', 'crowd'] as const;
const SIZES = [
  { devices: 50, servers: 10, mostMs: 500, repeats: 3 },
  { devices: 1000, servers: 20, mostMs: 2000, repeats: 3 },
  { devices: 10_000, servers: 200, mostMs: 20_000, repeats: 1 },
];
const OTHER_FLEETS = [
  { devices: 7, servers: 3, seeds: 15 },
  { devices: 8, servers: 2, seeds: 15 },
  { devices: 50, servers: 10, seeds: 4 },
  { devices: 300, servers: 20, seeds: 1 },
];
/** The search by simulator is too slow for a larger fleet. */
const MOST_SEARCHED_DEVICES = 8;
const NOISY_REPLANS = 10;
const HURRY_MS = 1500;

async function compare(name: string, fleets: { scenario: Scenario; rivalCost: number }[], rival: string) {
  const rows = [];
  for (const { scenario, rivalCost } of fleets) {
    const planned = await plan(asQueued(scenario));
    const { cost, error } = judge(scenario, planned);
    rows.push({
      overRival: percentAbove(cost, rivalCost),
      overUnmanaged: percentAbove(cost, unmanagedCost(scenario)),
      overBound: percentAbove(cost, planned.lowerBound),
      error: 100 * error,
    });
  }
  const all = (key: keyof (typeof rows)[number]) => rows.map((row) => row[key]);
  target(`${name}: mean cost above ${rival}`, mean(all('overRival')), '%', { atMost: 0 });
  target(`${name}: worst cost above ${rival}`, Math.max(...all('overRival')), '%', { atMost: 2 });
  figure(`${name}: mean cost above unmanaged`, mean(all('overUnmanaged')), '%');
  target(`${name}: worst cost above unmanaged`, Math.max(...all('overUnmanaged')), '%', { atMost: 0 });
  target(`${name}: median error of delay, in the worst fleet`, Math.max(...all('error')), '%', { atMost: 5 });
  target(
    `${name}: least cost above the bound (most ${Math.max(...all('overBound')).toFixed(0)}%)`,
    Math.min(...all('overBound')),
    '%',
    { atLeast: 0 },
  );
}

async function quality() {
  const cases = Object.entries(EXPECTED_QUEUED).map(([name, { toBeat }]) => ({
    scenario: plannerCase(`${name}.json`),
    rivalCost: toBeat,
  }));
  await compare(`${cases.length} reference cases`, cases, 'toBeat');
  for (const { seeds, ...size } of OTHER_FLEETS) {
    const isSearched = size.devices <= MOST_SEARCHED_DEVICES;
    const fleets = [];
    for (const kind of KINDS)
      for (let seed = 101; seed <= 100 + seeds; seed++) {
        const scenario = generateFleet({ kind, ...size, seed });
        const field = await plan(scenario);
        fleets.push({
          scenario,
          rivalCost: isSearched ? simulatorSearchCost(scenario, field) : simulateShared(scenario, field).cost,
        });
      }
    await compare(
      nameOf(`${fleets.length} fleets of`, size),
      fleets,
      isSearched ? 'a search by simulator' : 'the field plan, never idle',
    );
  }
}

function speed() {
  const folder = mkdtempSync(join(tmpdir(), 'edgesplit-bench-'));
  try {
    const file = join(folder, 'scenario.json');
    for (const size of SIZES)
      for (const kind of KINDS) {
        const scenario = generateFleet({ kind, ...size, seed: 1 });
        const solve = (each: Scenario) => {
          writeFileSync(file, JSON.stringify(each));
          return planByCommand(file);
        };
        const runs = Array.from({ length: size.repeats }, () => ({
          ...solve(asQueued(scenario)),
          fieldMs: solve(scenario).solveMs,
        }));
        const what = `${nameOf(kind, size)}, cold in a new process (${runs[0].peakMb.toFixed(0)} MB at most)`;
        target(what, median(runs.map(({ solveMs }) => solveMs)), 'ms', { atMost: size.mostMs });
        figure(
          'against the same fleet under field',
          median(runs.map(({ solveMs, fieldMs }) => solveMs / fieldMs)),
          'times as long',
        );
      }
  } finally {
    rmSync(folder, { recursive: true });
  }
}

async function calm() {
  for (const kind of KINDS)
    for (const size of [{ devices: 8, servers: 3 }, SIZES[0], { devices: 300, servers: 20 }]) {
      const scenario = asQueued(generateFleet({ kind, ...size, seed: 1 }));
      const { moved, worstExtra } = await noisyReplans(scenario, NOISY_REPLANS);
      target(`${nameOf(kind, size)}, ±1 dB: devices moved per replan`, moved, '%', { atMost: 2 });
      figure(`${nameOf(kind, size)}, ±1 dB: worst extra cost`, worstExtra, '%');
    }
}

async function hurry() {
  const fleet = withEveryLink(generateFleet({ kind: 'field', devices: 1000, servers: 200, seed: 1 }), seededRandom(1));
  for (const costModel of ['field', 'paper', 'queued'] as const) {
    const scenario = { ...fleet, costModel };
    const random = await plan(scenario, { method: 'random', budgetMs: HURRY_MS });
    for (const budgetMs of [0, HURRY_MS]) {
      const { cost, solveMs } = await plan(scenario, { budgetMs });
      const what = `${costModel}, 1,000 devices that each see 200 servers, ${budgetMs} ms allowed and ${solveMs.toFixed(0)} taken`;
      target(`${what}: cost over that of random`, cost / random.cost, 'times', { atMost: 1 });
    }
  }
}

const parts = Object.entries({ quality, speed, calm, hurry });
const named = parts.filter(([name]) => process.argv.includes(name));
for (const [, part] of named.length > 0 ? named : parts) await part();
