// What an arm asks of the site: its settings, and the job of a run that starts fresh. Pure.

import type { Arm } from '../../shared/api/trial.js';
import { clamp } from '../../shared/base/statistics.js';
import { parseInput } from '../../shared/base/validation.js';
import { type Placement, placementSchema } from '../../shared/planning/device-setting.js';
import { type Pin, placementsOf } from '../../shared/planning/scenario.js';
import { type Job, jobSchema, loraJobSchema } from '../../shared/protocol/job.js';
import type { SettingsChange } from '../../shared/protocol/settings.js';
import type { Participant, Setup } from './records.js';

export function cutRangeOf({ facts }: Participant, { model }: Setup): [number, number] {
  return [Number(facts.minLayers ?? 1), Math.min(model.layers - 1, Number(facts.maxLayers ?? Infinity))];
}

export function allowedPlacementsOf({ facts }: Participant): readonly Placement[] {
  return placementsOf({ placements: placementSchema.array().safeParse(facts.placements).data });
}

/** What `under` says is kept, unless `over` rules it out. */
function pinOver(over: Pin, under: Pin = {}): Pin {
  const pin = { ...under, ...over };
  if (over.layers !== undefined && pin.placement !== 'split') delete pin.placement;
  if (over.server !== undefined && pin.placement === 'local') delete pin.placement;
  if ((pin.placement ?? 'split') !== 'split') delete pin.layers;
  if (pin.placement === 'local') delete pin.server;
  return pin;
}

/** The arm's pins go over its cut or placement for all, and that over the operator's pins. */
export function armSettings(arm: Arm, repetition: number, setup: Setup): SettingsChange {
  const pins = new Map<string, Pin>(Object.entries(setup.settings.pins));
  const add = (id: string, pin: Pin): unknown => pins.set(id, pinOver(pin, pins.get(id)));
  const { placement } = arm;
  const layers = arm.layers === 'middle' ? Math.floor(setup.model.layers / 2) : arm.layers;
  for (const device of setup.members.filter(({ role }) => role === 'device')) {
    const allowed = allowedPlacementsOf(device);
    if (placement && allowed.includes(placement)) add(device.id, { placement });
    if (layers !== undefined && allowed.includes('split'))
      add(device.id, { layers: clamp(layers, ...cutRangeOf(device, setup)) });
  }
  for (const [id, pin] of Object.entries(arm.pins)) add(id, pin);
  return {
    method: arm.method,
    weights: arm.weights ?? setup.weights,
    scales: setup.scales,
    // A method that draws at random gets a new draw in each repetition, the same for every arm.
    seed: setup.definition.seed + repetition - 1,
    pins: Object.fromEntries(pins),
    calibrate: arm.calibrate,
    costModel: arm.costModel ?? setup.settings.costModel,
  };
}

/** The arm's fields go over the trial's, and those over the operator's job. */
export function armJob(arm: Arm, repetition: number, { definition, settings }: Setup, id: string): Job {
  const { job } = settings;
  const stated = { ...definition.job, ...arm.job, id };
  const what = `Arm "${arm.name}", job`;
  if (job?.workload !== 'lora') return parseInput(jobSchema, { ...job, ...stated }, what);
  const fields = {
    ...job,
    // The operator's last step would cut a run short, but a schedule needs one.
    steps: definition.steps ?? ((job.schedule ?? 'constant') === 'constant' ? null : job.steps),
    // Each repetition has another first adapter and order of batches, the same for every arm.
    seed: job.seed + repetition - 1,
    ...stated,
  };
  // So that one trial can set the rounds for the arms that share, beside an arm that does not.
  const { roundEverySteps: _every, roundDeadlineS: _deadline, ...unshared } = fields;
  return parseInput(loraJobSchema, (fields.share ?? 'none') === 'none' ? unshared : fields, what);
}
