// That reading grows no faster than the data: the CPU time of each form at two sizes, less that of one record.
// `npm run bench -- data-forms 8` takes 8 and 32 MB in place of 2 and 8. A further argument names one form.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { openDataset } from '../../agent/node/tokens.js';
import { openModelFiles } from '../../agent/training/models/model.js';
import { formatCsv } from '../../shared/csv/csv.js';
import { manualWords } from './data-words.js';
import { figure, target } from './target.js';

const GROWTH = 4;
/** Work in proportion gives `GROWTH` exactly, so timing noise needs room. Quadratic work would give its square. */
const MOST_RATIO = 1.25 * GROWTH;
/** Plain text is read so quickly that less of it would be lost in the time that the tokenizer takes to load. */
const TEXT_REPEATS = 4;
const smallBytes = Number(process.argv[2] ?? 2) * 1e6;
const onlyForm = process.argv[3];

type Pair = { instruction: string; output: string };
const messagesOf = ({ instruction, output }: Pair) => [
  { role: 'user', content: instruction },
  { role: 'assistant', content: output },
];
const jsonl = (pairs: Pair[]) => pairs.map((pair) => JSON.stringify({ messages: messagesOf(pair) })).join('\n');

const FORMS: Record<string, (pairs: Pair[]) => string | Uint8Array> = {
  'text.txt': (pairs) =>
    pairs
      .map(({ instruction, output }) => `${instruction} ${output}\n`)
      .join('')
      .repeat(TEXT_REPEATS),
  'messages.jsonl': jsonl,
  'messages.jsonl.gz': (pairs) => gzipSync(jsonl(pairs)),
  'alpaca-pretty.json': (pairs) => JSON.stringify(pairs, null, 2),
  'alpaca.csv': (pairs) => formatCsv(['instruction', 'output'], pairs),
  'one-conversation.json': (pairs) => JSON.stringify({ messages: pairs.flatMap(messagesOf) }),
};

function pairsOf(textBytes: number) {
  const words = manualWords();
  const pairs: Pair[] = [];
  for (let bytes = 0; bytes < textBytes; ) {
    const pair = { instruction: words(20), output: words(60) };
    bytes += pair.instruction.length + pair.output.length;
    pairs.push(pair);
  }
  return pairs;
}

const folder = mkdtempSync(join(tmpdir(), 'edgesplit-bench-'));
try {
  const model = await openModelFiles('HuggingFaceTB/SmolLM2-135M-Instruct');
  const sizes = [1, smallBytes, GROWTH * smallBytes].map(pairsOf);
  const readingCpuS = async (file: string) => {
    const before = process.cpuUsage();
    (await openDataset(model, { file })).close();
    const { user, system } = process.cpuUsage(before);
    return (user + system) / 1e6;
  };
  process.env.EDGESPLIT_CACHE = folder;
  // The first reading in a process also loads code, which would be taken off every other.
  writeFileSync(join(folder, 'first.txt'), 'Some words.');
  await readingCpuS(join(folder, 'first.txt'));
  for (const [name, write] of Object.entries(FORMS).filter(([form]) => form === (onlyForm ?? form))) {
    const cpuS: number[] = [];
    for (const pairs of sizes) {
      writeFileSync(join(folder, name), write(pairs));
      cpuS.push(await readingCpuS(join(folder, name)));
    }
    const [start, small, large] = cpuS;
    const largeMb = (GROWTH * smallBytes * (name === 'text.txt' ? TEXT_REPEATS : 1)) / 1e6;
    figure(`${name}, text read`, largeMb / (large - start), 'MB a second of CPU');
    target(`${name}, time for ${GROWTH} times the data`, (large - start) / (small - start), 'times', {
      atMost: MOST_RATIO,
    });
  }
} finally {
  rmSync(folder, { recursive: true, force: true });
}
