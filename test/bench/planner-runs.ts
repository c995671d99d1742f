import { spawnSync } from 'node:child_process';
import { plan, type Scenario } from '../../coordinator/planner/index.js';
import { seededRandom } from '../../shared/base/random.js';
import { mean } from '../../shared/base/statistics.js';
import { packageFile } from '../../shared/node/paths.js';
import type { Plan } from '../../shared/planning/plan.js';
import { withGainNoise } from '../support/fleet-generator.js';
import { movedFraction } from '../support/planner-cases.js';

const REPORT_PEAK_MEMORY = "data:text/javascript,process.on('exit',()=>console.error(process.resourceUsage().maxRSS))";

export const percentAbove = (value: number, base: number) => 100 * (value / base - 1);
export const nameOf = (kind: string, { devices, servers }: { devices: number; servers: number }) =>
  `${kind} ${devices.toLocaleString('en')}×${servers.toLocaleString('en')}`;

/** A chain of replans under ±1 dB of noise, in percent: the devices moved in the mean one, and the worst cost over a fresh plan. */
export async function noisyReplans(scenario: Scenario, count: number) {
  const random = seededRandom(2);
  const moved = [];
  const extra = [];
  let previous = await plan(scenario);
  for (let replan = 0; replan < count; replan++) {
    const noisy = withGainNoise(scenario, 1, random);
    const next = await plan(noisy, { previous });
    moved.push(100 * movedFraction(previous, next));
    extra.push(percentAbove(next.cost, (await plan(noisy)).cost));
    previous = next;
  }
  return { moved: mean(moved), worstExtra: Math.max(...extra) };
}

/** The real command in a new process, so that nothing is compiled yet. */
export function planByCommand(file: string, main = packageFile('dist/cli/main.js')) {
  const command = ['--import', REPORT_PEAK_MEMORY, main, 'plan', file, '--json'];
  const { stdout, stderr, status } = spawnSync(process.execPath, command, { encoding: 'utf8', maxBuffer: 2 ** 29 });
  if (status !== 0) throw new Error(stderr);
  const { solveMs, cost, lowerBound }: Plan = JSON.parse(stdout);
  return { solveMs, gap: percentAbove(cost, lowerBound), peakMb: Number(stderr) / 1024 };
}
