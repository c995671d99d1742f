// What sharing gains on distilgpt2 when three devices each hold a little related text, and what averaging A and B apart
// loses against an exact mean. `npm run bench -- sharing sweep` also tries the learning rates that did worse.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Engine } from '../../agent/training/engine.js';
import { openEngine } from '../../agent/training/engines/open.js';
import { openModel } from '../../agent/training/models/model.js';
import { trainFleet } from '../../lab/stability/fleet-training.js';
import { meanLoss } from '../../lab/stability/index.js';
import { drawSamples } from '../../lab/stability/samples.js';
import { mean } from '../../shared/base/statistics.js';
import { loraMatrices } from '../../shared/protocol/round-zero.js';
import { APIARY_NOTES } from '../support/apiary-notes.js';
import { DISTILGPT2, hasPytorch } from '../support/engines.js';
import { target } from './target.js';

const SEEDS = [1, 2, 3];
const TRAINING = { steps: 12, roundEverySteps: 3, rank: 8, alpha: 16 };
/** Each arm's best rate comes first. */
const ARMS = [
  { name: 'none', share: 'none', rates: [0.01, 0.001, 0.003] },
  { name: 'all', share: 'all', rates: [0.01, 0.003] },
  { name: 'exact', share: 'all', rates: [0.03, 0.01] },
] as const;

const isSweep = process.argv[2] === 'sweep';
const folder = mkdtempSync(join(tmpdir(), 'edgesplit-sharing-'));
const files = APIARY_NOTES.map((text, index) => {
  writeFileSync(join(folder, `${index}.txt`), text);
  return join(folder, `${index}.txt`);
});
const model = await openModel(DISTILGPT2);
const { facts } = model;
const engine = await openEngine(model, {
  kind: hasPytorch ? 'pytorch' : 'builtin',
  role: 'both',
  threads: 1,
});

/** With the same A on every device, the mean of the Bs gives exactly the mean of the products (FFA-LoRA). */
const withFrozenA: Engine = Object.assign(Object.create(engine), {
  forward: engine.forward.bind(engine),
  async finish(...call: Parameters<Engine['finish']>) {
    const result = await engine.finish(...call);
    for (const layer of result.gradients) for (const { a } of loraMatrices(facts, TRAINING.rank, layer)) a.fill(0);
    return result;
  },
});

async function heldOutLoss({ name, share }: (typeof ARMS)[number], learningRate: number, seed: number) {
  const samples = await drawSamples(model, { files, devices: 3, samples: 6, tokens: 32, seed });
  const run = {
    ...TRAINING,
    share,
    learningRate,
    seed,
    facts,
    cut: 0,
    engine: name === 'exact' ? withFrozenA : engine,
  };
  const adapters = await trainFleet(
    run,
    samples.map(({ training }) => training),
  );
  return meanLoss(
    engine,
    adapters,
    samples.map(({ spare }) => spare),
  );
}

try {
  const best: Record<string, number[]> = {};
  for (const arm of ARMS)
    for (const rate of isSweep ? arm.rates : arm.rates.slice(0, 1)) {
      const losses: number[] = [];
      for (const seed of SEEDS) losses.push(await heldOutLoss(arm, rate, seed));
      console.log(
        `  ${arm.name} at ${rate}: ${losses.map((loss) => loss.toFixed(3)).join(', ')}; mean ${mean(losses).toFixed(3)}`,
      );
      if (!best[arm.name] || mean(losses) < mean(best[arm.name])) best[arm.name] = losses;
    }
  const gains = best.none.map((loss, index) => loss - best.all[index]);
  target(
    'held-out loss of none less that of all, each at its best rate, in the worst seed',
    Math.min(...gains),
    'nats',
    { atLeast: 0 },
  );
  target('mean held-out loss of the exact method less that of all', mean(best.exact) - mean(best.all), 'nats', {
    atLeast: 0,
  });
} finally {
  await engine.close();
  rmSync(folder, { recursive: true, force: true });
}
