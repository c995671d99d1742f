// The scenario that a site was planned for, as a file that stands on its own. Pure.
import { emulationSchema } from '../../shared/planning/emulation.js';
import type { Device, Scenario } from '../../shared/planning/scenario.js';

/** Calibration has found what the hardware does, so an emulator must not add an error of its own to it. */
const AS_CALIBRATED = emulationSchema.parse({ mismatch: 0, throttling: 0 });

export function standaloneScenario(scenario: Scenario): Scenario {
  const present = new Set(scenario.servers.map(({ id }) => id));
  /** A file cannot name a server that is away. With no link, the device is as unserved as it is now. */
  const withoutAbsentServer = (device: Device): Device => {
    const { server, ...pin } = device.pin ?? {};
    return server === undefined || present.has(server) ? device : { ...device, pin, gainsDb: {}, links: undefined };
  };
  return {
    ...scenario,
    servers: scenario.servers.map((server) => ({
      ...server,
      drained: server.drained || undefined,
      emulation: AS_CALIBRATED,
    })),
    devices: scenario.devices.map((device) => ({ ...withoutAbsentServer(device), emulation: AS_CALIBRATED })),
  };
}
