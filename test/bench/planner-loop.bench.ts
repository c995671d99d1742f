// The control loop alone, with 5,000 agents under `queued` and no broker: how much of the fleet a replan disturbs, and
// for how long it holds the event loop.
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { emptyPlan, Replanner } from '../../coordinator/control/replanner.js';
import { Roster } from '../../coordinator/fleet/roster.js';
import type { StateStore } from '../../coordinator/store/state.js';
import { sleep } from '../../shared/async/time.js';
import { seededRandom } from '../../shared/base/random.js';
import { mean } from '../../shared/base/statistics.js';
import type { Scenario } from '../../shared/planning/scenario.js';
import { FEATURES } from '../../shared/protocol/features.js';
import type { Report } from '../../shared/protocol/messages.js';
import { settingsSchema } from '../../shared/protocol/settings.js';
import { generateFleet, withGainNoise } from '../support/fleet-generator.js';
import { figure, target } from './target.js';

const REPLANS = 3;

const fleet = generateFleet({ kind: 'field', devices: 4900, servers: 100, seed: 1 });
const job = { workload: 'synthetic', id: 'load', model: fleet.model };
const settings = settingsSchema.parse({ costModel: 'queued', job });
const roster = new Roster(() => undefined);

function report({ servers, devices }: Scenario, isLeaving = false) {
  for (const { id, ...facts } of [...servers, ...devices]) {
    const role = 'gainsDb' in facts ? 'device' : 'server';
    const status = { job: job.id, state: 'ready' };
    const sent = { role, instance: 'script', hardware: 'script', features: FEATURES, facts, job: status };
    roster.admit(id, { ...sent, leaving: isLeaving } as Report, 0);
  }
}

let writes = 0;
const store = { put: () => sleep(0.001).then(() => void writes++) } as unknown as StateStore;
const first = { ...emptyPlan(settings), epoch: 0, plannedAtMs: 0, cause: '', weights: settings.weights, model: null };
const replanner = new Replanner(
  { version: 1, store: 'bench', plan: first, fixedScales: null },
  roster,
  store,
  () => {},
);

async function replan(isForDrift: boolean) {
  const delays = monitorEventLoopDelay({ resolution: 1 });
  writes = 0;
  delays.enable();
  await sleep(0.01);
  await replanner.drift(settings);
  await replanner.replan(settings, 'the benchmark asks', isForDrift);
  await sleep(0.01);
  delays.disable();
  return { writes, heldMs: delays.max / 1e6 };
}

try {
  report(fleet);
  // The first solve runs out of time, and the second finishes its work.
  await replan(false);
  await replan(true);
  const random = seededRandom(2);
  const drifts = [];
  for (let round = 0; round < REPLANS; round++) {
    report(withGainNoise(fleet, 1, random));
    drifts.push(await replan(true));
  }
  console.log(`          writes in each replan: ${drifts.map((each) => each.writes).join(', ')}`);
  target('±1 dB on every gain: writes in a replan', mean(drifts.map((each) => each.writes)), '', { atMost: 500 });
  figure('the longest hold of the event loop in a replan', mean(drifts.map(({ heldMs }) => heldMs)), 'ms');
  report({ ...fleet, servers: [], devices: fleet.devices.slice(0, 1) }, true);
  target('one device leaves: writes', (await replan(false)).writes, '', { atMost: 500 });
} finally {
  await replanner.close();
}
