// Checks a trial against the fleet before anything changes, and fixes what all of its runs share.

import { availableParallelism, cpus } from 'node:os';
import { basename } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { AgentView } from '../../shared/api/fleet-view.js';
import { startsFresh, type TrialDefinition } from '../../shared/api/trial.js';
import { InputError, messageOf } from '../../shared/base/errors.js';
import { closestName } from '../../shared/base/validation.js';
import { RELEASE } from '../../shared/node/release.js';
import type { Role } from '../../shared/planning/quantities.js';
import { upgradeReason } from '../../shared/protocol/features.js';
import type { Settings } from '../../shared/protocol/settings.js';
import { methodFileOf, sha256Of, unavailability } from '../planner/own/registry.js';
import type { EmulatedFleet, Site } from '../site/site.js';
import { allowedPlacementsOf, armJob, armSettings, cutRangeOf } from './arms.js';
import type { Participant, Setup } from './records.js';

/** What the arms' results depend on, among the settings that a trial does not set itself. */
const CONDITIONS = ['job', 'costModel', 'lipschitz', 'stability', 'noiseDbmPerHz', 'drained'] as const;

/** Throws if runs made now could not be set beside the trial's earlier ones. */
export function checkConditions(setup: Setup, settings: Settings): void {
  const changed = CONDITIONS.find((key) => !isDeepStrictEqual(settings[key], setup.settings[key]));
  if (changed)
    throw new InputError(
      `The setting "${changed}" has changed since the trial began, when it was ${JSON.stringify(setup.settings[changed])}. Set it back, or start a new trial.`,
    );
}

/** The hash of each user's method, as this coordinator has it now. */
function ownMethodsOf({ arms }: TrialDefinition): Record<string, string> {
  return Object.fromEntries(
    arms.flatMap(({ name, method }) => {
      const unavailable = unavailability(method);
      if (unavailable) throw new InputError(`Arm "${name}": ${unavailable}`);
      const file = methodFileOf(method);
      return file ? [[method, sha256Of(file)]] : [];
    }),
  );
}

/** A method's file is read anew for each plan, so an edit would put two algorithms into one arm. */
export function checkMethodsUnchanged({ definition, ownMethods = {} }: Setup): void {
  const [changed] = Object.entries(ownMethodsOf(definition)).find(([name, hash]) => hash !== ownMethods[name]) ?? [];
  if (changed)
    throw new InputError(
      `The method ${changed} has been edited since the trial began. Undo that, or start a new trial.`,
    );
}

/** Tries each user's method once, so that a faulty one is found before the first run. */
async function checkMethods(setup: Setup, site: Site): Promise<void> {
  const { arms, inputs } = setup.definition;
  for (const arm of arms) {
    const file = methodFileOf(arm.method);
    if (!file) continue;
    const sent = inputs.find((input) => input.file === basename(file.path));
    if (sent && sent.sha256 !== setup.ownMethods?.[arm.method])
      throw new InputError(`Arm "${arm.name}": the coordinator's ${sent.file} differs from yours. Copy yours there.`);
    await site.preview(armSettings(arm, 1, setup)).catch((error) => {
      throw new InputError(`Arm "${arm.name}": ${messageOf(error)}`);
    });
  }
}

function checkJobs(setup: Setup, agents: AgentView[]): void {
  const { definition, settings } = setup;
  const { fresh, untilLoss, steps } = definition;
  if (settings.job?.workload !== 'lora' && (fresh || untilLoss !== undefined || steps !== undefined))
    throw new InputError(
      'fresh, untilLoss and steps need a job that really trains. Start one with `edgesplit train start`, or give an emulated trial workload: lora.',
    );
  for (const arm of definition.arms) {
    const job = armJob(arm, 1, setup, 'trial');
    if (untilLoss !== undefined && job.workload === 'lora' && job.evaluateEverySteps === null)
      throw new InputError(
        `Arm "${arm.name}": untilLoss needs evaluations. Set evaluateEverySteps in the trial's job.`,
      );
    for (const agent of agents) {
      const upgrade = upgradeReason(agent, { job });
      if (upgrade) throw new InputError(`Arm "${arm.name}": "${agent.id}" would be left out, because ${upgrade}.`);
    }
  }
}

function checkNames(setup: Setup): void {
  const { definition, members, model } = setup;
  const need = (where: string, id: string | undefined, role?: Role): Participant | undefined => {
    const candidates = members.filter((participant) => participant.role === (role ?? participant.role));
    const participant = candidates.find((each) => each.id === id);
    if (id === undefined || participant) return participant;
    const meant = closestName(
      id,
      candidates.map((each) => each.id),
    );
    const cure = meant ? `Did you mean "${meant}"?` : 'Check the id, or start that agent first.';
    throw new InputError(`${where}: no ${role ?? 'agent'} "${id}" is online. ${cure}`);
  };
  for (const { name, layers, placement, pins } of definition.arms) {
    if (placement && !members.some((each) => each.role === 'device' && allowedPlacementsOf(each).includes(placement)))
      throw new InputError(`Arm "${name}": no device allows ${placement}. Add it to their placements.`);
    if (typeof layers === 'number' && layers >= model.layers)
      throw new InputError(`Arm "${name}": layers leaves the server no layer. Use at most ${model.layers - 1}.`);
    for (const [id, pin] of Object.entries(pins)) {
      need(`Arm "${name}", pins`, pin.server, 'server');
      const device = need(`Arm "${name}", pins`, id, 'device');
      const needed = pin.placement ?? (pin.layers === undefined ? undefined : 'split');
      if (device && needed && !allowedPlacementsOf(device).includes(needed))
        throw new InputError(`Arm "${name}", pins: "${id}" does not allow ${needed}. Add it to its placements.`);
      const [least, most] = device ? cutRangeOf(device, setup) : [];
      if (least && most && pin.layers !== undefined && (pin.layers < least || pin.layers > most))
        throw new InputError(`Arm "${name}", pins: "${id}" cannot keep ${pin.layers} layers. Use ${least} to ${most}.`);
    }
  }
  definition.events.forEach(({ fail, drain, join, fade }, index) => {
    need(`events[${index}]`, fail);
    need(`events[${index}]`, join);
    need(`events[${index}]`, drain ?? fade?.server, 'server');
    need(`events[${index}]`, fade?.device, 'device');
  });
  for (const { device, server, source } of definition.traces) {
    need(`The trace from ${source}`, device, 'device');
    need(`The trace from ${source}`, server, 'server');
  }
}

/** Returns whether failures must be played as drains. Throws for what cannot be played at all. */
async function checkScript({ definition, members }: Setup, fleet: EmulatedFleet | undefined): Promise<boolean> {
  // Starting an agent that runs already does nothing, and fails for one that is not emulated here.
  const isOurs = async (id: string): Promise<boolean> =>
    (await fleet?.start(id).then(
      () => true,
      () => false,
    )) ?? false;
  const refusal = (what: string, cure: string): InputError =>
    new InputError(`${what} only in a fleet that the coordinator emulates. ${cure}`);
  const otherwise = 'Remove it, or give the trial a scenario to emulate.';
  let usesDrains = false;
  for (const [index, { fail, join, fade }] of definition.events.entries()) {
    const id = fail ?? join ?? fade?.device;
    if (id === undefined || (await isOurs(id))) continue;
    if (members.some((participant) => participant.id === fail && participant.role === 'server')) usesDrains = true;
    else throw refusal(`events[${index}]: "${id}" can be made to ${fade ? 'fade' : fail ? 'fail' : 'join'}`, otherwise);
  }
  for (const { device } of definition.traces)
    if (!(await isOurs(device))) throw refusal(`traces: a trial can set the gains of "${device}"`, otherwise);
  const failingDevice = members.find(
    ({ id, role }) => role === 'device' && definition.events.some(({ fail }) => fail === id),
  );
  if (usesDrains && failingDevice)
    throw new InputError(`A trial cannot fail both a real server and the device "${failingDevice.id}". Remove one.`);
  return usesDrains;
}

function participantOf({
  id,
  role,
  hardware,
  emulated,
  release,
  facts,
  sources,
  applied,
  job,
}: AgentView): Participant {
  const { engine, backend, fingerprint } = job ?? {};
  return { id, role, hardware, emulated, release, facts, sources, applied, engine, backend, fingerprint };
}

function softwareOf(site: Site): Record<string, string> {
  return {
    edgesplit: RELEASE,
    node: process.versions.node,
    'nats-server': site.broker.connection.info?.version ?? 'unknown',
    host: `${process.platform} ${process.arch}, ${availableParallelism()} × ${cpus()[0]?.model.trim() ?? 'unknown CPU'}`,
  };
}

export async function prepareSetup(
  definition: TrialDefinition,
  site: Site,
  fleet: EmulatedFleet | undefined,
): Promise<Setup> {
  const view = site.fleet();
  const plan = site.plan();
  const settings = site.settings();
  if (!settings.job || !plan.model || plan.devices.length === 0)
    throw new InputError(`A trial needs a fleet that is training. ${view.waitingFor ?? 'Start its agents and a job.'}`);
  const agents = view.agents.filter(({ online }) => online);
  const setup: Setup = {
    version: 1,
    definition,
    site: view.site,
    software: softwareOf(site),
    settings,
    weights: definition.weights ?? settings.weights,
    scales: definition.scales ?? settings.scales ?? plan.scales,
    model: plan.model,
    members: agents
      .map(participantOf)
      .sort((a, b) => b.role.localeCompare(a.role) || a.id.localeCompare(b.id, 'en', { numeric: true })),
    drainsInPlaceOfFailures: false,
    ownMethods: ownMethodsOf(definition),
  };
  checkNames(setup);
  if (startsFresh(definition)) checkJobs(setup, agents);
  await checkMethods(setup, site);
  return { ...setup, drainsInPlaceOfFailures: await checkScript(setup, fleet) };
}
