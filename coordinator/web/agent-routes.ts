// The routes about one agent, and the controls of an emulated fleet.
import { type AgentDetail, gainsBodySchema } from '../../shared/api/bodies.js';
import type { AgentView } from '../../shared/api/fleet-view.js';
import { API } from '../../shared/api/paths.js';
import { InputError } from '../../shared/base/errors.js';
import { parseInput } from '../../shared/base/validation.js';
import type { Explanation } from '../../shared/planning/plan.js';
import type { Role } from '../../shared/planning/quantities.js';
import { type Pin, pinSchema } from '../../shared/planning/scenario.js';
import { NotFoundError, type Route } from '../site/extension.js';
import type { EmulatedFleet, Site } from '../site/site.js';
import { changeSite } from './site-routes.js';

const quoted = (id: string): string => JSON.stringify(id.slice(0, 200));

function operate(method: Route['method'], path: string, handle: (id: string, body: unknown) => unknown): Route {
  return { method, path: API + path, access: 'operate', handle: ({ params, body }) => handle(params.id, body) };
}

function findAgent(site: Site, id: string, role?: Role): AgentView {
  const agent = site.agent(id);
  if (!agent) throw new NotFoundError(`There is no agent ${quoted(id)}. \`edgesplit status\` lists them.`);
  if (role && agent.role !== role) throw new InputError(`${quoted(id)} is a ${agent.role}. Name a ${role}.`);
  return agent;
}

/** The site checks it against the fleet. */
function parsePin(body: unknown): Pin {
  const pin = parseInput(pinSchema, body, 'pin');
  if (Object.keys(pin).length === 0)
    throw new InputError('pin: give server, layers or placement. DELETE removes a pin.');
  return pin;
}

/** An open page asks again and again, and the answer changes only with the plan. */
function explainer(site: Site): (id: string) => Promise<Explanation | undefined> {
  let known = { epoch: -1, answers: new Map<string, Explanation | undefined>() };
  return async (id) => {
    const { epoch } = site.plan();
    if (known.epoch !== epoch) known = { epoch, answers: new Map() };
    const { answers } = known;
    if (!answers.get(id)) answers.set(id, await site.explain(id));
    return answers.get(id);
  };
}

export function agentRoutes(site: Site): Route[] {
  const explain = explainer(site);
  const describe = async (id: string): Promise<AgentDetail> => {
    const agent = findAgent(site, id);
    return { agent, explanation: (agent.role === 'device' && (await explain(id))) || null };
  };
  return [
    { method: 'GET', path: `${API}/agents/:id`, access: 'read', handle: ({ params }) => describe(params.id) },
    {
      method: 'GET',
      path: `${API}/agents/:id/log`,
      access: 'read',
      handle: ({ params }) => ({ lines: site.logOf(findAgent(site, params.id).id) }),
    },
    operate('DELETE', '/agents/:id', (id) => site.forget(findAgent(site, id).id)),
    operate('PUT', '/agents/:id/pin', (id, body) => {
      findAgent(site, id, 'device');
      const pin = parsePin(body);
      return changeSite(site, ({ pins }) => ({ pins: { ...pins, [id]: pin } }));
    }),
    // A pin or a drain from a config file may name an unknown agent, so lifting one needs no agent.
    operate('DELETE', '/agents/:id/pin', (id) => {
      if (!Object.hasOwn(site.settings().pins, id)) findAgent(site, id, 'device');
      return changeSite(site, ({ pins: { [id]: _lifted, ...pins } }) => ({ pins }));
    }),
    operate('PUT', '/agents/:id/drain', (id) => {
      findAgent(site, id, 'server');
      return changeSite(site, ({ drained }) => ({ drained: [...new Set([...drained, id])] }));
    }),
    operate('DELETE', '/agents/:id/drain', (id) => {
      if (!site.settings().drained.includes(id)) findAgent(site, id, 'server');
      return changeSite(site, ({ drained }) => ({ drained: drained.filter((each) => each !== id) }));
    }),
  ];
}

export function emulatorRoutes(emulatedFleet: EmulatedFleet | undefined): Route[] {
  const fleet = (): EmulatedFleet => {
    if (!emulatedFleet) throw new NotFoundError('This coordinator runs no emulated fleet. `edgesplit demo` does.');
    return emulatedFleet;
  };
  return [
    operate('POST', '/emulator/devices', async () => ({ id: await fleet().addDevice() })),
    operate('POST', '/emulator/agents/:id/fail', (id) => fleet().fail(id)),
    operate('POST', '/emulator/agents/:id/start', (id) => fleet().start(id)),
    operate('PUT', '/emulator/agents/:id/gains', (id, body) =>
      fleet().setGains(id, parseInput(gainsBodySchema, body, 'body').gainsDb),
    ),
    operate('DELETE', '/emulator/agents/:id/gains', (id) => fleet().setGains(id, undefined)),
  ];
}
