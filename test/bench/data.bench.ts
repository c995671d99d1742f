// Time and memory to read a large text with SmolLM2's tokenizer: the first time, and again from the cache.
// `npm run bench -- data 25` takes 25 MB in place of 250.
import { closeSync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { openTokens } from '../../agent/node/tokens.js';
import { Dataset } from '../../agent/training/data/dataset.js';
import { openModel } from '../../agent/training/models/model.js';
import { readTokenizerFiles } from '../../agent/training/models/tokenizer-files.js';
import { nowS } from '../../shared/async/time.js';
import { manualWords } from './data-words.js';
import { usageOf } from './process-usage.js';
import { figure, target } from './target.js';

const MODEL = 'HuggingFaceTB/SmolLM2-135M-Instruct';
const textBytes = Number(process.argv[2] ?? 250) * 1e6;

function writeText(path: string) {
  const words = manualWords();
  const file = openSync(path, 'w');
  for (let bytes = 0; bytes < textBytes; ) bytes += writeSync(file, `${words(1000)}\n`);
  closeSync(file);
}

const folder = mkdtempSync(join(tmpdir(), 'edgesplit-bench-'));
try {
  const file = join(folder, 'text.txt');
  const model = await openModel(MODEL);
  await readTokenizerFiles(model);
  writeText(file);
  process.env.EDGESPLIT_CACHE = folder;
  globalThis.gc?.();
  const before = usageOf(process.pid);

  const startS = nowS();
  const first = await openTokens(model, { file });
  const firstS = nowS() - startS;
  const tokenised = usageOf(process.pid);
  first.close();

  const againS = nowS();
  const run = await openTokens(model, { file });
  const dataset = new Dataset(run, { batch: 1, tokens: 64, heldOut: 0.1, seed: 1 }, file);
  dataset.batchAt(1);
  const cachedS = nowS() - againS;
  for (let step = 2; step <= 10_000; step++) dataset.batchAt(step);
  const after = usageOf(process.pid);
  run.close();

  figure(`tokens in ${textBytes / 1e6} MB`, run.length, '');
  figure('first reading', firstS, 's');
  figure('first reading, CPU', tokenised.cpuS - before.cpuS, 's');
  figure('from the cache, to the first batch', cachedS, 's');
  figure('RSS before', before.rssMb, 'MB');
  figure('RSS after 10,000 batches', after.rssMb, 'MB');
  target('peak RSS', after.peakRssMb, 'MB', { atMost: 250 });
} finally {
  rmSync(folder, { recursive: true, force: true });
}
