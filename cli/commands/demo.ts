import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Command, Option } from 'commander';
import { parseHost } from '../../deploy/hosting/machine/addresses.js';
import { type LocalFleet, startLocalFleet } from '../../lab/emulated-fleet/local-fleet.js';
import { usualPortOrAny } from '../../lab/emulated-fleet/ports.js';
import { DEFAULT_HTTP_PORT, dashboardLink } from '../../shared/api/bodies.js';
import { nowS, pause } from '../../shared/async/time.js';
import { InputError } from '../../shared/base/errors.js';
import { createLogger } from '../../shared/base/log.js';
import { ApiClient } from '../../shared/client/api-client.js';
import { readDocument } from '../../shared/node/files.js';
import { scenarioSchema } from '../../shared/planning/scenario.js';
import type { Job } from '../../shared/protocol/job.js';
import { integerIn, numberIn, setting } from '../arguments.js';
import { formatFleet } from '../fleet-table.js';
import { formatInvitation } from '../invitation-text.js';
import { chooseMethod, type MethodFlags, methodOptions } from '../method-options.js';
import { formatPlan } from '../plan-table.js';
import { stopSignal } from '../signals.js';
import { printable } from '../table.js';

const USUAL_PORTS = { http: DEFAULT_HTTP_PORT, nats: 4222 };
const POLL_S = 0.25;
const TABLE_EVERY_S = 5;
/** The first plan is printed once every agent is ready, or after this long. */
const SETTLING_S = 20;
const EVERY_ADDRESS = '0.0.0.0';
const INVITED_DEVICES = 10;

interface DemoFlags extends MethodFlags {
  scenario?: string;
  workload?: Job['workload'];
  port?: number;
  natsPort?: number;
  data?: string;
  duration?: number;
  seed?: number;
  invite?: boolean;
  host?: string;
}

function introduce(local: LocalFleet): string {
  const times = (factor: number): string => Number(factor.toPrecision(2)).toLocaleString('en');
  const { slowdown } = local;
  const joining = local.ca ? 'agents need an invitation' : `join it with: edgesplit agent --nats ${local.natsUrl}`;
  return [
    `Dashboard  ${dashboardLink(local)}`,
    `Broker     ${local.natsUrl}   (${joining})`,
    '',
    'The hardware and the radio are emulated, and so is every delay and energy below.',
    slowdown
      ? `The training is real, on a small built-in model. To suit it, the emulated processors are scaled down ${times(slowdown.compute)} times and the links ${times(slowdown.link)} times.`
      : 'The workload is synthetic: real bytes cross the broker, and the compute is paced.',
    'Ctrl-C stops everything.',
  ].join('\n');
}

/** Prints nothing more until a real device is there, so that the code stays on the screen. */
async function invite(local: LocalFleet, endsAtS: number, signal: AbortSignal): Promise<void> {
  const invitation = await new ApiClient(local).invite({ uses: INVITED_DEVICES });
  console.log(`\n${formatInvitation(invitation)}`);
  const hasRealDevice = (): boolean => local.site.fleet().agents.some(({ emulated, online }) => online && !emulated);
  while (!signal.aborted && nowS() < endsAtS && !hasRealDevice()) await pause(POLL_S, signal);
}

async function narrate(local: LocalFleet, endsAtS: number, signal: AbortSignal): Promise<void> {
  const { site } = local;
  const isOver = (): boolean => signal.aborted || nowS() >= endsAtS;
  const isSettled = (): boolean => {
    const { agents } = site.fleet();
    const ready = agents.filter(({ online, job }) => online && job?.state === 'ready').length;
    const { servers, devices, unserved } = site.plan();
    return (
      ready > 0 &&
      ready === agents.filter(({ online }) => online).length &&
      servers.length + devices.length + unserved.length >= ready
    );
  };
  const settlesByS = nowS() + SETTLING_S;
  do await pause(POLL_S, signal);
  while (!isOver() && !isSettled() && nowS() < settlesByS);
  if (site.plan().devices.length > 0) console.log(`\n${formatPlan(site.plan())}`);

  site.emitter.on('event', ({ kind, text }) => {
    if (kind !== 'replanned' && !isOver()) console.log(printable(text));
  });
  for (let waitS = TABLE_EVERY_S / 2; !isOver(); waitS = TABLE_EVERY_S) {
    await pause(Math.min(waitS, endsAtS - nowS()), signal);
    if (!signal.aborted) console.log(`\n${formatFleet(site.fleet())}\nDashboard  ${dashboardLink(local)}`);
  }
}

async function runDemo(flags: DemoFlags): Promise<void> {
  if (flags.host !== undefined && !flags.invite)
    throw new InputError('--host goes with --invite. Without that, the demo stays on loopback.');
  const secureHost = flags.invite ? parseHost(flags.host ?? EVERY_ADDRESS) : undefined;
  const method = chooseMethod(flags);
  const signal = stopSignal();
  const scenario = flags.scenario === undefined ? undefined : await readDocument(flags.scenario, scenarioSchema);
  const dataFolder = flags.data ?? mkdtempSync(join(tmpdir(), 'edgesplit-demo-'));
  try {
    const local = await startLocalFleet({
      scenario,
      // A scenario describes a model of its own, which only the synthetic workload can stand in for.
      workload: flags.workload ?? (scenario ? 'synthetic' : 'lora'),
      port: flags.port ?? (await usualPortOrAny(USUAL_PORTS.http, secureHost)),
      natsPort: flags.natsPort ?? (await usualPortOrAny(USUAL_PORTS.nats, secureHost)),
      secureHost,
      dataFolder,
      seed: flags.seed,
      log: createLogger('demo', 'warn'),
      signal,
    }).catch((error) => {
      if (!signal.aborted) throw error;
    });
    if (!local) return;
    try {
      if (method) await local.site.change({ method });
      console.log(introduce(local));
      const endsAtS = nowS() + (flags.duration ?? Infinity);
      if (flags.invite) await invite(local, endsAtS, signal);
      if (!flags.invite || (!signal.aborted && nowS() < endsAtS)) await narrate(local, endsAtS, signal);
    } finally {
      await local.stop();
    }
  } finally {
    if (flags.data === undefined) rmSync(dataFolder, { recursive: true, force: true });
  }
}

export function register(program: Command): void {
  const port = integerIn(0, 65_535);
  const command = program
    .command('demo')
    .description('run a broker, a coordinator and an emulated fleet on this machine')
    .addOption(setting('--scenario <file>', 'emulate this fleet instead of the built-in one'))
    .addOption(
      setting('--workload <name>', 'default: lora, or synthetic with --scenario').choices(['lora', 'synthetic']),
    )
    .addOption(
      setting('--port <port>', `for the dashboard (default: ${USUAL_PORTS.http}, or any if that is busy)`).argParser(
        port,
      ),
    )
    .addOption(
      setting('--nats-port <port>', `for the broker (default: ${USUAL_PORTS.nats}, or any if that is busy)`).argParser(
        port,
      ),
    )
    .addOption(setting('--data <dir>', 'keep the state here, to carry on later (default: nothing is kept)'))
    // Not read from the environment: nothing but these flags opens the demo to the network.
    .option('--invite', 'open it to the local network, securely, and print a code for a phone to scan')
    .option('--host <address>', 'with --invite, where to listen (default: every address)')
    .addOption(new Option('--duration <seconds>', 'stop after this long').argParser(numberIn(0, 1e9)))
    .addOption(new Option('--seed <number>', 'for the hidden truth, fading and noise').argParser(integerIn(0, 2 ** 32)))
    .action(runDemo);
  for (const option of methodOptions()) command.addOption(option);
}
