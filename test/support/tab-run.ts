// A tab's whole run against a secure site, for any model and any kind of browser or network.
import { readFileSync } from 'node:fs';
import type { BrowserContext, Page } from 'playwright-core';
import { downloadCheckpoint } from '../../shared/client/checkpoints.js';
import { packageFile } from '../../shared/node/paths.js';
import { type LoraJob, loraJobSchema } from '../../shared/protocol/job.js';
import type { StoredStep } from '../../shared/protocol/measurement.js';
import { startInvitingSite } from './invited-site.js';
import { type MiddleboxOptions, startMiddlebox } from './middlebox.js';
import { until } from './processes.js';

export const PHONE = { viewport: { width: 390, height: 844 }, isMobile: true, hasTouch: true, ignoreHTTPSErrors: true };
export const TEXT_FILE = packageFile('examples/field-notes.jsonl');
export const SERVERS = ['library', 'station'];
const NODE_DEVICE = 'on-node';
const PATIENCE_S = 90;

/** A demo step takes such a server about a tenth of a second, which leaves time to act between a job's steps. */
const SLOW_SERVER = { cores: 1, flopsPerCycle: 0.4, clockLevelsHz: [1e9], kappa: 1e-27, emulation: { fadingDb: 0 } };

export interface Variant extends MiddleboxOptions {
  /** Added to the link. */
  query?: string;
}
export const VARIANTS = {
  'as it comes': {},
  // A model as small as the demo's gets threads only when they are asked for.
  'with WebSocket blocked': { blocksWebSocket: true, query: '?threads=2' },
  'with no shared memory': { dropsIsolation: true, query: '?threads=2' },
  'on WebGPU': { query: '?processor=webgpu' },
} satisfies Record<string, Variant>;

export const heading = (page: Page, name: string | RegExp) => page.getByRole('heading', { level: 1, name });
export const press = (page: Page, name: string) => page.getByRole('button', { name, exact: true }).click();
export const factOn = (page: Page, name: string) => page.locator(`dt:text-is("${name}") + dd`).innerText();

/** A secure site with two Node servers, which runs one job. */
export async function startTabSite(settings: Partial<LoraJob>) {
  const inviting = await startInvitingSite({ secure: true });
  const { site, api } = inviting;
  const job = loraJobSchema.parse({ workload: 'lora', id: 'tabs', evaluateEverySteps: null, ...settings });
  const steps: StoredStep[] = [];
  site.emitter.on('steps', (batch) => steps.push(...batch.filter(({ failure }) => failure === null)));
  await site.change({ job, costModel: 'queued' });
  const hardware = job.model === 'demo' ? SLOW_SERVER : { driver: 'host' as const };
  for (const id of SERVERS) await inviting.addAgent({ id, role: 'server', ...hardware });
  await until('the servers are ready', () => SERVERS.every((id) => site.agent(id)?.job?.state === 'ready'), PATIENCE_S);

  const pin = async (id: string, server: string, layers: number) => {
    await until(`${id} has reported`, () => site.agent(id));
    await site.change(({ pins }) => ({ pins: { ...pins, [id]: { server, layers } }, drained: [] }));
  };
  const stateOf = async (id: string) => {
    await until(`${id} has finished`, () => site.agent(id)?.job?.state === 'finished', PATIENCE_S);
    return new Float32Array(Uint8Array.from((await downloadCheckpoint(api, job.id, id)).state).buffer);
  };
  return {
    ...inviting,
    job,
    pin,
    stateOf,
    stepsOf: (id: string) => steps.filter(({ device }) => device === id),
    /** The same job on the same text, undisturbed at cut 1. */
    async trainOnNode() {
      await site.change({ drained: SERVERS });
      const agent = await inviting.addAgent({ id: NODE_DEVICE, driver: 'host', training: { data: TEXT_FILE } });
      await pin(NODE_DEVICE, SERVERS[0], 1);
      const state = await stateOf(NODE_DEVICE);
      await agent.stop();
      return { state, steps: steps.filter(({ device }) => device === NODE_DEVICE) };
    },
  };
}
export type TabSite = Awaited<ReturnType<typeof startTabSite>>;

/** Presses Join on an invitation's page. Gives the device's id. */
export async function join(page: Page) {
  await press(page, 'Join');
  return factOn(page, 'Name');
}

/** Joins, trains at cut 1, has its cut moved and then its server, is reloaded, and finishes. */
export async function trainInTab(
  site: TabSite,
  context: BrowserContext,
  { query = '', ...network }: Variant,
  atFirstCut?: (page: Page, id: string) => Promise<void>,
) {
  const middlebox = await startMiddlebox(site, network);
  const page = await context.newPage();
  page.setDefaultTimeout(PATIENCE_S * 1000);
  const errors: string[] = [];
  page.on('pageerror', ({ message }) => errors.push(message));
  try {
    // With every server drained, no step is taken before the device's id is known and pinned.
    await site.site.change({ drained: SERVERS });
    await page.goto(middlebox.linkFor((await site.api.invite({})).url).replace('#', `${query}#`));
    const file = { name: 'notes.jsonl', mimeType: 'application/jsonl', buffer: readFileSync(TEXT_FILE) };
    await page.getByLabel('Or pick a file').setInputFiles(file);
    const id = await join(page);
    const trainWith = async (server: string, layers: number) => {
      await site.pin(id, server, layers);
      const hasStepped = () => site.stepsOf(id).some((step) => step.server === server && step.layers === layers);
      await until(`a step with ${server} at cut ${layers}`, hasStepped, PATIENCE_S);
    };
    await trainWith(SERVERS[0], 1);
    await atFirstCut?.(page, id);
    await trainWith(SERVERS[0], 3);
    await trainWith(SERVERS[1], 3);
    const shown = { engine: await factOn(page, 'Engine'), via: await factOn(page, 'Connection') };
    const reported = site.site.agent(id);

    await until('a checkpoint is stored', () => site.site.agent(id)?.job?.storedStep, PATIENCE_S);
    const reloadedAtStep = site.stepsOf(id).at(-1)?.step ?? 0;
    await page.reload();
    const stepsBefore = site.stepsOf(id).length;
    const state = await site.stateOf(id);
    await heading(page, 'Finished').waitFor();
    await until('its last step is stored', () => site.stepsOf(id).at(-1)?.step === site.job.steps);
    return {
      id,
      state,
      shown,
      reported,
      errors,
      reloadedAtStep,
      stepsAfterReload: site.stepsOf(id).slice(stepsBefore),
      hasSharedMemory: await page.evaluate(() => typeof SharedArrayBuffer !== 'undefined'),
    };
  } finally {
    await page.close();
    middlebox.close();
  }
}

/** Over the adapter and its optimiser's moments. Not a number if their lengths differ. */
export function largestDifference(a: Float32Array, b: Float32Array) {
  if (a.length !== b.length) return Number.NaN;
  return a.reduce((largest, value, index) => Math.max(largest, Math.abs(value - b[index])), 0);
}
