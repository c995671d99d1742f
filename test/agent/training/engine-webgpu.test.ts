// @module-tag long
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import type { EngineOptions } from '../../../agent/training/engine.js';
import { openEngine } from '../../../agent/training/engines/open.js';
import { factsFromConfig } from '../../../agent/training/models/facts.js';
import { openModel } from '../../../agent/training/models/model.js';
import { weightShapes } from '../../../agent/training/models/shapes.js';
import { concatBytes } from '../../../shared/base/bytes.js';
import { seededRandom } from '../../../shared/base/random.js';
import { encodeHeader, valueCount } from '../../../shared/models/safetensors.js';
import { packageFile } from '../../../shared/node/paths.js';
import { chromiumPath, launchBrowser, SOFTWARE_WEBGPU } from '../../support/browser.js';
import { randomAdapter, randomBatch, relativeError, TINY_LLAMA, writeRandomModel } from '../../support/engines.js';
import { FAMILY_CASES } from '../../support/family-cases.js';
import { scratchFolder } from '../../support/scratch.js';

const GPT2 = FAMILY_CASES['GPT-2, scaled by layer'].config;
const GEMMA = FAMILY_CASES['Gemma 3 with layer types'].config;
/** Just large enough for WebGPU to be worth a check. */
const WIDE = { ...TINY_LLAMA, num_hidden_layers: 2, hidden_size: 128, intermediate_size: 1200 };

let browser: Browser;
let page: Page;

/** Its weights are within ±0.25, with random signs and fractions. */
function float16Model(config: object) {
  const folder = writeRandomModel(scratchFolder(), config);
  const random = seededRandom('halves');
  const tensors = [...weightShapes(factsFromConfig(config, 'test'))].map(([name, shape]) => {
    const halves = Uint16Array.from({ length: valueCount(shape) }, () => ((random() * 2 ** 16) & 0x83ff) | (12 << 10));
    return { name, shape, dtype: 'F16', bytes: halves.byteLength, data: new Uint8Array(halves.buffer) };
  });
  writeFileSync(
    join(folder, 'model.safetensors'),
    concatBytes([encodeHeader(tensors), ...tensors.map(({ data }) => data)]),
  );
  return folder;
}

async function stepIn(folder: string, options: Partial<EngineOptions>, fault?: string) {
  const { name, facts, weights } = await openModel(folder);
  const adapter = randomAdapter(facts);
  const { tokens, labels } = randomBatch(facts, 2, 11);
  return page.evaluate((run) => globalThis.step(run), {
    model: { name, facts, weights: [...weights] },
    options,
    fault,
    adapter: { ...adapter, layers: adapter.layers.map((layer) => [...layer]) },
    tokens: [...tokens.ids],
    labels: [...labels.ids],
  });
}

describe.skipIf(!chromiumPath)("on Chromium's software adapter, WebGPU", () => {
  beforeAll(async () => {
    const { outputFiles } = await build({
      entryPoints: ['engine-page', 'engine-worker'].map((name) => packageFile(`test/support/${name}.ts`)),
      bundle: true,
      format: 'esm',
      outdir: '/',
      write: false,
    });
    browser = await launchBrowser(SOFTWARE_WEBGPU);
    page = await browser.newPage();
    // Every request is answered here, and none reaches a socket.
    await page.context().route('**', (route) => {
      const { pathname, search } = new URL(route.request().url());
      if (pathname === '/weights')
        return route.fulfill({ body: readFileSync(join(decodeURIComponent(search.slice(1)), 'model.safetensors')) });
      const script = outputFiles.find(({ path }) => path === pathname);
      if (script) return route.fulfill({ contentType: 'text/javascript', body: script.text });
      return route.fulfill({ contentType: 'text/html', body: '<script type="module" src="/engine-page.js"></script>' });
    });
    await page.goto('http://localhost/');
  });
  afterAll(() => browser?.close());

  test.each([
    ['GPT-2 in 32 bits', () => writeRandomModel(scratchFolder(), GPT2), 32],
    ['GPT-2 in 8 bits', () => writeRandomModel(scratchFolder(), GPT2), 8],
    ['Gemma in bfloat16', () => writeRandomModel(scratchFolder(), GEMMA), 16],
    ['Gemma in float16', () => float16Model(GEMMA), 16],
  ] as const)('gives the step and the logits of WebAssembly, for %s', async (_name, write, weightBits) => {
    const folder = write();
    const onGpu = await stepIn(folder, { processor: 'webgpu', weightBits });
    const onCpu = await stepIn(folder, { processor: 'cpu', weightBits });
    expect(onGpu).toMatchObject({
      crash: undefined,
      hardware: { kind: 'webgpu', name: expect.stringMatching(/swiftshader/i) },
    });
    expect(onCpu.hardware).toEqual({ kind: 'cpu', threads: 1 });
    expect(relativeError(onGpu.results, onCpu.results)).toBeLessThan(1e-4);
    expect(onGpu.results).not.toEqual(onCpu.results);
  });

  test('holds a matrix, and values, that are larger than a buffer', async () => {
    const [expected, actual] = await page.evaluate((facts) => globalThis.inParts(facts), factsFromConfig(GPT2, 'test'));
    expect(relativeError(actual, expected)).toBeLessThan(1e-5);
  });

  test('is passed over when it is slower or wrong, and given up when it is lost', async () => {
    const folder = writeRandomModel(scratchFolder(), WIDE);
    const slow = await stepIn(folder, {});
    expect(slow.hardware).toMatchObject({
      kind: 'cpu',
      whyNoGpu: expect.stringMatching(/times the speed of WebAssembly/),
    });
    const wrong = await stepIn(folder, {}, 'zeros');
    expect(wrong.hardware).toMatchObject({ kind: 'cpu', whyNoGpu: expect.stringMatching(/wrong results/) });
    await expect(stepIn(folder, { processor: 'webgpu' }, 'zeros')).rejects.toThrow(/wrong results.*auto or cpu/);
    const lost = await stepIn(folder, {}, 'lost');
    expect(lost).toMatchObject({
      firstHardware: { kind: 'webgpu' },
      crash: expect.stringMatching(/WebGPU failed/),
      hardware: { kind: 'cpu', whyNoGpu: expect.stringMatching(/no longer used/) },
    });
    expect([wrong.results, lost.results]).toEqual([slow.results, slow.results]);
  });
});

test('Node has no WebGPU, and says so when it is asked for', async () => {
  const opening = openEngine(await openModel('demo'), { kind: 'builtin', role: 'both', processor: 'webgpu' });
  await expect(opening).rejects.toThrow(/WebGPU is not offered here.*auto or cpu/);
});
