// Greedy generation on one thread, against `transformers` in the quicker of 32 bits and bfloat16. Rivals take turns.
// `npm run bench -- generation smollm2` measures one model.
import { NO_ADAPTER } from '../../agent/training/engine.js';
import { openEngine } from '../../agent/training/engines/open.js';
import { tokenChooser } from '../../agent/training/generation/sampling.js';
import { openModel } from '../../agent/training/models/model.js';
import { withTargets } from '../../agent/training/models/targets.js';
import { loadTokenizer } from '../../agent/training/models/tokenizer.js';
import { median } from '../../shared/base/statistics.js';
import { DISTILGPT2, ENGLISH, randomAdapter, SMOLLM2 } from '../support/engines.js';
import { hasPeft, pythonReference } from '../support/python-reference.js';
import { figure, target } from './target.js';

const ROUNDS = 3;
const PROMPT_TOKENS = 32;
const NEW_TOKENS = 32;
const LONG_PROMPT_TOKENS = 900;

async function measure(name: string) {
  const model = withTargets(await openModel(name), ['all-linear']);
  const text = (await loadTokenizer(model)).encode(ENGLISH.repeat(10));
  const engine = await openEngine(model, { kind: 'builtin', role: 'both', threads: 1 });
  const python = pythonReference('generation_reference.py');
  /** Each round's prompt starts elsewhere, so that nothing of it is in the cache. */
  const promptOf = (round: number, tokens = PROMPT_TOKENS) => text.slice(round, round + tokens);
  const timesOf = async (prompt: number[], adapter = NO_ADAPTER) => {
    const choose = tokenChooser([]);
    const atMs = [performance.now()];
    const next = (logits: Float32Array) => (atMs.push(performance.now()) <= NEW_TOKENS ? choose(logits) : undefined);
    await engine.generate(adapter, Int32Array.from(prompt), next);
    return { allS: (atMs[NEW_TOKENS] - atMs[0]) / 1000, afterFirstS: (atMs[NEW_TOKENS] - atMs[1]) / 1000 };
  };
  const onPytorch = (dtype: string) => (prompt: number[]) =>
    python.ask('seconds_to_generate', { folder: model.folder, prompt, tokens: NEW_TOKENS, dtype });
  const rivals = [
    async (prompt: number[]) => (await timesOf(prompt)).allS,
    ...(hasPeft ? ['float32', 'bfloat16'].map(onPytorch) : []),
  ];
  const timesS = rivals.map((): number[] => []);
  for (let round = 0; round <= ROUNDS; round++)
    for (const [index, rival] of rivals.entries()) timesS[index].push(await rival(promptOf(round)));
  python.stop();

  const what = name.split('/')[1];
  const [builtin, ...pytorch] = timesS.map((each) => NEW_TOKENS / median(each.slice(1)));
  figure(`${what}: built in, with the prompt's time`, builtin, 'tokens/s');
  if (hasPeft) {
    figure(`${what}: PyTorch in 32 bits`, pytorch[0], 'tokens/s');
    figure(`${what}: PyTorch in bfloat16`, pytorch[1], 'tokens/s');
    target(`${what}: built in over the quicker PyTorch`, builtin / Math.max(...pytorch), 'times', { atLeast: 0.5 });
  }
  const cases = [
    ['after the first token', promptOf(4), NO_ADAPTER],
    ['the same with all-linear LoRA of rank 8', promptOf(5), randomAdapter(model.facts, { rank: 8, bound: 0.01 })],
    [`the same without, after ${LONG_PROMPT_TOKENS} tokens`, promptOf(6, LONG_PROMPT_TOKENS), NO_ADAPTER],
  ] as const;
  for (const [when, prompt, adapter] of cases)
    figure(`${what}: built in, ${when}`, (NEW_TOKENS - 1) / (await timesOf(prompt, adapter)).afterFirstS, 'tokens/s');
  await engine.close();
}

const [only = ''] = process.argv.slice(2);
if (!hasPeft) console.log('  skipped: the comparison with PyTorch. Run "edgesplit setup-pytorch --dev".');
for (const name of [SMOLLM2, DISTILGPT2]) if (name.toLowerCase().includes(only.toLowerCase())) await measure(name);
