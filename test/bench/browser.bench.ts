// A device in a Chromium tab, against a secure site on loopback. Parts: `demo`, and `model [VARIANT…]` for SmolLM2.
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join as joinPath } from 'node:path';
import { gzipSync } from 'node:zlib';
import { type BrowserContext, chromium, type Page } from 'playwright-core';
import { sleep } from '../../shared/async/time.js';
import { median, sum } from '../../shared/base/statistics.js';
import { packageFile } from '../../shared/node/paths.js';
import type { StoredStep } from '../../shared/protocol/measurement.js';
import { launchOptions } from '../support/browser.js';
import { until } from '../support/processes.js';
import { startRelay } from '../support/relay.js';
import {
  heading,
  join,
  largestDifference,
  PHONE,
  press,
  startTabSite,
  type TabSite,
  trainInTab,
  VARIANTS,
} from '../support/tab-run.js';
import { usageOf } from './process-usage.js';
import { figure, target } from './target.js';

const MODEL = 'HuggingFaceTB/SmolLM2-135M-Instruct';
const STEPS = { atFirstCut: 5, all: 12 };
const SETTLE_S = 3;
const SLOW_LINK = { bitsPerS: 2e6, delayS: 0.05 };
const [part, ...chosen] = process.argv.slice(2);

/** A new browser with a profile on disk, as a phone has. A private one would keep the model's files in memory. */
async function withPhone(use: (context: BrowserContext) => Promise<void>) {
  const profile = mkdtempSync(joinPath(tmpdir(), 'edgesplit-bench-'));
  const context = await chromium.launchPersistentContext(profile, { ...launchOptions(), ...PHONE });
  const tasksMs = [0];
  await context.exposeFunction('noteLongTask', (ms: number) => tasksMs.push(ms));
  await context.addInitScript(
    "new PerformanceObserver((list) => list.getEntries().forEach((task) => noteLongTask(task.duration))).observe({ type: 'longtask', buffered: true })",
  );
  try {
    // A phone's browser is running already, and this one is busy starting for a while yet.
    await sleep(SETTLE_S);
    await use(context);
    target("longest task on the page's thread (0 is none over 50)", Math.max(...tasksMs), 'ms', { atMost: 100 });
  } finally {
    await context.close();
    rmSync(profile, { recursive: true, force: true });
  }
}

/** The tab's process holds the page and all its workers. */
async function peakOfTabMb(context: BrowserContext) {
  const session = await context.browser()?.newBrowserCDPSession();
  const { processInfo = [] } = (await session?.send('SystemInfo.getProcessInfo')) ?? {};
  const peaksMb = processInfo.filter(({ type }) => type === 'renderer').map(({ id }) => usageOf(id).peakRssMb);
  if (peaksMb.length === 0) throw new Error('Chromium names no process of a tab.');
  return Math.max(...peaksMb);
}

const computeS = (steps: StoredStep[]) =>
  median(
    steps.filter(({ layers, step }) => layers === 1 && step > 1).map(({ measured }) => measured.localS?.value ?? NaN),
  );

async function firstStep(site: TabSite, page: Page, link: string) {
  const openedAtMs = Date.now();
  await page.goto(link);
  const id = await join(page);
  const first = await until('the first step', () => site.stepsOf(id)[0]);
  return { id, seconds: (first.endedAtMs - openedAtMs) / 1000 };
}

async function demo(site: TabSite) {
  const folder = packageFile('dist/agent/browser/page');
  const scripts = readdirSync(folder).filter((name) => name.endsWith('.js'));
  const bytes = sum(scripts.map((name) => gzipSync(readFileSync(joinPath(folder, name))).length));
  target('every script, gzipped (the Wasm is assembled by one)', bytes / 1e6, 'MB', { atMost: 1 });

  const { url } = await site.api.invite({});
  await withPhone(async (context) => {
    const page = await context.newPage();
    const { id, seconds } = await firstStep(site, page, url);
    target('from opening the link to the first demo step', seconds, 's', { atMost: 5 });
    await until('twenty steps', () => site.stepsOf(id).length >= 20);
    await page.getByLabel('Prompt').fill('at dawn');
    await press(page, 'Try');
    await page.locator('output[aria-busy=false]').waitFor();
    await Promise.all([page.waitForEvent('download'), press(page, 'Download the adapter')]);
    await heading(page, /^Training/).waitFor();
  });
  const relay = await startRelay(Number(new URL(site.hosted.url).port), SLOW_LINK);
  await withPhone(async (context) => {
    const link = new URL((await site.api.invite({})).url);
    link.port = `${relay.port}`;
    const { seconds } = await firstStep(site, await context.newPage(), link.href);
    figure('the same at 2 Mbit/s with a round trip of 100 ms', seconds, 's');
  });
  relay.close();
}

async function model() {
  const names = Object.keys(VARIANTS).filter((name) =>
    chosen.length > 0 ? chosen.some((word) => name.includes(word)) : name !== 'on WebGPU',
  ) as (keyof typeof VARIANTS)[];
  const site = await startTabSite({ model: MODEL, steps: STEPS.all, checkpointEverySteps: 2, tokens: 64 });
  try {
    const onNode = await site.trainOnNode();
    figure("a Node device's compute in a step at cut 1", 1000 * computeS(onNode.steps), 'ms');
    for (const name of names) {
      console.log(`  SmolLM2 ${name}`);
      await withPhone(async (context) => {
        const run = await trainInTab(site, context, VARIANTS[name], async (_, id) => {
          await until('the steps at cut 1', () => site.stepsOf(id).length >= STEPS.atFirstCut, 120);
          target("the tab's peak memory at cut 1", await peakOfTabMb(context), 'MB', { atMost: 400 });
        });
        const ratio = computeS(site.stepsOf(run.id)) / computeS(onNode.steps);
        const what = `its compute (${run.shown.engine}; ${run.shown.via}) against Node's`;
        if (run.hasSharedMemory) target(what, ratio, '×', { atMost: 1.3 });
        else figure(what, ratio, '×');
        target('steps after the reload', run.stepsAfterReload.length, '', { atLeast: 1 });
        target("difference from the Node device's adapter", largestDifference(run.state, onNode.state), '', {
          atMost: 1e-4,
        });
      });
    }
  } finally {
    await site.stop();
  }
}

if (part !== 'model') {
  const site = await startTabSite({ model: 'demo' });
  await demo(site).finally(site.stop);
}
if (part !== 'demo') await model();
