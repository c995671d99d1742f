// The demo's emulated fleet, measured. `delay` runs it under `queued` beside `field`, and beside a copy that stands
// still. `simulator` compares it with the independent simulator, `stability` trains it under several stability weights,
// and `trial` runs examples/trial-unmanaged.yaml. With no argument it does all four.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { startLocalFleet } from '../../lab/emulated-fleet/local-fleet.js';
import { scaleToModel } from '../../lab/emulated-fleet/scaling.js';
import { runTrial } from '../../lab/trials/index.js';
import { loadTrial } from '../../lab/trials/load.js';
import { sleep } from '../../shared/async/time.js';
import { createLogger } from '../../shared/base/log.js';
import { mean, median } from '../../shared/base/statistics.js';
import { readDocument } from '../../shared/node/files.js';
import { packageFile } from '../../shared/node/paths.js';
import { emulationSchema } from '../../shared/planning/emulation.js';
import type { PlannedDevice } from '../../shared/planning/plan.js';
import { type Scenario, scenarioSchema } from '../../shared/planning/scenario.js';
import type { StoredStep } from '../../shared/protocol/measurement.js';
import { until } from '../support/processes.js';
import { simulateShared } from '../support/queued-judge.js';
import { figure, target } from './target.js';

const LONG = { warmUpS: 15, lengthS: 60 };
const SHORT = { warmUpS: 5, lengthS: 12 };
const STABILITY_WEIGHTS = [0, 0.5, 1, 3, 10];

const folder = mkdtempSync(join(tmpdir(), 'edgesplit-bench-'));

/** Scaled as the demo scales it, so steps keep their length. At full size, moving the bytes takes most of a core. */
const lightened = (scenario: Scenario) => scaleToModel(scenario, { ...scenario.model, hidden: 64 }).scenario;

const readDemo = () => readDocument(packageFile('examples/demo.yaml'), scenarioSchema);

function withEmulation(scenario: Scenario, stated: object): Scenario {
  const emulation = emulationSchema.parse(stated);
  const { servers, devices } = scenario;
  return {
    ...scenario,
    servers: servers.map((unit) => ({ ...unit, emulation })),
    devices: devices.map((unit) => ({ ...unit, emulation })),
  };
}

async function measure(name: string, scenario: Scenario, { warmUpS, lengthS } = LONG) {
  const dataFolder = join(folder, name);
  const { site, stop } = await startLocalFleet({ scenario, workload: 'synthetic', port: 0, dataFolder, seed: 1 });
  try {
    await sleep(warmUpS);
    const steps: StoredStep[] = [];
    site.emitter.on('steps', (stored) => steps.push(...stored.filter(({ failure }) => failure === null)));
    const { epoch } = site.plan();
    await sleep(lengthS);
    const meanOf = (id: string, pick: (step: StoredStep) => number) =>
      mean(steps.filter(({ device }) => device === id).map(pick));
    const each = scenario.devices.map(({ id }) => ({
      id,
      delayS: meanOf(id, ({ measured }) => measured.delayS?.value ?? Number.NaN),
      predictedS: meanOf(id, ({ predicted }) => predicted.delayS),
    }));
    return {
      delayS: mean(each.map(({ delayS }) => delayS)),
      error: median(each.map(({ delayS, predictedS }) => Math.abs(predictedS / delayS - 1))),
      each,
      plan: site.plan(),
      replans: site.plan().epoch - epoch,
    };
  } finally {
    await stop();
  }
}

async function compareCostModels() {
  const demo = lightened(await readDemo());
  const [queued, field, still] = await Promise.all([
    measure('queued', demo),
    measure('field', { ...demo, costModel: 'field' }),
    measure('still', withEmulation(demo, {})),
  ]);
  target('emulated: mean delay under queued, over that under field', queued.delayS / field.delayS, 'times', {
    atMost: 0.8,
  });
  figure('emulated: mean delay under queued', queued.delayS, 's');
  figure("emulated: error of the median device's mean delay under queued", 100 * queued.error, '%');
  figure(`plans in ${LONG.lengthS} s under field`, field.replans, '');
  figure('the same under queued', queued.replans, '');
  figure('the same under queued, with no device on the move', still.replans, '');
}

/** Hardware that is just as its nameplate says, standing still, which is all that the simulator knows. */
async function compareWithSimulator() {
  const exact = withEmulation(await readDemo(), { mismatch: 0, fadingDb: 0, throttling: 0 });
  for (const [name, scenario] of Object.entries({ scaled: lightened(exact), 'full-size': exact })) {
    const { delayS, each, plan, replans } = await measure(name, scenario, SHORT);
    const { delays } = simulateShared(exact, plan);
    const simulatedS = mean(Object.values(delays));
    const what = `emulated, ${name}: mean delay of ${delayS.toFixed(3)} s against the simulator's ${simulatedS.toFixed(3)} s`;
    target(`${what}, off by`, 100 * Math.abs(delayS / simulatedS - 1), '%', { atMost: 10 });
    figure(
      'the worst device, off by',
      100 * Math.max(...each.map((one) => Math.abs(one.delayS / delays[one.id] - 1))),
      '%',
    );
    figure('plans meanwhile', replans, '');
  }
}

/** The cuts of the steps that were really trained. The fleet stands still, so that only the weight differs. */
async function tryStabilityWeights() {
  const scenario = withEmulation(await readDemo(), {});
  const dataFolder = join(folder, 'stability');
  const { site, stop } = await startLocalFleet({ scenario, workload: 'lora', port: 0, dataFolder, seed: 1 });
  try {
    const latest = new Map<string, StoredStep>();
    site.emitter.on('steps', (stored) => {
      for (const step of stored) if (step.failure === null) latest.set(step.device, step);
    });
    const ids = scenario.devices.map(({ id }) => id);
    await until('every device is calibrated', () => ids.every((id) => (site.agent(id)?.steps ?? 0) >= 5), 120);
    const meanCuts = [];
    for (const stability of STABILITY_WEIGHTS) {
      await site.change({ weights: { ...scenario.weights, stability } });
      const hasStepped = ({ id, layers }: PlannedDevice) => latest.get(id)?.layers === layers;
      await until('every device has stepped at its cut', () => site.plan().devices.every(hasStepped));
      const cuts = ids.map((id) => latest.get(id)?.layers ?? Number.NaN);
      meanCuts.push(mean(cuts));
      figure(
        `emulated, stability weight ${stability} (${site.plan().stabilityTerm}): cuts ${cuts.join(' ')}, mean`,
        mean(cuts),
        'layers',
      );
    }
    target('the mean cut falls by', meanCuts[0] - meanCuts[meanCuts.length - 1], 'layers', { atLeast: 0.5 });
  } finally {
    await stop();
  }
}

async function tryAgainstUnmanaged() {
  const trial = await loadTrial(packageFile('examples/trial-unmanaged.yaml'));
  const emulation = trial.emulation && {
    scenario: lightened(trial.emulation.scenario),
    workload: 'synthetic' as const,
  };
  const { summary } = await runTrial(
    { ...trial, emulation },
    {
      out: join(folder, 'out'),
      dataFolder: join(folder, 'trial'),
      coordinator: () => Promise.reject(new Error('The trial is emulated.')),
      log: createLogger('bench'),
      port: 0,
      signal: new AbortController().signal,
      onStart: () => undefined,
      onStatus: () => undefined,
    },
  );
  for (const [name, { relative }] of Object.entries(summary.comparisons[0].figures)) {
    const [value, low, high] = [relative.value, relative.low, relative.high].map((part) => 100 * (part ?? Number.NaN));
    const what = `emulated: ${name} against unmanaged (95% interval ${low.toFixed(1)} to ${high.toFixed(1)})`;
    if (name === 'cost') target(what, value, '%', { atMost: 0 });
    else figure(what, value, '%');
  }
  for (const caution of summary.cautions) console.log(`          ${caution}`);
}

try {
  const parts = {
    delay: compareCostModels,
    simulator: compareWithSimulator,
    stability: tryStabilityWeights,
    trial: tryAgainstUnmanaged,
  };
  for (const [name, part] of Object.entries(parts)) if ((process.argv[2] ?? name) === name) await part();
} finally {
  rmSync(folder, { recursive: true, force: true });
}
