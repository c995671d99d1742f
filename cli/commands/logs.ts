import type { Command } from 'commander';
import { API, pathWithId } from '../../shared/api/paths.js';
import { pause } from '../../shared/async/time.js';
import { throughOutage } from '../../shared/client/unsaved.js';
import { agentLogSchema, type LogLine } from '../../shared/protocol/log-lines.js';
import { addCoordinatorOptions, type CoordinatorOptions, connectToCoordinator } from '../coordinator-options.js';
import { stopSignal } from '../signals.js';
import { printable } from '../table.js';

const POLL_S = 1;

type Flags = CoordinatorOptions & { follow?: boolean; json?: boolean };

const keyOf = ({ instance, sequence }: LogLine): string => `${instance} ${sequence}`;

function formatLine({ atMs, level, text, count }: LogLine): string {
  const time = new Date(atMs).toISOString().replace(/\.\d+/, '');
  return printable(`${time}  ${level.padEnd(5)}  ${text}${count > 1 ? `  (${count} times)` : ''}`);
}

async function showLog(id: string, flags: Flags): Promise<void> {
  const api = await connectToCoordinator(flags);
  const read = async (): Promise<LogLine[]> =>
    (await api.request('GET', pathWithId(`${API}/agents/:id/log`, id), agentLogSchema)).lines;
  let lines = await read();
  if (flags.json && !flags.follow) return console.log(JSON.stringify({ lines }, null, 2));
  const print = (line: LogLine): void => console.log(flags.json ? JSON.stringify(line) : formatLine(line));
  for (const line of lines) print(line);
  if (lines.length === 0) {
    const sendsLog = (await api.agent(id)).agent.features !== undefined;
    const why = sendsLog ? 'has reported no warning or error' : 'is of the first release, which sends no log';
    console.error(printable(`${id} ${why}.`));
  }
  if (!flags.follow) return;
  const signal = stopSignal();
  for (await pause(POLL_S, signal); !signal.aborted; await pause(POLL_S, signal)) {
    const shown = new Set(lines.map(keyOf));
    lines = await throughOutage(read);
    for (const line of lines) if (!shown.has(keyOf(line))) print(line);
  }
}

export function register(program: Command): void {
  const command = program
    .command('logs')
    .description("show an agent's recent warnings and errors")
    .argument('<agent>', "the agent's id")
    .option('--follow', 'go on printing new ones until Ctrl-C')
    .option('--json', 'print JSON; with --follow, one object a line');
  addCoordinatorOptions(command).action(showLog);
}
