// @module-tag long
// What the demo cannot be made to show at will, from a real coordinator with scripted agents.
import { expect, onTestFinished, test } from 'vitest';
import { startCoordinator } from '../../../coordinator/coordinator.js';
import { loraJobSchema } from '../../../shared/protocol/job.js';
import { adapterIdentitySchema } from '../../../shared/protocol/round.js';
import { initialAdapterLayer } from '../../../shared/protocol/round-zero.js';
import { testBroker } from '../../support/broker.js';
import { chromiumPath, launchBrowser } from '../../support/browser.js';
import { tinyCheckpoint } from '../../support/checkpoints.js';
import { generateFleet } from '../../support/fleet-generator.js';
import { until } from '../../support/processes.js';
import { startScriptedRounds } from '../../support/scripted-rounds.js';

const IDS = ['<b>first</b>', 'second', 'broken', 'absent', 'resting', 'private'];
const { header } = tinyCheckpoint();
const ADAPTER = adapterIdentitySchema.parse({ ...header, layout: { ...header.layout, layers: 4 } });

test.skipIf(!chromiumPath)('the page shows rounds, gaps, a rest, measured links and a full disk', async () => {
  const scenario = generateFleet({ kind: 'field', devices: IDS.length, servers: 1, seed: 1 });
  const [{ id: server }] = scenario.servers;
  for (const [index, id] of IDS.entries())
    Object.assign(scenario.devices[index], { id, gainsDb: { [server]: -80 }, minLayers: 1, maxLayers: 2 });
  const { model, rank, alpha } = ADAPTER;
  const job = loraJobSchema.parse({
    workload: 'lora',
    id: 'job',
    model,
    rank,
    alpha,
    share: 'server',
    roundDeadlineS: 2,
  });
  const [{ access, log }, browser] = await Promise.all([testBroker(), launchBrowser()]);
  onTestFinished(() => browser.close());
  let trouble: string | undefined;
  const web = { host: '127.0.0.1', port: 0, token: 'token' };
  const ownBroker = { trouble: () => trouble, replace() {} };
  const coordinator = await startCoordinator({ access, web, log, ownBroker, settings: { job } });
  onTestFinished(() => coordinator.stop());
  const fleet = await startScriptedRounds(access, scenario, ADAPTER, 0.5);
  onTestFinished(() => fleet.stop());
  const links = { [server]: { roundTripS: 0.031, uplinkBitsPerS: 4.2e6, downlinkBitsPerS: null } };
  fleet.reported.set('second', { links, job: { losses: { step: 10, training: 2, heldOut: 2.25 } } });
  fleet.reported.set('resting', { resting: 'its battery is at 12%' });
  fleet.reported.set('private', { job: { contributes: false } });
  const site = await coordinator.leading();
  await until('all are planned', () => site.plan().devices.length === IDS.length - 1);

  const takePart = async (device: string, fromLayer: number, by: number) => {
    const start = [0, 1, 2, 3].map((index) => initialAdapterLayer(ADAPTER.layout, rank, job.seed, index));
    const layers = start.slice(fromLayer).map((layer) => layer.map((value) => value + by));
    const part = { job: job.id, device, step: 10, base: 0, fromLayer, layers };
    await fleet.give(server, part);
    await fleet.wait(part, fromLayer);
  };
  await Promise.all([takePart(IDS[0], 1, 0.001), takePart('second', 2, 0.001), takePart('broken', 1, Number.NaN)]);

  const page = await browser.newPage({ viewport: { width: 1440, height: 900 } });
  const faults: unknown[] = [];
  page.on('pageerror', (error) => faults.push(error));
  await page.goto(`${coordinator.url}/#token=token`);
  const card = page.getByRole('region', { name: 'Rounds' });
  const rowOf = (id: string) =>
    card.getByRole('row').filter({ has: page.getByRole('link', { name: id, exact: true }) });
  await card.getByText('2 devices on time, 1 absent, 1 left out, and closed at its deadline').waitFor();
  expect(await card.getByRole('listitem').allTextContents()).toEqual(['–', '1', '2', '2']);
  for (const [id, part] of [
    [IDS[0], 'counted'],
    ['broken', 'left out'],
    ['absent', 'absent'],
  ])
    await rowOf(id).getByTitle(`Round 1: ${part}`).waitFor();
  await rowOf('second').getByText('+0.250').waitFor();
  await rowOf('private').getByText('declines').waitFor();
  await card.getByText('not finite').waitFor();
  await page.getByText('its battery is at 12%').first().waitFor();

  trouble = 'The disk is full. Free some room.';
  await page.getByRole('alert').getByText('Nothing can be stored. The disk is full.').waitFor();
  await page.setViewportSize({ width: 390, height: 844 });
  await expect
    .poll(() => page.evaluate(() => document.documentElement.scrollWidth - innerWidth), { timeout: 20_000 })
    .toBe(0);
  await rowOf('second').getByRole('link').click();
  await page.getByText('a gap of +0.250').waitFor();
  await page.getByRole('region', { name: 'Links' }).getByText('4.20 Mbit/s').waitFor();
  expect(faults).toEqual([]);
});
