// What it costs to refuse input that is over a limit, or wrong throughout. Each case runs in a process of its own.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { packageFile } from '../../shared/node/paths.js';
import { figure, target } from './target.js';

const folder = mkdtempSync(join(tmpdir(), 'edgesplit-refusals-'));
const file = join(folder, 'input');
const main = packageFile('dist/cli/main.js');
const url = (path: string) => JSON.stringify(pathToFileURL(packageFile(`dist/${path}.js`)).href);
const times = (count: number, text: (index: number) => string, between = ',') =>
  Array.from({ length: count }, (_, index) => text(index)).join(between);

const script = (source: string) => [
  '--input-type=module',
  '-e',
  `import { readFileSync } from 'node:fs'; const file = ${JSON.stringify(file)};
   try { ${source} } catch (error) { console.error(error.message); process.exitCode = error.name === 'InputError' ? 2 : 1; }`,
];
const plan = [main, 'plan', file];
const sheet = [main, 'scenario', '--devices', file, '--servers', packageFile('examples/servers.csv')];
const trace = script(`await (await import(${url('shared/csv/traces')})).readTrace(file, { server: 'edge' });`);
const message = (module: string, schema: string) =>
  script(`const { decodeMessage } = await import(${url('shared/transport/encoding')});
    decodeMessage(readFileSync(file), (await import(${url(`shared/protocol/${module}`)})).${schema}, 'The message');`);
const body = script(`const { readJsonBody } = await import(${url('coordinator/web/http-io')});
  const request = Object.assign((await import('node:fs')).createReadStream(file), { headers: {} });
  const { parseInput } = await import(${url('shared/base/validation')});
  parseInput((await import(${url('shared/protocol/settings')})).settingsSchema, await readJsonBody(request), 'settings');`);
const devices = (count: number, device: (index: number) => string) => `{"devices":[${times(count, device)}]}`;

const CASES: [what: string, args: string[], text: () => string | number, refusal: RegExp][] = [
  ['JSON, 300,000 empty devices', plan, () => devices(300_000, () => '{}'), /many more/],
  ['JSON, 1,000,001 empty devices', plan, () => devices(1_000_001, () => '{}'), /limit of 1,000,000/],
  [
    'JSON, 300 devices with 1,000 empty clock points',
    plan,
    () => devices(300, () => `{"clockTable":[${times(1000, () => '{}')}]}`),
    /many more/,
  ],
  ['JSON, 100,000 levels deep', plan, () => '['.repeat(100_000), /nests deeper/],
  ['a file of 257 MiB', plan, () => 257 * 2 ** 20, /larger than the limit/],
  ['YAML, 180,000 empty devices', plan, () => `devices:\n${'- {}\n'.repeat(180_000)}`, /many more/],
  ['YAML, 300,000 empty devices on one line', plan, () => `devices: [${times(300_000, () => '{}')}]`, /many more/],
  ['YAML, 80,000 unknown fields', plan, () => times(80_000, (index) => `k${index}: 1`, '\n'), /unknown field/],
  ['YAML, 100,000 levels deep', plan, () => '- '.repeat(100_000), /nest|deep/],
  [
    'YAML, aliases for a billion values',
    plan,
    () =>
      `a0: &a0 [1]\n${times(9, (level) => `a${level + 1}: &a${level + 1} [${times(10, () => `*a${level}`)}]`, '\n')}`,
    /alias/i,
  ],
  ['YAML of 17 MiB', plan, () => `devices:\n${'- {}\n'.repeat(3_600_000)}`, /YAML is limited/],
  [
    'CSV, a trace of 2,000,001 rows',
    trace,
    () => `time_s,gain_db\n${times(2_000_001, (index) => `${index},-90.5`, '\n')}`,
    /limit of 2,000,000/,
  ],
  [
    'CSV, 1,000,001 devices',
    sheet,
    () => `id,x (m),y (m)\n${times(1_000_001, (index) => `phone-${index},10,20`, '\n')}`,
    /limit of 1,000,000/,
  ],
  [
    'a batch of 300,000 empty steps',
    message('measurement', 'stepBatchSchema'),
    () => `{"steps":[${times(300_000, () => '{}')}]}`,
    /steps/,
  ],
  [
    'a report of 75,000 bad gains',
    message('messages', 'deviceReportSchema'),
    () => `{"facts":{"gainsDb":{${times(75_000, (index) => `"s${index}":1`)}}}}`,
    /many more/,
  ],
  ['a request body of 400,000 bad ids', body, () => `{"drained":[${times(400_000, () => '1')}]}`, /drained/],
  ['a request body of 75,000 bad pins', body, () => `{"pins":{${times(75_000, (index) => `"d${index}":1`)}}}`, /pins/],
];

const reporter = join(folder, 'usage.cjs');
writeFileSync(
  reporter,
  "process.on('exit', () => require('fs').writeSync(3, JSON.stringify(process.resourceUsage())));",
);

function measure(args: string[]) {
  const { status, output } = spawnSync(process.execPath, ['-r', reporter, ...args], {
    encoding: 'utf8',
    stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
    timeout: 20_000,
  });
  const { userCPUTime, systemCPUTime, maxRSS } = JSON.parse(output[3] || '{}');
  return { status, stderr: output[2] ?? '', cpuS: (userCPUTime + systemCPUTime) / 1e6, peakMb: (maxRSS * 1024) / 1e6 };
}

try {
  writeFileSync(file, '{}');
  figure('starting `edgesplit plan` and refusing {}, CPU', measure(plan).cpuS, 's');
  for (const [what, args, make, refusal] of CASES.filter(([name]) => name.includes(process.argv[2] ?? ''))) {
    const text = make();
    writeFileSync(file, typeof text === 'string' ? text : '');
    if (typeof text === 'number') truncateSync(file, text);
    // A child's peak memory starts from its parent's.
    globalThis.gc?.();
    const { status, stderr, cpuS, peakMb } = measure(args);
    if (status !== 2 || !refusal.test(stderr)) {
      console.log(`  MISSED  ${what}: not refused as expected (exit ${status}) ${stderr.slice(0, 300)}`);
      process.exitCode = 1;
      continue;
    }
    target(`${what}, CPU`, cpuS, 's', { atMost: 1 });
    target(`${what}, peak memory`, peakMb, 'MB', { atMost: 300 });
  }
} finally {
  rmSync(folder, { recursive: true, force: true });
}
