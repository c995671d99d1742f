// @module-tag long
// The page as its owner uses it. With EDGESPLIT_SCREENSHOTS=FOLDER, every state is also pictured, light and dark.
import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join as joinPath } from 'node:path';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { writeDemoModel } from '../../../agent/training/models/demo-model.js';
import { chromiumPath, launchBrowser } from '../../support/browser.js';
import { startMiddlebox } from '../../support/middlebox.js';
import { runCli, until } from '../../support/processes.js';
import { hasSafeBroker } from '../../support/safe-broker.js';
import { scratchFolder } from '../../support/scratch.js';
import { factOn, heading, join, PHONE, press, startTabSite, type TabSite } from '../../support/tab-run.js';

const hasPython = spawnSync('python3', ['--version']).status === 0;
const NOTES = 'The north gate was mended at dawn. The rain gauge was read at noon. '.repeat(30);

async function picture(page: Page, name: string) {
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(390);
  const folder = process.env.EDGESPLIT_SCREENSHOTS;
  for (const colorScheme of folder ? (['dark', 'light'] as const) : []) {
    await page.emulateMedia({ colorScheme });
    await page.locator(`html[data-theme=${colorScheme}]`).waitFor();
    await page.screenshot({ path: joinPath(folder as string, `${name}-${colorScheme}.png`), fullPage: true });
  }
}

/** When each file in a folder of the page's private file system was last written. */
const filesIn = (page: Page, name: string) =>
  page.evaluate(async (folderName) => {
    const files: Record<string, number> = {};
    const folder = await (await navigator.storage.getDirectory()).getDirectoryHandle(folderName);
    for await (const file of folder.values()) files[file.name] = (await file.getFile()).lastModified;
    return files;
  }, name);

describe.skipIf(!chromiumPath || !hasSafeBroker)('the page for a phone', { timeout: 120_000 }, () => {
  let site: TabSite;
  let browser: Browser;
  beforeAll(async () => {
    const job = { model: 'demo', learningRate: 0.003, checkpointEverySteps: 5, evaluateEverySteps: 10 };
    [site, browser] = await Promise.all([startTabSite(job), launchBrowser()]);
  }, 120_000);
  afterAll(() => Promise.all([browser?.close(), site?.stop()]));

  const newPhone = async () => {
    const context = await browser.newContext({ ...PHONE, permissions: ['screen-wake-lock'] });
    context.setDefaultTimeout(45_000);
    const page = await context.newPage();
    onTestFinished(async ({ task }) => {
      if (task.result?.state === 'fail')
        console.error(await page.locator('body').innerText(), site.site.events().slice(-8));
      await context.close();
    });
    return page;
  };
  const invite = async () => (await site.api.invite({})).url;
  const stepsOn = async (id: string, more = 2) => {
    const before = site.stepsOf(id).length;
    await until(`${id} takes more steps`, () => site.stepsOf(id).length >= before + more);
    return site.stepsOf(id).at(-1);
  };
  const restsBecause = (id: string, reason: string) =>
    until(`it rests because ${reason}`, () => site.site.agent(id)?.resting?.includes(reason));

  it('informs, joins, pauses, tries the model, gives the adapter, keeps text, and leaves nothing behind', async () => {
    const page = await newPhone();
    const origins = new Set<string>();
    const complaints: string[] = [];
    page.on('request', (request) => origins.add(new URL(request.url()).origin));
    page.on('console', (message) => message.type() === 'error' && complaints.push(message.text()));
    const link = await invite();
    await page.goto(link);
    await page.getByText(/operator and its servers can read your text.*$/).waitFor();
    expect(await page.locator('main').innerText()).toMatch(/library or station[\s\S]*Nothing but this page[\s\S]*Join/);
    await picture(page, 'invited');

    const id = await join(page);
    await site.pin(id, 'library', 2);
    await heading(page, 'Training with library').waitFor();
    await page.getByText('2 layers here 4 on library').waitFor();
    await stepsOn(id, process.env.EDGESPLIT_SCREENSHOTS ? 70 : 2);
    expect(await factOn(page, 'Screen')).toBe('Kept on');
    expect(page.url()).not.toContain('#');
    expect(site.site.agent(id)).toMatchObject({
      hardware: expect.stringMatching(/^Chrome on \w+ \(WebAssembly/),
      applied: { clockHz: { how: 'unavailable' }, txPowerW: { reason: 'a browser cannot set the transmit power' } },
    });
    await picture(page, 'training');

    await press(page, 'Pause');
    await restsBecause(id, 'its owner has paused it');
    const saved = await until('it has saved', () => {
      const { job, applied } = site.site.agent(id) ?? {};
      return !applied && job?.storedStep === job?.step && site.stepsOf(id).find(({ step }) => step === job?.step);
    });
    await expect.poll(() => factOn(page, 'Steps')).toBe(`${saved.step}`);
    expect(await factOn(page, 'Loss')).toBe(saved.loss?.toFixed(2));
    expect(await factOn(page, 'Screen')).toBe('May turn off');

    await page.getByLabel('Prompt').fill('at dawn the');
    await press(page, 'Try');
    const answer = await page.locator('output[aria-busy=false] samp').textContent();
    await picture(page, 'paused-and-tried');
    const [download] = await Promise.all([page.waitForEvent('download'), press(page, 'Download the adapter')]);
    const operator = ['--url', site.hosted.url, '--data', site.dataFolder];
    const folder = scratchFolder();
    const [generated, exported] = await Promise.all([
      runCli(['generate', '--device', id, ...operator, '--prompt', 'at dawn the', '--max-tokens', '96', '--json']),
      runCli(['export', id, ...operator, '--out', joinPath(folder, 'exported')]),
    ]);
    expect(answer).not.toBe('');
    expect(generated.stdout, generated.stderr).toContain(`${JSON.stringify(answer)}`);
    expect(exported.code, exported.stderr).toBe(0);
    if (hasPython) {
      execFileSync('python3', ['-m', 'zipfile', '-e', await download.path(), joinPath(folder, 'downloaded')]);
      const adapterIn = (name: string) => readFileSync(joinPath(folder, name, 'adapter_model.safetensors'));
      expect(adapterIn('downloaded').equals(adapterIn('exported'))).toBe(true);
    }
    expect(site.stepsOf(id).at(-1)?.step).toBe(saved.step);

    await page.getByLabel('Keep my text on this device').click();
    await page.getByText('Your text stays on this device.').waitFor();
    await press(page, 'Resume');
    await heading(page, 'Training on this device').waitFor();
    await stepsOn(id);
    // Although the operator's pin still names a server.
    const later = site.stepsOf(id).filter(({ step }) => step > saved.step);
    expect(later.filter(({ placement, uplinkBytes }) => placement !== 'local' || uplinkBytes > 0)).toEqual([]);
    await picture(page, 'local');

    await press(page, 'Leave');
    await picture(page, 'leaving');
    await press(page, 'Leave and delete');
    await heading(page, 'You have left').waitFor();
    await picture(page, 'left');
    expect(await filesIn(page, 'agent')).toEqual({});
    expect(site.site.agent(id)?.online).toBeFalsy();
    expect({ origins: [...origins], complaints }).toEqual({ origins: [new URL(link).origin], complaints: [] });

    await page.reload();
    await heading(page, 'You need an invitation').waitFor();
    await picture(page, 'no-invitation');
    await page.goto(link);
    await page.getByText(/invitation.*used/).waitFor();
    await picture(page, 'used');
  });

  it('carries on after a low battery, a hidden tab, a lost network and a second tab, until it is revoked', async () => {
    const page = await newPhone();
    const middlebox = await startMiddlebox(site);
    onTestFinished(middlebox.close);
    await page.context().addInitScript(() => {
      const level = Number(localStorage.getItem('level') ?? 0.1);
      Object.assign(navigator, {
        getBattery: async () => Object.assign(new EventTarget(), { level, charging: false }),
      });
    });
    await page.goto(middlebox.linkFor(await invite()));
    const id = await join(page);
    await restsBecause(id, 'the battery is at 10%');
    await heading(page, 'Resting').waitFor();
    await picture(page, 'low-battery');
    expect(site.stepsOf(id)).toEqual([]);
    await page.evaluate(() => localStorage.setItem('level', '0.8'));
    await page.reload();
    await stepsOn(id);

    // Headless Chromium hides no page, so the page is told what a phone would tell it.
    const setHidden = (hidden: boolean) =>
      page.evaluate((value) => {
        Object.defineProperty(document, 'hidden', { value, configurable: true });
        document.dispatchEvent(new Event('visibilitychange'));
      }, hidden);
    await setHidden(true);
    await restsBecause(id, 'its page is out of sight');
    await setHidden(false);
    await stepsOn(id);

    middlebox.setDown(true);
    await heading(page, 'Connecting…').waitFor();
    await picture(page, 'offline');
    middlebox.setDown(false);
    await stepsOn(id);

    const second = await page.context().newPage();
    await second.goto(page.url());
    await heading(second, 'Already open in another tab').waitFor();
    await picture(second, 'other-tab');
    await stepsOn(id);
    await press(second, 'Use this tab');
    await heading(page, 'Already open in another tab').waitFor();
    await heading(second, /^Training/).waitFor();
    await stepsOn(id);
    const steps = site.stepsOf(id).map(({ step }) => step);
    expect(steps).toEqual(steps.map((_, index) => index + 1));
    await second.close();
    await heading(page, /^Training/).waitFor();

    (await site.api.open('DELETE', `/api/v1/enrolled/${id}`)).resume();
    await heading(page, 'This device was removed').waitFor();
    await picture(page, 'removed');
    await page.goto(middlebox.linkFor(await invite()));
    await press(page, 'Delete them');
    await heading(page, 'Train a model on this device').waitFor();
  });

  it("fetches only its layers of a coordinator's model, and keeps them where the browser lets it", async () => {
    const model = joinPath(scratchFolder(), 'small-model');
    writeDemoModel(model);
    const job = { ...site.job, id: 'fetched', model };
    await site.site.change({ job, drained: ['library', 'station'] });
    const page = await newPhone();
    await page.goto(await invite());
    await page.getByText(/kB to 1\.\d+ MB of the model/).waitFor();
    expect(await page.getByRole('button', { name: 'Join' }).isDisabled()).toBe(true);
    const broken = { name: 'notes.jsonl', mimeType: 'text/plain', buffer: Buffer.from('{"text": "a"}\n{"text": \n') };
    await page.getByLabel('Or pick a file').setInputFiles(broken);
    await press(page, 'Join');
    expect(await page.getByRole('alert').innerText()).toMatch(/notes\.jsonl.*line 2|line 2.*notes\.jsonl/i);
    await picture(page, 'bad-file');
    await press(page, 'Remove');
    await page.getByLabel('Text to train on').fill(NOTES);
    await picture(page, 'invited-with-text');
    await site.site.change({ job: null });
    const id = await join(page);
    await heading(page, 'Waiting for a job').waitFor();
    await picture(page, 'no-job');
    await press(page, 'Pause');
    await restsBecause(id, 'paused');
    await site.site.change({ job });
    await until('it has the job', () => site.site.agent(id)?.job?.state === 'preparing');
    await until('the servers have loaded it', () => site.site.agent('station')?.job?.state === 'ready');
    await page.waitForTimeout(500);
    expect(await filesIn(page, 'model-pieces-1')).toEqual({});
    await press(page, 'Resume');
    await heading(page, 'Waiting for a server').waitFor();
    await picture(page, 'waiting');
    await site.pin(id, 'station', 1);
    await stepsOn(id);
    const cached = await filesIn(page, 'model-pieces-1');
    // The two embeddings, and the twelve tensors of one layer.
    expect(Object.keys(cached).filter((name) => name.endsWith('.safetensors'))).toHaveLength(14);
    await page.reload();
    await heading(page, 'Training with station').waitFor();
    expect(await filesIn(page, 'model-pieces-1')).toEqual(cached);

    // As in a private window.
    await page.context().route('**/agent-worker.js', async (route) => {
      const response = await route.fetch();
      const refusal = "navigator.storage.getDirectory = () => Promise.reject(new DOMException('', 'SecurityError'));";
      await route.fulfill({ response, body: refusal + (await response.text()) });
    });
    await page.reload();
    await heading(page, 'Training with station').waitFor();
    await stepsOn(id);
    expect(await factOn(page, 'Storage')).toMatch(/^In memory/);

    await site.site.change({ job: { ...site.job, id: 'short', steps: 3 } });
    await heading(page, 'Finished').waitFor();
    await picture(page, 'finished');
    await site.site.change({ job: { ...site.job, id: 'missing', model: joinPath(model, 'missing') } });
    await heading(page, 'Cannot train').waitFor();
    await picture(page, 'failed');
    await site.site.change({
      job: { workload: 'synthetic', id: 'drill', model: { layers: 6, hidden: 64, bytesPerValue: 4, headLayers: 0 } },
    });
    await until('a synthetic step', () => site.stepsOf(id).at(-1)?.job === 'drill');
  });
});
