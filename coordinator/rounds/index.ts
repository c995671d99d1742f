// Averages the layers that a job's devices share, and shows the result to the operator.
import { API } from '../../shared/api/paths.js';
import type { JobRoundsView } from '../../shared/api/rounds.js';
import { concatBytes } from '../../shared/base/bytes.js';
import { parseInput } from '../../shared/base/validation.js';
import { encodeCheckpoint } from '../../shared/protocol/checkpoint.js';
import { roundQuerySchema } from '../../shared/protocol/round.js';
import { answerCalls } from '../site/calls.js';
import { type Extension, NotFoundError, RawAnswer, type Route, type RouteRequest } from '../site/extension.js';
import type { Site } from '../site/site.js';
import { roundCalls } from './calls.js';
import { PresentJob } from './present-job.js';
import { Speakers } from './speakers.js';
import { RoundStore, type StoredRound } from './store.js';

export interface Rounds extends Extension {
  /** Deletes a job's rounds, and says whether it had any. */
  remove(job: string): Promise<boolean>;
}

const jobIn = ({ query }: RouteRequest): string => parseInput(roundQuerySchema, query, 'The query').job;

const noRounds = (job: string): NotFoundError => new NotFoundError(`The job "${job}" has no round.`);

/** In the form of a checkpoint whose optimiser has taken no step, so that whatever reads those reads this. */
function asCheckpoint({ record, adapter }: StoredRound): Promise<Uint8Array> {
  const { job, step, settings, round, fromLayer } = record;
  const moments = new Uint8Array(2 * adapter.layers[0].byteLength);
  return encodeCheckpoint({
    header: { version: 1, job, step, ...record.adapter, settings, shared: { round, fromLayer } },
    state: concatBytes(adapter.layers.flatMap((_, index) => [adapter.bytesOf(index, 1), moments])),
  });
}

function routesOf(site: Site, store: RoundStore, present: PresentJob): Route[] {
  return [
    { method: 'GET', path: `${API}/rounds`, access: 'read', handle: () => ({ jobs: store.list() }) },
    {
      method: 'GET',
      path: `${API}/rounds/record`,
      access: 'read',
      async handle(request): Promise<JobRoundsView> {
        const job = jobIn(request);
        return (await present.roundsOf(job))?.view() ?? { latest: (await present.stored(job))?.record ?? null };
      },
    },
    {
      method: 'GET',
      path: `${API}/rounds/adapter`,
      access: 'operate',
      async handle(request) {
        const stored = await present.stored(jobIn(request));
        if (!stored) throw noRounds(jobIn(request));
        return new RawAnswer('application/octet-stream', await asCheckpoint(stored));
      },
    },
    {
      method: 'DELETE',
      path: `${API}/rounds`,
      access: 'operate',
      async handle(request) {
        const job = jobIn(request);
        if (!(await present.remove(job))) throw noRounds(job);
        site.record({ kind: 'job', text: `The rounds of the job ${job} were deleted` });
        return { jobs: store.list() };
      },
    },
  ];
}

export async function startRounds(site: Site): Promise<Rounds> {
  const store = await RoundStore.open(site);
  const present = new PresentJob(site, store);
  const speakers = new Speakers();
  const followPlan = (): void => speakers.follow(site.plan());
  const followSettings = (): void => present.follow();
  followPlan();
  followSettings();
  site.emitter.on('plan', followPlan).on('settings', followSettings);
  const stopAnswering = answerCalls(site, ['device', 'server'], roundCalls(site, present, speakers));
  return {
    routes: routesOf(site, store, present),
    remove: (job) => present.remove(job),
    async stop() {
      stopAnswering();
      site.emitter.off('plan', followPlan).off('settings', followSettings);
      await present.stop();
    },
  };
}
