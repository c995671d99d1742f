import { expect, test } from 'vitest';
import type { Hardware } from '../../../agent/hardware/hardware.js';
import { OverheadMeter } from '../../../agent/steps/overhead.js';
import { sleep } from '../../../shared/async/time.js';
import type { Answer } from '../../../shared/transport/link.js';

test("overhead adds the device's energy, its server's and the bytes, and survives a server with no figure", async () => {
  const hardware = { startMeter: () => ({ stop: () => ({ value: 2, source: 'emulated' }) }) } as unknown as Hardware;
  const meter = new OverheadMeter(hardware);
  const answered = (serverEnergyJ: object | null) =>
    Promise.resolve({ header: { serverEnergyJ }, body: new Uint8Array(3), uplinkS: 0 } as Answer);
  await meter.measure(async () => {
    await meter.count({ body: new Uint8Array(10) }, answered({ value: 5, source: 'emulated' }));
    await meter.count({}, answered(null));
    await sleep(0.01);
  });
  expect(meter.take()).toMatchObject({ bytes: 16, energyJ: { value: 7, source: 'emulated' } });
  expect(meter.take()).toMatchObject({ totalS: 0, bytes: 0, energyJ: { value: 0 } });
});
