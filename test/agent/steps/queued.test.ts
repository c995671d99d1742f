// @module-tag long
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Emulator } from '../../../agent/hardware/emulator/emulator.js';
import { SharedBand } from '../../../agent/hardware/emulator/shared-band.js';
import { ServerRunner } from '../../../agent/steps/server-runner.js';
import { openSyntheticServer } from '../../../agent/training/synthetic.js';
import { sleep } from '../../../shared/async/time.js';
import { emulationSchema } from '../../../shared/planning/emulation.js';
import type { DeviceReport } from '../../../shared/protocol/messages.js';
import { deviceReportSchema } from '../../../shared/protocol/messages.js';
import { decodeMessage } from '../../../shared/transport/encoding.js';
import { until } from '../../support/processes.js';
import { startRelay } from '../../support/relay.js';
import { JOB, SERVER } from '../../support/samples.js';
import { collect, moreSteps, testSite } from '../../support/site.js';

const never = new AbortController().signal;

describe('a shared band', () => {
  const transfer = (bits: number, claimHz: number) => ({ bits, claimHz, wholeHz: 100, bitsPerS: (hz: number) => hz });
  const withFakeTime = () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
  };

  it('is divided by the claims of those who are sending, and goes whole to the last of them', async () => {
    withFakeTime();
    const band = new SharedBand();
    const both = Promise.all([band.carry(transfer(150, 3), never), band.carry(transfer(150, 1), never)]);
    await vi.advanceTimersByTimeAsync(4000);
    expect(await both).toEqual([
      { seconds: expect.closeTo(2, 2), bandHz: expect.closeTo(75) },
      { seconds: expect.closeTo(3, 2), bandHz: expect.closeTo(50) },
    ]);
  });

  it('is freed by a transfer that is given up', async () => {
    withFakeTime();
    const [band, caller] = [new SharedBand(), new AbortController()];
    band.carry(transfer(1e9, 1), caller.signal).catch(() => undefined);
    const other = band.carry(transfer(150, 1), never);
    await vi.advanceTimersByTimeAsync(1000);
    caller.abort();
    await vi.advanceTimersByTimeAsync(2000);
    expect((await other).seconds).toBeCloseTo(2, 2);
  });
});

it('a queued server answers when it is done, and takes the step with the earliest arrival + service / share', async () => {
  const runner = new ServerRunner('edge', new Emulator('edge', 'server', SERVER, emulationSchema.parse({})), never);
  const served: string[] = [];
  runner.isQueued = true;
  runner.workload = {
    ...openSyntheticServer(JOB),
    async step({ from }) {
      served.push(from);
      await sleep(0.02);
      return { header: undefined, body: new Uint8Array() };
    },
  };
  const shares = { first: 0.1, small: 1e-5, large: 0.8, middling: 1e-3 };
  const devices = Object.entries(shares).map(([id, serverShare]) => ({ id, serverShare }));
  runner.assign({ role: 'server', clockHz: 1e9, devices }, 1e9);
  const call = { method: 'step', header: {}, body: new Uint8Array(), signal: never };
  // The first round shows the server how long each device's step takes.
  for (const _ of [1, 2]) await Promise.all(devices.map(({ id }) => runner.answer({ ...call, from: id })));
  expect(served.slice(4)).toEqual(['first', 'large', 'middling', 'small']);
});

describe('a site of emulated devices', () => {
  async function stepsUnder(costModel: string, device: object = {}) {
    const lab = await testSite();
    const coordinator = await lab.coordinator({ job: JOB, costModel });
    const ids = ['a', 'b', 'c'];
    await Promise.all([lab.server('edge'), ...ids.map((id) => lab.device(id, { gainsDb: { edge: -90 }, ...device }))]);
    const site = await until('it leads', () => coordinator.site());
    for (const id of ids) await moreSteps(site, id, 2);
    const sinceMs = Date.now();
    for (const id of ids) await moreSteps(site, id, 6);
    return (await collect(site.readSteps({ sinceMs }))).filter(({ failure }) => failure === null);
  }

  it('uses more than its claim of the band under queued, and keeps to its shares under field', async () => {
    const [queued, field] = await Promise.all([stepsUnder('queued'), stepsUnder('field')]);
    for (const { measured } of field) expect(measured.waitS?.value).toBeGreaterThan(measured.serviceS?.value ?? 0);
    expect(queued.some(({ uplinkBandHz = 0, bandwidthHz }) => uplinkBandHz > 1.2 * bandwidthHz)).toBe(true);
    for (const { uplinkBandHz } of queued) expect(uplinkBandHz).toBeLessThan(1.0001 * SERVER.bandwidthHz);
    expect(field.filter(({ uplinkBandHz }) => uplinkBandHz !== undefined)).toEqual([]);
  });

  it('plays a stated round trip and rate', async () => {
    const steps = await stepsUnder('queued', { links: { edge: { roundTripS: 0.1, uplinkBitsPerS: 2e6 } } });
    const leastS = 0.1 + (8 * steps[0].uplinkBytes) / 2e6;
    const uplinkS = steps.map(({ measured }) => measured.uplinkS?.value ?? 0);
    expect(Math.min(...uplinkS)).toBeGreaterThan(0.95 * leastS);
    expect(Math.min(...uplinkS)).toBeLessThan(2.5 * leastS);
  });
});

it('a real device measures the round trip and rates to its server, and to one that it does not use', async () => {
  const lab = await testSite();
  const truth = { near: { bitsPerS: 5e5, delayS: 0.1 }, far: { bitsPerS: 2.5e5, delayS: 0.2 } };
  await lab.coordinator({ job: JOB, costModel: 'queued', pins: { phone: { server: 'near' } } });
  for (const [id, shape] of Object.entries(truth)) {
    const relay = await startRelay(lab.broker.port, shape);
    onTestFinished(relay.close);
    await lab.server(id, {}, relay.url);
  }
  const listener = await lab.connect('listener');
  let links: DeviceReport['links'];
  listener.subscribe(listener.subjects.report('device', 'phone'), ({ data }) => {
    ({ links } = decodeMessage(data, deviceReportSchema, 'The report'));
  });
  await lab.device('phone', { driver: 'host', gainsDb: { near: -80, far: -80 } });
  await until('both links are measured', () => links?.far?.downlinkBitsPerS && links.near?.downlinkBitsPerS, 60);
  for (const [id, { bitsPerS, delayS }] of Object.entries(truth)) {
    const { roundTripS = 0, uplinkBitsPerS, downlinkBitsPerS } = links?.[id] ?? {};
    // Wide, since a busy machine adds to every time.
    for (const ratio of [
      (2 * delayS) / roundTripS,
      (uplinkBitsPerS ?? 0) / bitsPerS,
      (downlinkBitsPerS ?? 0) / bitsPerS,
    ]) {
      expect(ratio).toBeGreaterThan(0.3);
      expect(ratio).toBeLessThan(3);
    }
  }
});
