// The process in which one call of a user's own method runs. It leads a process group, which ends with it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { pathToFileURL } from 'node:url';
import { Worker } from 'node:worker_threads';
import { messageOf } from '../../../shared/base/errors.js';
import { LIMITS } from '../../../shared/base/limits.js';
import type { ProposeOptions } from '../../../shared/planning/proposal.js';
import type { Scenario } from '../../../shared/planning/scenario.js';
import type { MethodFile } from './registry.js';

export interface HostRequest {
  file: MethodFile;
  scenario: Scenario;
  options: ProposeOptions;
}

/** `failure` goes on from "The method NAME". */
export type HostReply = { answer?: unknown } | { failure: string };

const QUOTED_CHARACTERS = 300;

/** On a thread of its own, since a method that loops for ever holds the main one. */
const END_WITH_PARENT = `
  setInterval(() => process.ppid === ${process.ppid} || process.kill(-process.pid, 'SIGKILL'), 500);
`;

const lastLineOf = (text: string): string => text.trim().split('\n').at(-1)?.trim() ?? '';

async function callModule({ file, scenario, options }: HostRequest): Promise<HostReply> {
  const url = pathToFileURL(file.path).href;
  try {
    const { default: propose }: { default?: unknown } = await import(url);
    if (typeof propose !== 'function')
      return { failure: 'has no default export. Write: export default function (scenario) { … }' };
    return { answer: await propose(scenario, options) };
  } catch (error) {
    const line = error instanceof Error ? error.stack?.split(`${url}:`)[1]?.match(/^\d+/)?.[0] : undefined;
    return { failure: `threw${line ? ` at line ${line}` : ''}: ${messageOf(error).slice(0, QUOTED_CHARACTERS)}` };
  }
}

/** The whole output, or else its last line: MATLAB and many solvers print a banner first. */
function parseOutput(output: string): HostReply {
  for (const text of [output.trim(), lastLineOf(output)])
    try {
      return { answer: JSON.parse(text) };
    } catch {}
  const found = output.trim() ? `it ends with: ${lastLineOf(output).slice(-QUOTED_CHARACTERS)}` : 'it is empty';
  return { failure: `must write its plan to standard output as JSON, with no NaN or Infinity, but ${found}` };
}

async function callProgram([program, ...args]: string[], { scenario, options }: HostRequest): Promise<HostReply> {
  const { seed, budgetMs } = options;
  const env = { ...process.env, EDGESPLIT_METHOD_SEED: `${seed}`, EDGESPLIT_METHOD_BUDGET_MS: budgetMs?.toString() };
  const child = spawn(program, args, { env });
  let output = '';
  let complaint = '';
  // A program that fails may never read its input.
  child.stdin.on('error', () => undefined).end(`${JSON.stringify(scenario)}\n`);
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    process.stderr.write(text);
    complaint = (complaint + text).slice(-QUOTED_CHARACTERS);
  });
  const overflowed = new Promise<HostReply>((resolve) =>
    child.stdout.setEncoding('utf8').on('data', (text: string) => {
      if (output.length <= LIMITS.fileBytes) output += text;
      else resolve({ failure: `wrote more than the limit of ${LIMITS.fileBytes / 2 ** 20} MiB.` });
    }),
  );
  const ended = once(child, 'close').then(
    ([code, signal]) =>
      code === 0
        ? parseOutput(output)
        : { failure: `ended with ${signal ?? `code ${code}`}${complaint.trim() ? `: ${lastLineOf(complaint)}` : '.'}` },
    (error) => ({ failure: `could not be started (${messageOf(error)}). Check its #! line, and what that names.` }),
  );
  return Promise.race([ended, overflowed]);
}

async function answer(request: HostRequest): Promise<void> {
  const reply = await (request.file.command ? callProgram(request.file.command, request) : callModule(request));
  try {
    process.send?.(reply);
  } catch (error) {
    process.send?.({ failure: `returned something that is not plain data: ${messageOf(error)}` });
  }
}

// The method needs no access to the site.
delete process.env.EDGESPLIT_TOKEN;
if (process.platform !== 'win32') new Worker(END_WITH_PARENT, { eval: true }).unref();
process.on('message', answer);
