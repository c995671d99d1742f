// SmolLM2 on chat, through agents with default settings. `npm run bench -- chat facts` or `chat trainer` runs one half.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { openModel } from '../../agent/training/models/model.js';
import { ApiClient } from '../../shared/client/api-client.js';
import { downloadCheckpoint } from '../../shared/client/checkpoints.js';
import { loraJobSchema } from '../../shared/protocol/job.js';
import { relativeError, SMOLLM2 } from '../support/engines.js';
import { ProcessFleet } from '../support/process-fleet.js';
import { freePort, runCli, until } from '../support/processes.js';
import { hasPeft } from '../support/python-reference.js';
import { datasetOf, weightsIn } from '../support/split-rig.js';
import { inTrainingOrder, largestDifference, runLoops, startOf } from '../support/training-loops.js';
import { figure, target } from './target.js';

const FACTS = [
  ['What is my cat called?', 'Your cat is called Pemberton.', 'Pemberton'],
  ['Where do I park my bicycle?', 'You park your bicycle behind the old bakery.', 'bakery'],
  ['What is my favourite soup?', 'Your favourite soup is pumpkin with ginger.', 'pumpkin'],
  ['Which instrument does my sister play?', 'Your sister plays the bassoon.', 'bassoon'],
];
const chats = FACTS.map(([question, answer]) => [
  { role: 'user', content: question },
  { role: 'assistant', content: answer },
]);

const [only] = process.argv.slice(2);
const folder = mkdtempSync(join(tmpdir(), 'edgesplit-chat-'));
const data = join(folder, 'facts.jsonl');
writeFileSync(data, chats.map((messages) => JSON.stringify({ messages })).join('\n'));
const fleet = new ProcessFleet(folder);
const [port, natsPort] = [await freePort(), await freePort()];
const api = new ApiClient({ url: `http://127.0.0.1:${port}`, token: fleet.token });

async function cli(...args: string[]) {
  const { code, stdout, stderr } = await runCli(args, { EDGESPLIT_TOKEN: fleet.token, EDGESPLIT_URL: api.access.url });
  if (code !== 0) throw new Error(stdout + stderr);
  return stdout;
}

const train = (id: string, flags: string) =>
  cli('train', 'start', '--model', SMOLLM2, '--id', id, '--wait', ...flags.split(' '));

async function learnFacts() {
  await train('facts', '--steps 40 --learning-rate 0.003');
  let known = 0;
  let knownBefore = 0;
  for (const [question, , word] of FACTS) {
    const flags = ['--device', 'phone', '--job', 'facts', '--max-tokens', '20', '--compare', '--json'];
    const { text, base } = JSON.parse(await cli('generate', '--prompt', question, ...flags));
    console.log(`  ${question} ${text}`);
    known += Number(text.includes(word));
    knownBefore += Number(base.text.includes(word));
  }
  figure('facts that the base model knows', knownBefore, 'of 4');
  target('facts known after 40 steps', known, 'of 4', { atLeast: 3 });
}

async function compareWithTrainer() {
  const settings = '--targets all-linear --warmup 2 --schedule cosine --clip 1 --accumulate 2 --batch 1';
  await train('trainer', `--steps 10 --learning-rate 0.001 ${settings}`);
  const checkpoint = await downloadCheckpoint(api, 'trainer', 'phone');
  const losses = await until('its steps are stored', async () => {
    const found = [];
    for await (const { job, loss } of api.steps({ sinceMs: 0 }))
      if (job === 'trainer' && loss !== null) found.push(loss);
    return found.length === 10 ? found : undefined;
  });
  const job = loraJobSchema.parse(checkpoint.header.settings);
  const model = await openModel(SMOLLM2);
  const ordered = inTrainingOrder(chats, await datasetOf(model, job, 'phone', data, 0), job);
  const [expected] = await runLoops([
    'with_trainer',
    { ...startOf(model, job, join(folder, 'start')), chats: ordered },
  ]);
  console.log(`  the loss goes from ${expected.losses[0].toFixed(3)} to ${expected.losses[9].toFixed(3)}`);
  figure('steps that were clipped', expected.norms.filter((norm: number) => norm > 1).length, 'of 10');
  const lossDifference = largestDifference([losses ?? []], [expected.losses]);
  target("largest difference from the Trainer's losses", lossDifference, 'nats', { atMost: 1e-3 });
  target("relative difference from the Trainer's adapter", relativeError(weightsIn(checkpoint), expected.layers), '', {
    atMost: 1e-3,
  });
}

try {
  fleet.coordinator('coordinator', {}, '--port', `${port}`, '--nats-port', `${natsPort}`);
  await until('the coordinator leads', () => api.setJob(null));
  const common = { driver: 'host', nats: `nats://127.0.0.1:${natsPort}` };
  fleet.agent('edge', { role: 'server', ...common });
  fleet.agent('phone', { ...common, training: { data } });
  await until('both have joined', async () => (await api.fleet()).agents.length === 2);
  if (only !== 'trainer') await learnFacts();
  if (only !== 'facts' && hasPeft) await compareWithTrainer();
  else if (!hasPeft) console.log('  The comparison with the Trainer is skipped: it needs Python with peft.');
} finally {
  await fleet.process('coordinator').stop();
  await fleet.killAll();
  rmSync(folder, { recursive: true, force: true });
}
