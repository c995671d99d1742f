// What a round costs: a real device's link, and the coordinator's memory under 1,000 scripted devices.
// `npm run bench -- rounds link` or `rounds crowd` runs one half.
import { nowS, sleep } from '../../shared/async/time.js';
import { readRounds } from '../../shared/client/rounds.js';
import { loraJobSchema } from '../../shared/protocol/job.js';
import type { AdapterIdentity } from '../../shared/protocol/round.js';
import { adapterLayerLength, initialAdapterLayer } from '../../shared/protocol/round-zero.js';
import { generateFleet } from '../support/fleet-generator.js';
import { until } from '../support/processes.js';
import { startRelay } from '../support/relay.js';
import { DEVICE, SERVER } from '../support/samples.js';
import { startScriptedRounds } from '../support/scripted-rounds.js';
import { usageOf } from './process-usage.js';
import { withSite } from './site.js';
import { figure, target } from './target.js';

const [half] = process.argv.slice(2);

/** The same steps with a round after each and with none, counted at the device's socket. */
async function linkCost() {
  const [steps, rank, cut] = [30, 64, 2];
  const ownBytes = 4 * cut * adapterLayerLength({ targets: [{ module: '', inputs: 64, outputs: 192 }] }, rank);
  await withSite(async ({ fleet, nats, coordinator }) => {
    const { api } = await coordinator('coordinator', {});
    const relay = await startRelay(Number(new URL(nats).port));
    const quiet = { reportIntervalS: 5, emulation: { fadingDb: 0 } };
    fleet.agent('edge', { role: 'server', ...SERVER, ...quiet, nats });
    const limits = { tokens: 16, minLayers: cut, maxLayers: cut, gainsDb: { edge: -60 } };
    fleet.agent('phone', { ...DEVICE, ...quiet, ...limits, nats: relay.url });
    const carriedUnder = async (share: string, id = share, jobSteps = steps) => {
      const before = { ...relay.carried };
      const rounds = share === 'none' ? {} : { share, roundEverySteps: 1 };
      const job = { workload: 'lora', id, model: 'demo', rank, steps: jobSteps, evaluateEverySteps: null, ...rounds };
      await until('the coordinator leads', () => api.setJob(loraJobSchema.parse(job)));
      await until(
        'the job ends',
        async () => {
          const status = (await api.agent('phone')).agent.job;
          return status?.job === id && status.state === 'finished';
        },
        120,
      );
      if (share !== 'none' && (await readRounds(api, id)).latest?.round !== steps)
        throw new Error('A round is missing.');
      return { up: relay.carried.upBytes - before.upBytes, down: relay.carried.downBytes - before.downBytes };
    };
    try {
      await carriedUnder('none', 'warm-up', 1);
      const none = await carriedUnder('none');
      figure(`the weights of the device's ${cut} layers, of 6`, ownBytes / 1000, 'kB');
      for (const share of ['server', 'all']) {
        const carried = await carriedUnder(share);
        for (const way of ['up', 'down'] as const) {
          const bytes = (carried[way] - none[way]) / steps;
          figure(`a round under ${share}, ${way}`, bytes / 1000, 'kB');
          target("  over the device's own layers, headers and acknowledgements included", bytes / ownBytes, '×', {
            atMost: share === 'all' ? 1.05 : 0.05,
          });
        }
      }
    } finally {
      relay.close();
    }
  });
}

/** Every device sends and loads a whole adapter of distilgpt2's size by itself, all at the same moment. */
async function crowdMemory() {
  const devices = 1000;
  const targets = [{ module: 'attn.c_attn', inputs: 768, outputs: 2304 }];
  const layout = { family: 'gpt2' as const, layers: 6, targets };
  const adapter: AdapterIdentity = { model: 'demo', fingerprint: 'scripted', rank: 8, alpha: 16, layout };
  const job = loraJobSchema.parse({ workload: 'lora', id: 'crowd', model: 'demo', share: 'all', roundDeadlineS: 600 });
  const scenario = generateFleet({ kind: 'field', devices, servers: 20, seed: 1 });
  const start = Array.from({ length: layout.layers }, (_, index) =>
    initialAdapterLayer(layout, job.rank, job.seed, index),
  );
  // Of four sizes, so that the coordinator keeps several sums.
  const updates = [1, 2, 3, 5].map((size) => start.map((layer) => layer.map((value) => value + size * 1e-4)));

  await withSite(async ({ nats, coordinator }) => {
    const { api, pid } = await coordinator('coordinator', { job, method: 'unmanaged' });
    const fleet = await startScriptedRounds({ url: nats, site: 'default' }, scenario, adapter, 10);
    try {
      await sleep(10);
      await until('every device is planned', async () => (await api.plan()).devices.length === devices, 120);
      await sleep(2);
      const [before, startS] = [usageOf(pid), nowS()];
      let peakMb = before.rssMb;
      const watch = setInterval(() => {
        peakMb = Math.max(peakMb, usageOf(pid).rssMb);
      }, 20);
      await Promise.all(
        scenario.devices.map(async ({ id }, index) => {
          const part = {
            job: job.id,
            device: id,
            step: 10,
            base: 0,
            fromLayer: 0,
            layers: updates[index % updates.length],
          };
          await fleet.give(id, part);
          await fleet.wait(part, 0);
          await fleet.load(id, job.id, 1);
        }),
      ).finally(() => clearInterval(watch));
      const after = usageOf(pid);
      // The kernel's own peak misses nothing, but can be from before the round.
      if (after.peakRssMb > before.peakRssMb) peakMb = after.peakRssMb;
      const [round] = (await readRounds(api, job.id)).latest?.history ?? [];
      target('devices counted in one round', round.counted, '', { atLeast: devices });
      figure('their updates together', (devices * 4 * layout.layers * start[0].length) / 1e6, 'MB');
      figure("the coordinator's RSS before", before.rssMb, 'MB');
      target('its growth, at the peak', peakMb - before.rssMb, 'MB', { atMost: 200 });
      figure('its CPU time', after.cpuS - before.cpuS, 's');
      figure('from the first offer to the last download', nowS() - startS, 's');
    } finally {
      await fleet.stop();
    }
  });
}

// The NATS client takes a stack trace for every request, and one thread has to play all the agents.
Error.stackTraceLimit = 0;
if (half !== 'crowd') await linkCost();
if (half !== 'link') await crowdMemory();
