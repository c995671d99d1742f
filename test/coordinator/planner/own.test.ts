import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { type Proposal, parseScenario, plan } from '../../../coordinator/planner/index.js';
import { InputError } from '../../../shared/base/errors.js';
import { generateFleet } from '../../support/fleet-generator.js';
import { faultsOf } from '../../support/plan-faults.js';
import { DEVICE, MODEL, SERVER } from '../../support/samples.js';

const gainsDb = { east: -80, west: -85 };
const fleetWith = (a: object = {}, west: object = {}, top: object = {}) =>
  parseScenario({
    model: MODEL,
    servers: [
      { id: 'east', ...SERVER },
      { id: 'west', ...SERVER, ...west },
    ],
    devices: [
      { id: 'a', ...DEVICE, gainsDb, ...a },
      { id: 'b', ...DEVICE, gainsDb },
    ],
    ...top,
  });
const b = { id: 'b', server: 'east', layers: 1 };
const answering = (answer: unknown) => ({ propose: () => answer as Proposal });
const withA = (a: object, rest: object = {}) =>
  answering({ devices: [{ id: 'a', server: 'east', layers: 2, ...a }, b], ...rest });

describe.each(['field', 'paper', 'queued'] as const)('under %s', (costModel) => {
  it('a method that answers with our plan is given our cost and predictions', async () => {
    const scenario = { ...generateFleet({ kind: 'field', devices: 6, servers: 2, seed: 3 }), costModel };
    const ours = await plan(scenario);
    const own = await plan(scenario, { method: 'own:copy', ...answering(JSON.parse(JSON.stringify(ours))) });
    const { cost, totals, devices, unmanaged } = ours;
    expect(own).toMatchObject({ method: 'own:copy', cost, totals, devices });
    expect(own.unmanaged).toEqual(unmanaged);
    expect(own.lowerBound).toBeGreaterThan(0);
    expect(own.lowerBound).toBeLessThanOrEqual(cost);
  });

  it('no placement that it picks puts the bound above the cost', async () => {
    const scenario = fleetWith({ placements: ['split', 'local', 'server'], cores: 4000 }, {}, { costModel });
    for (const a of [{ placement: 'local' }, { placement: 'server', server: 'west' }, { server: 'west', layers: 0 }]) {
      const own = await plan(scenario, answering({ devices: [{ id: 'a', ...a }, b] }));
      expect(own.devices[0].placement).toBe(a.placement ?? 'server');
      expect(faultsOf(scenario, own)).toEqual([]);
      expect(own.lowerBound).toBeLessThanOrEqual(own.cost);
    }
  });
});

it('fills in what is left out, and takes a lone entry for a list and a rounded clock for its level', async () => {
  const servers = { id: 'east', clockHz: 800e6 * (1 + 1e-9) };
  const own = await plan(fleetWith({ powerCapW: 4 }), withA({ bandwidthHz: 0.5e6 }, { servers }));
  expect(own.servers[0].clockHz).toBe(800e6);
  expect(own.devices).toMatchObject([
    { clockHz: 800e6, txPowerW: 0.2, bandwidthHz: 0.5e6, serverShare: 0.5 },
    { clockHz: 1200e6, bandwidthHz: 1.5e6, serverShare: 0.5 },
  ]);
});

it('a device with no server may be left out: it trains alone if it may, and is unserved if not', async () => {
  const onlyB = answering({ devices: [b] });
  expect((await plan(fleetWith({ gainsDb: {} }), onlyB)).unserved).toMatchObject([{ id: 'a' }]);
  expect((await plan(fleetWith({ placements: ['local'] }), onlyB)).devices[0].placement).toBe('local');
});

it('a method cannot change the scenario that scores it', async () => {
  const scenario = fleetWith();
  const cheat = await plan(scenario, {
    propose(given) {
      given.devices[0].cores *= 100;
      return withA({}).propose();
    },
  });
  expect(cheat.cost).toBe((await plan(scenario, withA({}))).cost);
});

it.each([
  [/device "a": layers 4 is above its maxLayers of 3/, fleetWith({ maxLayers: 3 }), withA({ layers: 4 })],
  [/device "a": layers 6 leaves the server none/, fleetWith(), withA({ layers: 6 })],
  [/device "a": layers 0 is below its minLayers of 1/, fleetWith(), withA({ layers: 0 })],
  [/device "a": layers 2 breaks its pin at 3/, fleetWith({ pin: { layers: 3 } }), withA({})],
  [/device "a": server "east" breaks its pin/, fleetWith({ pin: { server: 'west' } }), withA({})],
  [/device "a": it has no link to server "east"/, fleetWith({ gainsDb: { west: -80 } }), withA({})],
  [/device "a": server "north" is not among/, fleetWith(), withA({ server: 'north' })],
  [/device "a": server "west" is drained/, fleetWith({}, { drained: true }), withA({ server: 'west' })],
  [/device "a": clockHz 250000000 is not in its clockLevelsHz/, fleetWith(), withA({ clockHz: 250e6 })],
  [/device "a": .* above its powerCapW of 4/, fleetWith({ powerCapW: 4 }), withA({ clockHz: 1200e6 })],
  [/device "a": txPowerW 1 is above its maxTxPowerW of 0.2/, fleetWith(), withA({ txPowerW: 1 })],
  [/device "a": serverShare -1 must be above 0/, fleetWith(), withA({ serverShare: -1 })],
  [/device "a": the server placement is not among/, fleetWith(), withA({ placement: 'server', layers: 0 })],
  [/device "a": it is left out/, fleetWith(), answering({ devices: [b] })],
  [/device "b": it is listed twice/, fleetWith(), withA({ id: 'b' })],
  [/device "z": it is not in the scenario/, fleetWith(), withA({ id: 'z' })],
  [/server "west": the bandwidthHz of "a" adds up/, fleetWith(), withA({ server: 'west', bandwidthHz: 3e6 })],
  [/server "west": the serverShare of "a" adds up/, fleetWith(), withA({ server: 'west', serverShare: 1.1 })],
  [/server "east": clockHz 1 is not in/, fleetWith(), withA({}, { servers: [{ id: 'east', clockHz: 1 }] })],
  [/\("a"\).layers: must be a whole number/, fleetWith(), withA({ layers: 1.5 })],
  [/\("a"\).txPowerW: .*NaN/, fleetWith(), withA({ txPowerW: Number.NaN })],
  [/did you mean "clockHz"/, fleetWith(), withA({ clock_hz: 3e8 })],
  [/device "a": .* too small/, fleetWith(), withA({ serverShare: 1e-320 })],
  [/must be an object with "servers" and "devices"/, fleetWith(), answering(undefined)],
])('refuses a plan with %s', async (message, scenario, options) => {
  const refusal = await plan(scenario, options).catch((error) => error);
  expect(refusal).toBeInstanceOf(InputError);
  expect(refusal.message).toMatch(message);
});

it('accepts exactly the plans that an independent check finds no fault in', async () => {
  const scenario = fleetWith({ maxLayers: 3, powerCapW: 4 }, { drained: true });
  const sound = await plan(scenario, withA({}));
  const change = fc.record(
    {
      server: fc.constantFrom('east', 'west'),
      layers: fc.integer({ min: 1, max: 5 }),
      clockHz: fc.constantFrom(200e6, 250e6, 800e6, 1200e6),
      txPowerW: fc.constantFrom(1e-4, 0.1, 0.3),
      bandwidthHz: fc.constantFrom(0, 0.5e6, 1.5e6),
      serverShare: fc.constantFrom(0.2, 0.5, 0.6),
    },
    { requiredKeys: [] },
  );
  const agrees = fc.asyncProperty(change, async (fields) => {
    const changed = { ...sound, devices: sound.devices.with(0, { ...sound.devices[0], ...fields }) };
    const isAccepted = await plan(scenario, answering(changed)).then(Boolean, () => false);
    expect(isAccepted).toBe(faultsOf(scenario, changed).length === 0);
  });
  await fc.assert(agrees, { seed: 1, numRuns: 150 });
});
