// @module-tag long
// Real agents and a real coordinator, against loops in plain PyTorch.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { writeDemoModel } from '../../agent/training/models/demo-model.js';
import { openModel } from '../../agent/training/models/model.js';
import { ApiClient } from '../../shared/client/api-client.js';
import { downloadCheckpoint } from '../../shared/client/checkpoints.js';
import { packageFile } from '../../shared/node/paths.js';
import { DEMO_JOB, type LoraJob, loraJobSchema } from '../../shared/protocol/job.js';
import { relativeError, TINY_LLAMA, writeRandomModel } from '../support/engines.js';
import { until } from '../support/processes.js';
import { hasPeft } from '../support/python-reference.js';
import { collect, testSite } from '../support/site.js';
import { datasetOf, weightsIn } from '../support/split-rig.js';
import {
  inTrainingOrder,
  largestDifference,
  rowOf,
  runLoops,
  startOf,
  type Trained,
} from '../support/training-loops.js';

const TEMPLATE = `{% for message in messages %}{{ message.role + ': ' + message.content + eos_token + '\\n' }}{% endfor %}{% if add_generation_prompt %}{{ 'assistant: ' }}{% endif %}`;
const quick = { cores: 256, gainsDb: { east: -70, west: -70 }, batch: undefined, tokens: undefined };

async function startFleet(settings: object) {
  const lab = await testSite();
  const coordinator = await lab.coordinator({ job: null, costModel: 'queued', ...settings });
  const site = await until('it leads', () => coordinator.site());
  const api = new ApiClient({ url: coordinator.url, token: 'test-token' });
  const train = async (job: LoraJob, ids: string[]) => {
    await until('all have joined', () => ids.every((id) => site.agent(id)));
    await site.change({ job });
    const isFinished = (id: string) => site.agent(id)?.job?.job === job.id && site.agent(id)?.job?.state === 'finished';
    await until('all have finished', () => ids.every(isFinished), 120);
    const resultOf = async (device: string) => {
      const steps = await until('its steps are stored', async () => {
        const all = await collect(site.readSteps({ sinceMs: 0, device }));
        const completed = all.filter((step) => step.job === job.id && step.failure === null);
        return completed.length === job.steps ? completed : undefined;
      });
      const checkpoint = await downloadCheckpoint(api, job.id, device);
      return { steps, checkpoint, losses: steps.map(({ loss }) => loss ?? Number.NaN), layers: weightsIn(checkpoint) };
    };
    return Promise.all(ids.map(resultOf));
  };
  return { lab, site, train };
}

function expectAlike(actual: { losses: number[]; layers: Float32Array[] }, expected: Trained, tolerance: number) {
  expect(largestDifference([actual.losses], [expected.losses])).toBeLessThan(tolerance);
  expect(relativeError(actual.layers, expected.layers)).toBeLessThan(tolerance);
}

test.skipIf(!hasPeft)(
  'ten steps on chat, with every setting, equal those of the Trainer of transformers',
  async () => {
    const { lab, site, train } = await startFleet({ pins: { phone: { layers: 1 } } });
    const folder = join(lab.data, 'llama');
    writeDemoModel(folder);
    writeRandomModel(folder, { ...TINY_LLAMA, vocab_size: 257, eos_token_id: 256, max_position_embeddings: 256 });
    writeFileSync(join(folder, 'chat_template.jinja'), TEMPLATE);
    const lines = readFileSync(packageFile('examples/chat.jsonl'), 'utf8').split('\n').slice(0, 4);
    const data = join(lab.data, 'chat.jsonl');
    writeFileSync(data, lines.join('\n'));
    const job = loraJobSchema.parse({
      ...{ workload: 'lora', id: 'chat', model: folder, steps: 10, learningRate: 0.01, targets: ['all-linear'] },
      ...{ warmupSteps: 3, schedule: 'cosine', maxGradientNorm: 0.3, accumulation: 2, batch: 4 },
    });
    const model = await openModel(folder);
    // The device's own limit is below the job's.
    const own = { ...job, batch: 1 };
    const dataset = await datasetOf(model, own, 'phone', data, 0);
    const chats = inTrainingOrder(
      lines.map((line) => JSON.parse(line).messages),
      dataset,
      own,
    );
    const expecting = runLoops(['with_trainer', { ...startOf(model, own, join(lab.data, 'start')), chats }]);

    await Promise.all([
      lab.server('east'),
      lab.device('phone', { ...quick, batch: 1, training: { data, heldOut: 0 } }),
    ]);
    const [[phone], [expected]] = await Promise.all([train(job, ['phone']), expecting]);
    expect(Math.max(...expected.norms)).toBeGreaterThan(0.3);
    expectAlike(phone, expected, 1e-3);
    expect(phone.checkpoint.header).toMatchObject({
      isChat: true,
      losses: { first: phone.losses[0], last: phone.losses[9] },
    });
    // Both of a step's batches are planned for, and recorded.
    expect(site.agent('phone')?.facts).toMatchObject({ batch: 2, tokens: dataset.size.tokens });
    expect(phone.steps[0].downlinkBytes).toBe(2 * dataset.size.tokens * TINY_LLAMA.hidden_size * 4);
  },
  240_000,
);

test.skipIf(!hasPeft)(
  'with fixed cuts, both kinds of sharing equal a plain loop, across servers and placements',
  async () => {
    const devices = [
      { id: 'shallow', pin: { server: 'east', layers: 1 }, from: 1, samples: 10, weight: 10 },
      { id: 'deep', pin: { server: 'west', layers: 4 }, from: 4, samples: 20, weight: 20 },
      { id: 'thin', pin: { server: 'west', placement: 'server' }, from: 0, samples: 30, weight: 30 },
      // Four times the median is the most that any counts for.
      { id: 'private', pin: { placement: 'local' }, from: 6, samples: 1000, weight: 100 },
    ];
    const { lab, site, train } = await startFleet({
      pins: Object.fromEntries(devices.map(({ id, pin }) => [id, pin])),
    });
    const model = await openModel('demo');
    const jobs = (['server', 'all'] as const).map((share) => ({
      ...{ ...DEMO_JOB, id: share, share },
      ...{ steps: 8, roundEverySteps: 3, roundDeadlineS: 100, tokens: 16 },
    }));
    const datasets = await Promise.all(devices.map(({ id }) => datasetOf(model, jobs[0], id)));
    const loopOf = (job: LoraJob): [string, object] => [
      'with_rounds',
      {
        ...startOf(model, job, join(lab.data, 'start')),
        devices: devices.map(({ weight, from }, index) => ({
          weight,
          fromLayer: job.share === 'all' ? 0 : from,
          rows: Array.from({ length: 8 }, (_, step) => rowOf(datasets[index].batchAt(step + 1))),
        })),
      },
    ];
    const expecting = runLoops(...jobs.map(loopOf));

    const training = { threads: 1, evaluationBatches: 1 };
    await Promise.all([
      ...['east', 'west'].map((id) => lab.server(id, { training })),
      ...devices.map(({ id, pin, samples }) =>
        lab.device(id, { ...quick, samples, training, placements: ['placement' in pin ? pin.placement : 'split'] }),
      ),
    ]);
    for (const [index, job] of jobs.entries()) {
      const results = await train(
        job,
        devices.map(({ id }) => id),
      );
      for (const [at, result] of results.entries()) {
        expectAlike(result, (await expecting)[index][at], 1e-4);
        const heldOut = result.steps[7].evalLoss;
        expect(site.agent(devices[at].id)?.job?.losses).toEqual({ step: 8, training: expect.any(Number), heldOut });
      }
    }
  },
  240_000,
);
