// How near the first plan's prediction is to the first steps of SmolLM2-135M, before anything has been calibrated.
// The agents are default ones on this machine's own processor, each a process of its own.
import { median } from '../../shared/base/statistics.js';
import { packageFile } from '../../shared/node/paths.js';
import { loraJobSchema } from '../../shared/protocol/job.js';
import { SMOLLM2 } from '../support/engines.js';
import { until } from '../support/processes.js';
import { withSite } from './site.js';
import { figure, target } from './target.js';

const STEPS = 3;

await withSite(async ({ fleet, nats, coordinator }) => {
  const { api } = await coordinator('coordinator', { job: null });
  const training = { data: packageFile('examples/field-notes.jsonl') };
  fleet.agent('server', { driver: 'host', role: 'server', nats });
  fleet.agent('device', { driver: 'host', role: 'device', nats, training });
  await until('the coordinator leads', () =>
    api.setJob(loraJobSchema.parse({ workload: 'lora', id: 'bench', model: SMOLLM2 })),
  );
  await until(`${STEPS} steps are done`, async () => (await api.agent('device')).agent.steps >= STEPS, 600);
  const ratios = [];
  for await (const { step, layers, predicted, measured, failure } of api.steps({ sinceMs: 0 })) {
    if (failure !== null || step > STEPS) continue;
    const parts = (['localS', 'serverS'] as const).map((part) => `${part} ${predicted[part].toFixed(2)}`);
    const delayS = measured.delayS?.value ?? Number.NaN;
    const local = measured.localS?.value.toFixed(2);
    figure(
      `step ${step} at cut ${layers}, predicted at ${predicted.delayS.toFixed(2)} s (${parts.join(', ')}), took ${local} s locally and`,
      delayS,
      's',
    );
    ratios.push(predicted.delayS / delayS);
  }
  target('error of the median step', 100 * Math.abs(median(ratios) - 1), '%', { atMost: 25 });
});
