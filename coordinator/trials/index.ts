import { extname } from 'node:path';
import { API } from '../../shared/api/paths.js';
import { trialDefinitionSchema, trialIdSchema, trialStatusSchema } from '../../shared/api/trial.js';
import { parseInput } from '../../shared/base/validation.js';
import { RawAnswer, type Route, type RouteRequest, type StartExtension } from '../site/extension.js';
import { CONTENT_TYPES, openTrialFile, trialFiles } from './files.js';
import { TrialScheduler } from './scheduler.js';
import { TrialStore } from './store.js';

/** A client asks for a trial's files one after another, and each would otherwise read all of its runs again. */
const FILES_KEPT_S = 10;

const idOf = ({ params }: RouteRequest): string => parseInput(trialIdSchema, params.id, 'trial id');

export const startTrials: StartExtension = async (site, emulatedFleet) => {
  const store = await TrialStore.open(site.broker, site.replicas);
  const scheduler = new TrialScheduler(site, emulatedFleet, store);
  void scheduler.carryOn();

  let kept: { key: string; files: ReturnType<typeof trialFiles> } | undefined;
  const forget = setTimeout(() => {
    kept = undefined;
  }, FILES_KEPT_S * 1000).unref();
  const filesOf = async (id: string): Promise<ReturnType<typeof trialFiles>> => {
    const progress = await scheduler.progress(id);
    const key = JSON.stringify(progress);
    const files = kept?.key === key ? kept.files : trialFiles(store, await store.trial(progress));
    kept = { key, files };
    forget.refresh();
    return files;
  };

  const routes: Route[] = [
    {
      method: 'GET',
      path: `${API}/trials`,
      access: 'read',
      handle: async () => ({ trials: (await scheduler.list()).map((trial) => trialStatusSchema.parse(trial)) }),
    },
    {
      method: 'GET',
      path: `${API}/trials/:id`,
      access: 'read',
      handle: async (request) => trialStatusSchema.parse(await scheduler.progress(idOf(request))),
    },
    {
      method: 'PUT',
      path: `${API}/trials/:id`,
      access: 'operate',
      handle: async (request) =>
        trialStatusSchema.parse(
          await scheduler.start(idOf(request), parseInput(trialDefinitionSchema, request.body, 'trial')),
        ),
    },
    {
      method: 'POST',
      path: `${API}/trials/:id/stop`,
      access: 'operate',
      handle: async (request) => trialStatusSchema.parse(await scheduler.stop(idOf(request))),
    },
    {
      method: 'GET',
      path: `${API}/trials/:id/files/:name`,
      access: 'read',
      handle: async (request) => {
        const { name } = request.params;
        return new RawAnswer(CONTENT_TYPES[extname(name)], openTrialFile(await filesOf(idOf(request)), name));
      },
    },
  ];
  return { routes, stop: () => scheduler.close() };
};
