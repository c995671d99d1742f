// The demo really trains a model thousands of times smaller than a scenario's. Slowing the emulated processors and
// links by the same factors keeps each step as long, and the plan as interesting, as in the scenario.

import { clamp, mean } from '../../shared/base/statistics.js';
import { cutBits, layerFlops } from '../../shared/planning/cost.js';
import type { ComputeSpec, Device, Link, ModelShape, Scenario } from '../../shared/planning/scenario.js';
import { fitsModel } from '../../shared/planning/stability.js';

export const DEMO_STEP_SIZE = { batch: 1, tokens: 32 };

export interface Scaled {
  scenario: Scenario;
  /** How many times slower the processors and the links were made, on average. */
  slowdown: { compute: number; link: number };
}

function slowed<Unit extends ComputeSpec>(unit: Unit, factor: number): Unit {
  const clockTable = unit.clockTable?.map((point) => ({ ...point, flopsPerS: Math.max(1, point.flopsPerS / factor) }));
  return { ...unit, flopsPerCycle: clamp(unit.flopsPerCycle / factor, 1e-9, 1e6), clockTable };
}

function slowedLinks(links: Record<string, Link>, factor: number): Record<string, Link> {
  const slow = (bitsPerS?: number): number | undefined => bitsPerS && Math.max(1, bitsPerS / factor);
  return Object.fromEntries(
    Object.entries(links).map(([server, link]) => [
      server,
      { ...link, uplinkBitsPerS: slow(link.uplinkBitsPerS), downlinkBitsPerS: slow(link.downlinkBitsPerS) },
    ]),
  );
}

export function scaleToModel(scenario: Scenario, model: ModelShape): Scaled {
  const computeFactor = (device: Device): number =>
    (scenario.model.layers * layerFlops(scenario.model, device)) / (model.layers * layerFlops(model, DEMO_STEP_SIZE));
  const linkFactor = (device: Device): number => cutBits(scenario.model, device) / cutBits(model, DEMO_STEP_SIZE);
  const cut = (layers: number): number =>
    clamp(Math.round((layers * model.layers) / scenario.model.layers), 1, model.layers - 1);
  const slowdown = {
    compute: mean(scenario.devices.map(computeFactor)) || 1,
    link: mean(scenario.devices.map(linkFactor)) || 1,
  };

  const devices = scenario.devices.map((device): Device => {
    const efficiency = (stated = 1): number => clamp(stated / linkFactor(device), 1e-6, 100);
    return {
      ...slowed(device, computeFactor(device)),
      ...DEMO_STEP_SIZE,
      uplinkEfficiency: efficiency(device.uplinkEfficiency),
      downlinkEfficiency: efficiency(device.downlinkEfficiency),
      ...(device.links && { links: slowedLinks(device.links, linkFactor(device)) }),
      minLayers: cut(device.minLayers),
      maxLayers: device.maxLayers && cut(device.maxLayers),
      pin: device.pin && { ...device.pin, layers: device.pin.layers && cut(device.pin.layers) },
    };
  });
  const servers = scenario.servers.map((server) => slowed(server, slowdown.compute));
  const { stability } = scenario;
  const isOfOtherModel = typeof stability === 'object' && !fitsModel(stability, model.layers);
  return {
    slowdown,
    scenario: { ...scenario, model, servers, devices, ...(isOfOtherModel && { stability: undefined }) },
  };
}
