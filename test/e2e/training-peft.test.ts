// @module-tag long
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';
import type { Batch } from '../../agent/training/data/dataset.js';
import { findPython } from '../../agent/training/engines/pytorch/python.js';
import { writeDemoModel } from '../../agent/training/models/demo-model.js';
import { openModel } from '../../agent/training/models/model.js';
import { packageFile } from '../../shared/node/paths.js';
import { loraJobSchema } from '../../shared/protocol/job.js';
import { DISTILGPT2, mayUseDistilgpt2, SMOLLM2, TINY_LLAMA, writeRandomModel } from '../support/engines.js';
import { until } from '../support/processes.js';
import { hasPeft } from '../support/python-reference.js';
import { datasetOf } from '../support/split-rig.js';
import { startTrainingFleet } from '../support/training-fleet.js';

const python = findPython() ?? '';
const data = packageFile('examples/field-notes.jsonl');
const pytorch = { engine: 'pytorch', processor: 'cpu', threads: 1 };
const deviceWith = (training: object) => ({ training: { ...training, data, evaluationBatches: 1 } });
type Fleet = Awaited<ReturnType<typeof startTrainingFleet>>;

/** Holds what the agents reported against what `transformers` and `peft` compute from the exported adapter. */
async function expectPeftToAgree({ folder, succeed, records }: Fleet, name: string, fallsTo = 0.95) {
  const adapter = join(folder, 'adapter');
  await succeed('export', 'phone', '--out', adapter);
  const model = await openModel(name);
  const dataset = await datasetOf(
    model,
    loraJobSchema.parse({ workload: 'lora', id: 'a', model: name }),
    'phone',
    data,
  );
  const question = ({ inputs, labels }: Batch) => {
    const hidden = Array(inputs.ids.length * model.facts.hidden).fill(0);
    const args = { folder: model.folder, adapter, tokens: [[...inputs.ids]], labels: [...labels.ids], hidden };
    return `${JSON.stringify(['evaluate', args])}\n`;
  };
  const asking = promisify(execFile)(python, [packageFile('test/support/peft_reference.py')], { maxBuffer: 2 ** 27 });
  asking.child.stdin?.end([dataset.batchAt(1), dataset.heldOutBatches(1)[0]].map(question).join(''));
  const [first, heldOut] = (await asking).stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));

  const steps = (await records('phone')).filter(({ failure }) => failure === null);
  const evalLosses = steps.flatMap(({ evalLoss }) => evalLoss ?? []);
  expect(steps[0].loss).toBeCloseTo(first.baseLoss, 3);
  expect(evalLosses.at(-1)).toBeCloseTo(heldOut.loss, 3);
  expect(evalLosses.at(-1)).toBeLessThan(fallsTo * Math.min(evalLosses[0], heldOut.baseLoss));
}

describe.skipIf(!hasPeft)('through real agents, held-out loss falls and peft agrees', () => {
  test.skipIf(!mayUseDistilgpt2)(
    'on distilgpt2, with a built-in device and a PyTorch server',
    async () => {
      const fleet = await startTrainingFleet();
      fleet.agent('edge', 'server', { training: pytorch });
      fleet.agent('phone', 'device', { ...deviceWith({ engine: 'builtin' }), maxLayers: 1 });
      await fleet.succeed('train', 'start', '--model', DISTILGPT2, '--steps', '6', '--learning-rate', '5e-3', '--wait');
      await expectPeftToAgree(fleet, DISTILGPT2);
    },
    600_000,
  );

  test.skipIf(!process.env.CI && !process.env.EDGESPLIT_TEST_DOWNLOADS)(
    'on SmolLM2, with the default engine on both sides',
    async () => {
      const fleet = await startTrainingFleet();
      fleet.agent('edge', 'server');
      fleet.agent('phone', 'device', deviceWith({}));
      await fleet.succeed('train', 'start', '--model', SMOLLM2, '--steps', '2', '--learning-rate', '3e-3', '--wait');
      await expectPeftToAgree(fleet, SMOLLM2, 1);
    },
    600_000,
  );

  test.skipIf(process.platform !== 'linux')(
    "on a small random LLaMA, whose server's worker is killed on the way",
    async () => {
      const fleet = await startTrainingFleet();
      const model = join(fleet.folder, 'llama');
      writeDemoModel(model);
      writeRandomModel(model, { ...TINY_LLAMA, vocab_size: 257, eos_token_id: 256 });
      const { pid } = fleet.agent('edge', 'server', { training: pytorch }).child;
      fleet.agent('phone', 'device', { ...deviceWith(pytorch), cores: 0.5, minClockHz: 1e9, maxClockHz: 1e9 });
      const training = fleet.succeed(
        'train',
        'start',
        '--model',
        model,
        '--steps',
        '80',
        '--learning-rate',
        '0.01',
        '--wait',
      );
      await until('it steps', async () => (await fleet.device('phone')).steps > 0, 200);
      const [worker] = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/) ?? [];
      expect(readFileSync(`/proc/${worker}/cmdline`, 'utf8')).toContain('worker.py');
      process.kill(Number(worker), 'SIGKILL');
      await training;
      const numbers = (await fleet.records('phone')).flatMap(({ failure, step }) => (failure === null ? step : []));
      expect(numbers).toEqual(Array.from({ length: 80 }, (_, index) => index + 1));
      await expectPeftToAgree(fleet, model);
    },
    600_000,
  );
});
