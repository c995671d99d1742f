// One coordinator process under scripted agents that each report, and record a step, every 5 s, with ±1 dB of noise on
// every gain. `npm run bench -- load soak [MINUTES] [INTERVAL_S]` holds the largest fleet for 30 minutes instead.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import type { FleetView } from '../../shared/api/fleet-view.js';
import { nowS, sleep } from '../../shared/async/time.js';
import { mean, quantile, sum } from '../../shared/base/statistics.js';
import { startCrowd } from '../support/crowd.js';
import { generateFleet } from '../support/fleet-generator.js';
import { until } from '../support/processes.js';
import { usageOf } from './process-usage.js';
import { withSite } from './site.js';
import { figure, target } from './target.js';

const INTERVAL_S = Number(process.argv[4] ?? 5);
const SETTLE_S = 15;
const WATCH_S = 60;
const DEVICES_PER_SERVER = 49;

// The NATS client takes a stack trace for every request, and one thread has to play all the agents.
Error.stackTraceLimit = 0;

/** On its own thread, so that the crowd's work in this one does not count as the coordinator's delay. */
function watchHealth(url: string) {
  const source = `
    const { parentPort, workerData } = require('node:worker_threads');
    const { get } = require('node:http');
    setInterval(() => {
      const start = performance.now();
      const report = () => parentPort.postMessage(performance.now() - start);
      get(workerData, (answer) => answer.resume().on('end', report)).on('error', () => parentPort.postMessage(Infinity));
    }, 50);`;
  const latenciesMs: number[] = [];
  const worker = new Worker(source, { eval: true, execArgv: [], workerData: `${url}/healthz` }).on('message', (ms) =>
    latenciesMs.push(ms),
  );
  return () => worker.terminate().then(() => latenciesMs);
}

/** A server with nothing else to do, in a process of its own: its delay is the busy machine's alone. */
async function startIdleServer() {
  const source = `const server = require('node:http').createServer((_, answer) => answer.end());
    server.listen(0, '127.0.0.1', () => console.log(server.address().port));
    process.stdin.resume().on('end', () => process.exit());`;
  const child = spawn(process.execPath, ['-e', source], { stdio: ['pipe', 'pipe', 'inherit'] });
  const [port] = await once(child.stdout, 'data');
  return { url: `http://127.0.0.1:${Number(String(port))}`, stop: () => child.kill() };
}

type Loaded = Awaited<ReturnType<Parameters<Parameters<typeof withSite>[0]>[0]['coordinator']>> & {
  crowd: Awaited<ReturnType<typeof startCrowd>>;
};

function underLoad<T>(agents: number, work: (loaded: Loaded) => Promise<T>) {
  return withSite(async ({ nats, coordinator }) => {
    const servers = agents / (DEVICES_PER_SERVER + 1);
    const scenario = generateFleet({ kind: 'field', devices: agents - servers, servers, seed: 1 });
    const running = await coordinator('coordinator', {
      job: { workload: 'synthetic', id: 'load', model: scenario.model },
    });
    const crowd = await startCrowd({ url: nats, site: 'default' }, scenario, INTERVAL_S, 1);
    try {
      const isPlanned = async () => {
        // Fetching a large plan is itself a load.
        await sleep(INTERVAL_S);
        return (await running.api.plan()).devices.length > 0.98 * scenario.devices.length;
      };
      await until('the fleet is planned', isPlanned, 240);
      await sleep(SETTLE_S);
      return await work({ ...running, crowd });
    } finally {
      await crowd.stop();
    }
  });
}

const stepsIn = ({ agents }: FleetView) =>
  sum(agents.filter(({ role }) => role === 'device').map(({ steps }) => steps));

async function watch({ url, pid, api }: Loaded, seconds: number) {
  const firstAskedAtS = nowS();
  const first = await api.fleet();
  const idle = await startIdleServer();
  // Parsing that held up the crowd, whose reports then come in a burst.
  await sleep(INTERVAL_S);
  const [before, startS] = [usageOf(pid), nowS()];
  const watches = [url, idle.url].map(watchHealth);
  const rssMb: number[] = [];
  while (nowS() - startS < seconds) {
    await sleep(1);
    rssMb.push(usageOf(pid).rssMb);
  }
  const { cpuS, peakRssMb } = usageOf(pid);
  const cores = (cpuS - before.cpuS) / (nowS() - startS);
  const [healthMs, idleHealthMs] = await Promise.all(watches.map(async (stop) => quantile(await stop(), 0.99)));
  idle.stop();
  const countedS = nowS() - firstAskedAtS;
  const last = await api.fleet();
  return {
    cores,
    peakRssMb,
    rssMb,
    healthMs,
    idleHealthMs,
    shed: last.dropped.overLimit - first.dropped.overLimit,
    replans: last.epoch - first.epoch,
    stepsPerS: (stepsIn(last) - stepsIn(first)) / countedS,
    online: last.agents.filter(({ online }) => online).length,
  };
}

function reportLargest(watched: Awaited<ReturnType<typeof watch>>) {
  const { online, peakRssMb, healthMs, idleHealthMs, cores, replans, stepsPerS, shed } = watched;
  target('5,000 agents, online at the end', online, 'agents', { atLeast: 5000 });
  target("5,000 agents, the coordinator's peak RSS", peakRssMb, 'MB', { atMost: 500 });
  target('5,000 agents, /healthz at the 99th percentile', healthMs, 'ms', { atMost: 100 });
  figure('5,000 agents, an idle server beside it at the 99th percentile', idleHealthMs, 'ms');
  figure('5,000 agents, steps stored', stepsPerS, 'a second');
  figure('5,000 agents, messages left unread', shed, '');
  figure('5,000 agents, CPU', 100 * cores, '% of a core');
  figure('5,000 agents, replans while watched', replans, '');
}

if (process.argv[2] === 'soak') {
  const minutes = Number(process.argv[3] ?? 30);
  const soak = await underLoad(5000, (loaded) => watch(loaded, 60 * minutes));
  reportLargest(soak);
  // The first sixth is left for the windows of samples and history to fill.
  const sixths = [0, 1, 2, 3, 4, 5].map((part) =>
    mean(soak.rssMb.slice((part * soak.rssMb.length) / 6, ((part + 1) * soak.rssMb.length) / 6)),
  );
  console.log(`          mean RSS in each sixth of ${minutes} minutes: ${sixths.map(Math.round).join(', ')} MB`);
  target('RSS in the last sixth over the second', sixths[5] / sixths[1], 'times', { atMost: 1.05 });
} else {
  const slowestS = await underLoad(1000, async ({ api, crowd }) => {
    const timesS: number[] = [];
    for (const energy of [5, 0.2, 3, 0.5, 1]) {
      const askedAtMs = Date.now();
      const { epoch } = await api.change({ weights: { delay: 1, energy, stability: 1 } });
      await sleep(3);
      const applied = crowd.appliedAtMs(epoch);
      // An agent that was sent nothing counts as late, even if its settings had no need to change.
      const waitsS = (await api.fleet()).agents.map(({ id }) => ((applied.get(id) ?? Date.now()) - askedAtMs) / 1000);
      timesS.push(quantile(waitsS, 0.99));
    }
    return Math.max(...timesS);
  });
  target('1,000 agents, a weight change applied by 99%, worst of 5', slowestS, 's', { atMost: 2 });
  const small = await underLoad(500, (loaded) => watch(loaded, WATCH_S));
  const large = await underLoad(5000, (loaded) => watch(loaded, WATCH_S));
  reportLargest(large);
  figure('500 agents, CPU', 100 * small.cores, '% of a core');
  target('CPU for ten times the agents', large.cores / small.cores, 'times', { atMost: 12 });
}
