// Real models' exports, loaded by `transformers` and `peft` with nothing but the folder. The adapter is random.
// `npm run bench -- exports smollm2` checks one model.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { exportMerged } from '../../agent/tools/export-adapter.js';
import { ExportFolder } from '../../agent/tools/export-folder.js';
import { openTrained } from '../../agent/tools/trained-model.js';
import { adapterFiles } from '../../agent/training/export/adapter-files.js';
import { openModel } from '../../agent/training/models/model.js';
import { withTargets } from '../../agent/training/models/targets.js';
import { DISTILGPT2, randomAdapter, SMOLLM2 } from '../support/engines.js';
import { hasPeft, pythonReference } from '../support/python-reference.js';
import { figure, target } from './target.js';

const QUESTIONS = ['What is the capital of France?', 'Write a line about a café in 東京.'];
/** After a whole sentence, a model without a chat template only writes line breaks. */
const OPENINGS = ['The capital of France is', 'In a small café in 東京, a woman'];
const TOKENS = 32;

async function check(name: string, root: string) {
  const model = withTargets(await openModel(name), ['all-linear']);
  const adapter = randomAdapter(model.facts, { rank: 8, bound: 0.06 });
  const { rank, alpha } = adapter;
  const { family, layers, targets } = model.facts;
  const layout = { family, layers, targets };
  const record = {
    version: 1,
    job: 'bench',
    step: 1,
    model: model.folder as string,
    fingerprint: model.fingerprint,
    rank,
    alpha,
    layout,
  } as const;
  const [folder, merged] = ['adapter', 'merged'].map((each) => join(root, name, each));
  (await ExportFolder.open(folder, {})).write(await adapterFiles({ trained: { adapter, record }, model }), record);
  const startedMs = performance.now();
  await exportMerged(folder, { folder: merged });
  const what = name.split('/')[1];
  figure(`${what}: merging all-linear LoRA of rank 8`, (performance.now() - startedMs) / 1000, 's');

  const trained = await openTrained({ adapter: folder });
  const prompts = trained.isChat ? QUESTIONS : OPENINGS;
  let [unlikeReference, unlikeBase] = [0, 0];
  for (const prompt of prompts) {
    const write = async (used?: typeof adapter) =>
      (await trained.writer.write({ prompt, adapter: used, maxTokens: TOKENS })).text;
    const text = await write(trained.adapter);
    if (text !== (await write())) unlikeBase++;
    for (const path of [folder, merged])
      if (text !== (await python.ask('greedy_text', { folder: path, prompt, tokens: TOKENS, is_chat: trained.isChat })))
        unlikeReference++;
  }
  await trained.close();
  target(
    `${what}: greedy texts that differ from transformers', as an adapter or merged`,
    unlikeReference,
    `of ${2 * prompts.length}`,
    { atMost: 0 },
  );
  target(`${what}: texts that the adapter changes`, unlikeBase, `of ${prompts.length}`, { atLeast: 1 });
}

const python = pythonReference('generation_reference.py');
const root = mkdtempSync(join(tmpdir(), 'edgesplit-bench-'));
const [only = ''] = process.argv.slice(2);
try {
  if (!hasPeft) console.log('  skipped. Run "edgesplit setup-pytorch --dev".');
  else
    for (const name of [SMOLLM2, DISTILGPT2])
      if (name.toLowerCase().includes(only.toLowerCase())) await check(name, root);
} finally {
  python.stop();
  rmSync(root, { recursive: true, force: true });
}
