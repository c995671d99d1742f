import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Emulator } from '../../../agent/hardware/emulator/emulator.js';
import { Replay } from '../../../agent/hardware/radio/replay.js';
import { hostSettingsSchema } from '../../../agent/hardware/settings.js';
import { Script } from '../../../coordinator/trials/script.js';
import { loadTrial } from '../../../lab/trials/load.js';
import { createLogger } from '../../../shared/base/log.js';
import { parseTrace, type TraceOptions } from '../../../shared/csv/traces.js';
import { readDocument } from '../../../shared/node/files.js';
import { packageFile } from '../../../shared/node/paths.js';
import { shannonBitsPerS } from '../../../shared/planning/cost.js';
import { emulationSchema } from '../../../shared/planning/emulation.js';
import { averaged } from '../../../shared/planning/rate-trace.js';
import { scenarioSchema } from '../../../shared/planning/scenario.js';
import { scratchFolder } from '../../support/scratch.js';

const every = (stepMs: number, fromMs: number, toMs: number) =>
  Array.from({ length: (toMs - fromMs) / stepMs }, (_, index) => fromMs + (index + 1) * stepMs);
/** 2.4 Mbit/s for 0.2 s, then 0.6 for 0.4 s. */
const MAHIMAHI = `${[...every(5, 0, 200), ...every(20, 200, 600)].join('\n')}\n`;

/** The length, and then each step as seconds and Mbit/s. */
function read(text: string, options: TraceOptions = {}) {
  const trace = parseTrace(text, 'link', { server: 'a', ...options });
  const steps = 'links' in trace ? (trace.links.get('a') ?? []) : [];
  return [trace.lengthS, ...steps.map(({ atS, bitsPerS }) => `${atS}: ${bitsPerS / 1e6}`)];
}

test('a Mahimahi trace gives the rate of its packets', () => {
  expect(read(MAHIMAHI)).toEqual([0.6, '0: 2.4', '0.2: 0.6']);
  expect(read(MAHIMAHI, { averageS: 1 })).toEqual([0.6, '0: 1.2']);
  expect(read('1\n')).toEqual([0.001, '0: 12']);
  expect(read('0\n0\n1\n2\n')).toEqual([0.002, '0: 24']);
  // A gap between packets is a low rate, and a second with none an outage.
  expect(read('100\n500\n1600\n')).toEqual([1.6, '0: 0.12', '0.1: 0.03', '0.5: 0', '1.5: 0.12']);
});

test.each([
  ['time_s,throughput_mbps\n0,8\n1,2\n3,2', {}],
  ['Time (s);Throughput (Mbit/s)\n0;8,0\n1;2\n3;2', {}],
  ['time_ms,dl_kbps,ul_kbps\n0,1,8000\n1000,1,2000\n3000,1,2000', {}],
  ['time_s,bandwidth (MB/s)\n0,1\n1,0.25\n3,0.25', {}],
  ['time_s,bits_per_second\n0,8e6\n1,2e6\n3,2e6', {}],
  ['time_s,server,rate\n0,a,8\n0,b,1\n1,a,2\n3,a,2', { rateUnit: 'Mbit/s' }],
  ['time_s,NetworkMode,RSRP,DL_bitrate\n0,5G,-90,8000\n1,5G,-90,2000\n3,5G,-90,2000', { column: 'DL_bitrate' }],
] as const)('a column of rates is read in its unit: %j', (text, options) => {
  expect(read(text, options)).toEqual([3, '0: 8', '1: 2']);
});

test('a server may be called rate', () => {
  expect(parseTrace('time_s,rate\n0,-90', 'link')).toMatchObject({ gains: [{ atS: 0, gainsDb: { rate: -90 } }] });
});

test('averaging keeps the bits that a trace carries', () => {
  const check = (rates: number[], leastS: number) => {
    const lengthS = rates.length / 10;
    const steps = averaged(
      rates.map((bitsPerS, index) => ({ atS: index / 10, bitsPerS })),
      lengthS,
      leastS,
    );
    const bits = steps.reduce(
      (sum, { atS, bitsPerS }, index) => sum + bitsPerS * ((steps[index + 1]?.atS ?? lengthS) - atS),
      0,
    );
    expect(bits).toBeCloseTo(
      rates.reduce((sum, rate) => sum + rate / 10, 0),
      3,
    );
  };
  const rates = fc.array(fc.oneof(fc.constant(0), fc.nat(1000)), { minLength: 1, maxLength: 40 });
  fc.assert(fc.property(rates, fc.constantFrom(0.1, 0.25, 2), check), { seed: 1 });
});

test("in a trial, an emulated device's uplink has the trace's rates", async () => {
  const folder = scratchFolder();
  const scenarioPath = packageFile('examples/trial-fleet.yaml');
  const scenario = await readDocument(scenarioPath, scenarioSchema);
  const [{ id, emulation, pin, links, ...device }] = scenario.devices;
  const [server] = scenario.servers;
  const load = (fromS: number) => {
    const traces = [{ file: 'link.up', device: id, server: server.id, fromS }];
    const trial = { name: 'rates', scenario: scenarioPath, arms: [{ name: 'optimal' }], lengthS: 5, traces };
    writeFileSync(join(folder, 'trial.json'), JSON.stringify(trial));
    return loadTrial(join(folder, 'trial.json'));
  };
  writeFileSync(join(folder, 'link.up'), MAHIMAHI);
  await expect(load(1)).rejects.toThrow('link.up ends at 0.6 s');
  const script = new Script((await load(0.1)).definition, false);

  const emulator = new Emulator(id, 'device', device, emulationSchema.parse({ ...emulation, noise: 0, fadingDb: 0 }));
  const channel = { noiseDbmPerHz: scenario.noiseDbmPerHz, serverWPerHz: 0 };
  const band = { server: server.id, bandwidthHz: server.bandwidthHz, uplinkBitsPerS: 1, downlinkBitsPerS: null };
  await emulator.apply({ clockHz: 1e9, radio: { ...band, txPowerW: device.maxTxPowerW, channel } });
  const rateAt = (timeS: number) => {
    emulator.holdGains(script.at(timeS).gains.get(id));
    return Number(((emulator.pacing().uplinkBitsPerS ?? 0) / 1e6).toFixed(2));
  };
  expect([0, 0.09, 0.11, 0.49, 0.51, 4.2, 4.9].map(rateAt)).toEqual([2.4, 2.4, 0.6, 0.6, 2.4, 2.4, 0.6]);
});

test("an agent replays a rate as the gain that gives it on its server's channel", async () => {
  const path = join(scratchFolder(), 'rates.csv');
  writeFileSync(path, 'time,rate\n0,30\n60000,30\n');
  const settings = hostSettingsSchema.parse({ replayServer: 'a', replayTimeUnit: 'ms', replayRateUnit: 'Mbit/s' });
  const replay = await Replay.open(path, settings, createLogger('test', 'silent'));
  replay.channel = { noiseDbmPerHz: -170, serverWPerHz: 0, serverBandwidthHz: 5e6 };
  const signalToNoise = (0.2 * 10 ** (replay.gainsDb(0.2).a / 10)) / (1e-20 * 5e6);
  expect(shannonBitsPerS(5e6, signalToNoise)).toBeCloseTo(30e6, 0);
});
