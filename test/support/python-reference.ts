import { spawn, spawnSync } from 'node:child_process';
import { createInterface } from 'node:readline';
import { findPython } from '../../agent/training/engines/pytorch/python.js';
import { packageFile } from '../../shared/node/paths.js';

const python = findPython() ?? '';
const FIND_PEFT = 'import importlib.util, sys; sys.exit(not importlib.util.find_spec("peft"))';
export const hasPeft = python !== '' && spawnSync(python, ['-c', FIND_PEFT]).status === 0;

/** Calls the functions of a script in this folder, one at a time. Python starts at the first call. */
export function pythonReference(script: string) {
  let stderr = '';
  const start = () => {
    const child = spawn(python, [packageFile(`test/support/${script}`)], {
      env: { ...process.env, HF_HUB_OFFLINE: '1' },
    });
    child.stderr.on('data', (text) => {
      stderr += text;
    });
    return { child, lines: createInterface(child.stdout)[Symbol.asyncIterator]() };
  };
  let running: ReturnType<typeof start> | undefined;
  const ask = async (name: string, args: object) => {
    running ??= start();
    running.child.stdin.write(`${JSON.stringify([name, args])}\n`);
    const { value, done } = await running.lines.next();
    if (done) throw new Error(stderr.slice(-3000));
    return JSON.parse(value);
  };
  return { ask, stop: () => void running?.child.kill() };
}
