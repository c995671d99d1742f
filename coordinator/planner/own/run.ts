// Runs a user's own method in a process of its own, so that nothing it does can stall or end the caller.
import { type ChildProcess, fork } from 'node:child_process';
import { unlessAborted, withSignal } from '../../../shared/async/time.js';
import { packageFile } from '../../../shared/node/paths.js';
import type { ProposeOptions } from '../../../shared/planning/proposal.js';
import type { Scenario } from '../../../shared/planning/scenario.js';
import type { HostReply, HostRequest } from './host.js';
import { MethodError } from './method-error.js';
import type { MethodFile } from './registry.js';

export const DEFAULT_TIMEOUT_S = 20;
const STANDARD_ERROR = 2;

export interface RunLimits {
  timeoutS: number;
  /** How to give the method more time, as a sentence. */
  cure: string;
  signal?: AbortSignal;
}

/** With whatever the method started, such as the MATLAB behind a shell script. */
function endWithChildren(host: ChildProcess): void {
  try {
    if (host.pid) process.kill(-host.pid, 'SIGKILL');
  } catch {
    host.kill('SIGKILL');
  }
}

/** The method's answer, unchecked. Throws a `MethodError` if it fails or runs out of time. */
export async function runMethod(
  file: MethodFile,
  scenario: Scenario,
  options: ProposeOptions,
  { timeoutS, cure, signal }: RunLimits,
): Promise<unknown> {
  const failure = (cause: string): MethodError => new MethodError(`The method ${file.name} ${cause}`);
  const host = fork(packageFile('dist/coordinator/planner/own/host.js'), {
    execArgv: [],
    detached: process.platform !== 'win32',
    // What a method prints must not get into a plan that is printed as JSON.
    stdio: ['ignore', STANDARD_ERROR, STANDARD_ERROR, 'ipc'],
  });
  const replied = new Promise<HostReply>((resolve, reject) => {
    host.on('message', resolve);
    host.on('error', (error) => reject(failure(`could not be started: ${error.message}`)));
    host.on('close', (code, ending) => reject(failure(`ended with ${ending ?? `code ${code}`} before it answered.`)));
    host.send({ file, scenario, options } satisfies HostRequest);
  });
  const timeout = { seconds: timeoutS, error: () => failure(`gave no plan in ${timeoutS} s, and was ended. ${cure}`) };
  try {
    const reply = await withSignal([signal], (either) => unlessAborted(replied, either), timeout);
    if ('failure' in reply) throw failure(reply.failure);
    return reply.answer;
  } finally {
    endWithChildren(host);
  }
}
