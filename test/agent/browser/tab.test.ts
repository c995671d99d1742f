// @module-tag long
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { chromiumPath, launchBrowser, SOFTWARE_WEBGPU } from '../../support/browser.js';
import { hasSafeBroker } from '../../support/safe-broker.js';
import { largestDifference, PHONE, startTabSite, type TabSite, trainInTab, VARIANTS } from '../../support/tab-run.js';

const STEPS = 36;

describe.skipIf(!chromiumPath || !hasSafeBroker)('a tab that is moved and reloaded ends as a Node device does', () => {
  let site: TabSite;
  let browser: Browser;
  let onNode: Float32Array;

  beforeAll(async () => {
    site = await startTabSite({ model: 'demo', steps: STEPS, learningRate: 0.001, checkpointEverySteps: 5 });
    [browser, { state: onNode }] = await Promise.all([launchBrowser(SOFTWARE_WEBGPU), site.trainOnNode()]);
  }, 120_000);
  afterAll(() => Promise.all([browser?.close(), site?.stop()]));

  it.for([
    { variant: 'as it comes', via: 'WebSocket', engine: 'WebAssembly, 1 thread' },
    { variant: 'with WebSocket blocked', via: 'HTTP requests', engine: 'WebAssembly, 2 threads' },
    { variant: 'with no shared memory', via: 'WebSocket', engine: 'WebAssembly, 1 thread' },
    { variant: 'on WebGPU', via: 'WebSocket', engine: 'WebGPU' },
  ] as const)('$variant', { timeout: 180_000 }, async ({ variant, via, engine }) => {
    const run = await trainInTab(site, await browser.newContext(PHONE), VARIANTS[variant]);

    expect(largestDifference(run.state, onNode)).toBeLessThan(1e-4);
    expect(run.reloadedAtStep).toBeLessThan(STEPS);
    expect(run.stepsAfterReload.length).toBeGreaterThan(0);
    // It went on from a checkpoint, and not from the start.
    expect(site.stepsOf(run.id).filter(({ step }) => step === 1)).toHaveLength(1);
    expect(run).toMatchObject({
      errors: [],
      hasSharedMemory: variant !== 'with no shared memory',
      shown: { engine },
      reported: {
        hardware: expect.stringContaining(engine),
        job: { backend: engine === 'WebGPU' ? 'webgpu' : 'wasm' },
      },
    });
    expect(run.shown.via).toMatch(new RegExp(`^${via}`));
  });
});
