// The routes that read a site and change its settings.
import { z } from 'zod';
import { type Changed, methodBodySchema, type Preview, weightsBodySchema } from '../../shared/api/bodies.js';
import { API } from '../../shared/api/paths.js';
import { parseInput } from '../../shared/base/validation.js';
import type { Plan } from '../../shared/planning/plan.js';
import { idSchema } from '../../shared/planning/quantities.js';
import { type Scenario, weightsSchema } from '../../shared/planning/scenario.js';
import { jobSchema } from '../../shared/protocol/job.js';
import { type SettingsChange, settingsSchema } from '../../shared/protocol/settings.js';
import { standaloneScenario } from '../control/what-if.js';
import { availableMethods } from '../planner/own/registry.js';
import type { Route } from '../site/extension.js';
import type { Site } from '../site/site.js';
import { HttpError, jsonInSlices, jsonLines } from './http-io.js';
import { outlookOf } from './outlook.js';

const objectSchema = z.record(z.string(), z.unknown(), 'must be a JSON object of the settings to change');
const stepsQuerySchema = z.strictObject({
  sinceMs: z.coerce.number('must be milliseconds since 1970').min(0).max(4e12).default(0),
  device: idSchema.optional(),
});

type Change = Parameters<Site['change']>[0];

export async function changeSite(site: Site, change: Change): Promise<Changed> {
  const settings = await site.change(change);
  return { epoch: site.plan().epoch, settings };
}

/** Only the fields that were sent, so that the schema's defaults overwrite nothing. */
function parseChange(site: Site, body: unknown): SettingsChange {
  const sent = parseInput(objectSchema, body, 'settings');
  const whole = parseInput(settingsSchema, { ...site.settings(), ...sent }, 'settings');
  return Object.fromEntries(Object.entries(whole).filter(([key]) => Object.hasOwn(sent, key)));
}

function countMoves(present: Plan, proposed: Plan): number {
  const before = new Map(present.devices.map((device) => [device.id, device]));
  return proposed.devices.filter(({ id, server, layers }) => {
    const was = before.get(id);
    return was?.server !== server || was.layers !== layers;
  }).length;
}

async function preview(site: Site, body: unknown): Promise<Preview> {
  const change = parseChange(site, body);
  // The plan in force was made for older facts. Against it, drift would pass for an effect of the change.
  const [present, proposed] = await Promise.all([site.preview({}), site.preview(change)]);
  if (!proposed) throw new HttpError(409, 'There is nothing to plan yet. Wait until a server and a device are ready.');
  const moves = countMoves(site.plan(), proposed);
  return { present: outlookOf(present ?? site.plan()), proposed: outlookOf(proposed), moves };
}

function liveScenario(site: Site): Scenario {
  const scenario = site.scenario();
  if (scenario && scenario.devices.length + scenario.servers.length > 0) return standaloneScenario(scenario);
  throw new HttpError(
    409,
    `No agent is ready for a job, so there is no scenario. ${site.fleet().waitingFor ?? ''}`.trim(),
  );
}

export function siteRoutes(site: Site): Route[] {
  const read = (path: string, handle: Route['handle']): Route => ({
    method: 'GET',
    path: API + path,
    access: 'read',
    handle,
  });
  const change = (method: Route['method'], path: string, toChange: (body: unknown) => Change): Route => ({
    method,
    path: API + path,
    access: 'operate',
    handle: ({ body }) => changeSite(site, toChange(body)),
  });
  return [
    read('/plan', () => jsonInSlices(site.plan(), 'devices')),
    read('/scenario', () => jsonInSlices(liveScenario(site), 'devices')),
    read('/fleet', () => jsonInSlices(site.fleet(), 'agents')),
    read('/settings', () => site.settings()),
    read('/methods', () => ({ methods: availableMethods() })),
    read('/job', () => ({ job: site.settings().job })),
    read('/events', () => ({ events: site.events() })),
    read('/steps', ({ query }) => jsonLines(site.readSteps(parseInput(stepsQuerySchema, query, 'query')))),
    change('PATCH', '/settings', (body) => parseChange(site, body)),
    change('PUT', '/weights', (body) => ({
      weights: parseInput(weightsSchema, parseInput(weightsBodySchema, body, 'weights'), 'weights'),
    })),
    change('PATCH', '/weights', (body) => {
      const sent = parseInput(weightsBodySchema.partial(), body, 'weights');
      return ({ weights }) => ({ weights: parseInput(weightsSchema, { ...weights, ...sent }, 'weights') });
    }),
    change('PUT', '/method', (body) => parseInput(methodBodySchema, body, 'body')),
    change('PUT', '/job', (body) => ({ job: parseInput(jobSchema, body, 'job') })),
    change('DELETE', '/job', () => ({ job: null })),
    { method: 'POST', path: `${API}/preview`, access: 'operate', handle: ({ body }) => preview(site, body) },
  ];
}
