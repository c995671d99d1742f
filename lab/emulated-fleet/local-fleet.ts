// A broker, a coordinator and an emulated fleet on this machine: the demo, and the stage for emulated trials.
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { defaultScales } from '../../coordinator/planner/method/scales.js';
import type { EmulatedFleet, Site } from '../../coordinator/site/site.js';
import { hostSite } from '../../deploy/hosting/host-site.js';
import { readRegister } from '../../deploy/hosting/machine/register.js';
import { InputError } from '../../shared/base/errors.js';
import { createLogger, type Logger } from '../../shared/base/log.js';
import { readDocument, writeFileAtomic } from '../../shared/node/files.js';
import { packageFile } from '../../shared/node/paths.js';
import { type ModelShape, type Scenario, scenarioSchema } from '../../shared/planning/scenario.js';
import { DEMO_JOB, type Job, type LoraJob, SHARED_DEMO_JOB } from '../../shared/protocol/job.js';
import type { SettingsChange } from '../../shared/protocol/settings.js';
import { InProcessFleet, MOST_EMULATED_AGENTS } from './in-process-fleet.js';
import { type Scaled, scaleToModel } from './scaling.js';

export interface LocalFleetOptions {
  /** Default: examples/demo.yaml. */
  scenario?: Scenario;
  workload: Job['workload'];
  /** With `lora`. Default: the demo's, which shares the layers past each cut. */
  job?: LoraJob;
  /** 0 is any free port. */
  port: number;
  /** Default: any free port. */
  natsPort?: number;
  /** With it, the site is secure and listens there, so that real devices can join. Default: open, on loopback. */
  secureHost?: string;
  dataFolder: string;
  /** Replaces the seed of every emulated agent. */
  seed?: number;
  /** Agents that wait for `fleet.start(id)`. */
  heldBack?: string[];
  reportIntervalS?: number;
  token?: string;
  log?: Logger;
  /** Cancels the download or build of a broker. */
  signal?: AbortSignal;
}

export interface LocalFleet {
  url: string;
  /** PEM of a secure site's authority. */
  ca: string | undefined;
  token: string;
  natsUrl: string;
  site: Site;
  fleet: EmulatedFleet;
  /** With `lora`: how much the emulated hardware was slowed to suit the small model. */
  slowdown: Scaled['slowdown'] | undefined;
  stop(): Promise<void>;
}

/** The demo model's shape: with its real work, and as the first release counted it. */
async function readDemoShapes(): Promise<Record<'real' | 'first', ModelShape>> {
  const { readModelFacts } = await import('../../agent/training/models/model.js');
  const { shapeOf, workShapeOf } = await import('../../agent/training/lora/work.js');
  const facts = await readModelFacts(DEMO_JOB.model);
  return { real: workShapeOf(DEMO_JOB, facts), first: shapeOf(DEMO_JOB, facts) };
}

function noteOf(settings: SettingsChange): string {
  return JSON.stringify({ version: 1, settings: createHash('sha256').update(JSON.stringify(settings)).digest('hex') });
}

function settingsOf(scenario: Scenario, workload: Job['workload'], job: LoraJob): SettingsChange {
  const { costModel, weights, lipschitz, noiseDbmPerHz, switchingCost, model, servers, devices } = scenario;
  return {
    costModel,
    weights,
    lipschitz,
    stability: scenario.stability,
    noiseDbmPerHz,
    switchingCost,
    scales: scenario.scales ?? defaultScales(scenario),
    pins: Object.fromEntries(devices.flatMap(({ id, pin }) => (pin ? [[id, pin]] : []))),
    drained: servers.filter(({ drained }) => drained).map(({ id }) => id),
    job: workload === 'lora' ? job : { workload, id: 'synthetic', model },
  };
}

export async function startLocalFleet(options: LocalFleetOptions): Promise<LocalFleet> {
  const {
    workload,
    port,
    natsPort = 0,
    dataFolder,
    seed,
    heldBack = [],
    reportIntervalS,
    token,
    log = createLogger('demo'),
  } = options;
  const given = options.scenario ?? (await readDocument(packageFile('examples/demo.yaml'), scenarioSchema));
  const shapes = workload === 'lora' && (await readDemoShapes());
  const { scenario, slowdown } = shapes ? scaleToModel(given, shapes.real) : { scenario: given, slowdown: undefined };
  const fleet = new InProcessFleet(scenario, {
    dataFolder,
    mostAgents: MOST_EMULATED_AGENTS[workload],
    seed,
    reportIntervalS,
    log,
  });

  // On the same data folder with the same scenario, what the operator has changed since is kept.
  const settings = settingsOf(scenario, workload, options.job ?? SHARED_DEMO_JOB);
  const notePath = join(dataFolder, 'local-fleet.json');
  const note = noteOf(settings);
  // So it is for a folder of the first release, whose built-in scenario had no cost model or curve, and another weight.
  const asFirstGiven: Scenario = options.scenario ?? {
    ...given,
    costModel: 'field',
    stability: undefined,
    weights: { ...given.weights, stability: 0.3 },
  };
  const firstNote = noteOf(
    settingsOf(shapes ? scaleToModel(asFirstGiven, shapes.first).scenario : asFirstGiven, workload, DEMO_JOB),
  );
  const isResumed = existsSync(notePath) && [note, firstNote].includes(readFileSync(notePath, 'utf8'));
  // Devices that joined an earlier run of the emulated fleet are no sign of a real site.
  if (!existsSync(notePath) && readRegister(dataFolder)?.identities.length)
    throw new InputError(
      `${dataFolder} belongs to a site with enrolled agents. Give the emulated fleet a --data folder of its own.`,
    );
  const hosted = await hostSite({
    dataFolder,
    host: options.secureHost,
    secure: options.secureHost !== undefined,
    port,
    natsPort,
    token,
    settings: isResumed ? {} : settings,
    emulatedFleet: fleet,
    signal: options.signal,
    log,
  });
  const stop = (): Promise<void> => fleet.close().finally(() => hosted.stop());
  try {
    const site = await hosted.coordinator.leading();
    writeFileAtomic(notePath, note);
    await fleet.open(hosted.access, heldBack);
    for (const { id, online, emulated } of site.fleet().agents)
      if (emulated && !online && !fleet.has(id)) await site.forget(id);
    const { url, access } = hosted;
    return { url, ca: access.ca, token: hosted.token, natsUrl: access.url, site, fleet, slowdown, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
