// Keeps checkpoints for devices, which never touch JetStream, and hands them to the operator.
import { z } from 'zod';
import { InputError, messageOf } from '../../shared/base/errors.js';
import { parseInput } from '../../shared/base/validation.js';
import { idSchema } from '../../shared/planning/quantities.js';
import {
  CHECKPOINT_CALLS,
  type CheckpointList,
  checkpointHeaderSchema,
  checkpointQuerySchema,
} from '../../shared/protocol/checkpoint.js';
import { answerCalls, type CallHandlers } from '../site/calls.js';
import { type Extension, NotFoundError, RawAnswer, type Route } from '../site/extension.js';
import type { Site } from '../site/site.js';
import { CheckpointStore } from './store.js';

/** The device is always `from`, which the broker vouches for. No call can name another. */
function handlersOf(store: CheckpointStore): CallHandlers {
  const jobIn = (header: unknown): string => parseInput(checkpointQuerySchema, header, 'The call').job;
  return {
    async [CHECKPOINT_CALLS.find]({ from, header }) {
      const job = jobIn(header);
      // "None" would make the device start afresh.
      store.requireSound(job, from);
      return { header: { header: store.find(job, from) ?? null } };
    },
    [CHECKPOINT_CALLS.load]: async ({ from, header }) => ({ body: await store.load(jobIn(header), from) }),
    [CHECKPOINT_CALLS.offer]: async ({ from, header }) => ({
      header: { isWanted: store.wants(from, parseInput(checkpointHeaderSchema, header, 'The offer')) },
    }),
    [CHECKPOINT_CALLS.save]: ({ from, body }) => store.save(from, body).then(() => ({})),
  };
}

// Ids go in the query, since a path would lose one such as `..`.
const oneCheckpointSchema = z.object({ job: idSchema, device: idSchema });

/** Deletes a job's rounds, and says whether it had any. */
type RemoveRounds = (job: string) => Promise<boolean>;

/** A job's checkpoints and rounds, or one device's checkpoint. A damaged one can go while its job runs, since nothing can use it. */
async function remove(
  site: Site,
  store: CheckpointStore,
  { job, device: only }: { job: string; device?: string },
  removeRounds?: RemoveRounds,
): Promise<CheckpointList> {
  if (site.settings().job?.id === job && !(only !== undefined && store.isDamaged(job, only)))
    throw new InputError(`The job "${job}" is the fleet's present job. Run \`edgesplit train stop\` first.`);
  const checkpoints = store.list().filter((stored) => stored.job === job && (only ?? stored.device) === stored.device);
  const suspects =
    store.unreadableCount === 0 ? [] : only === undefined ? site.fleet().agents.map(({ id }) => id) : [only];
  const unreadable = suspects.filter((device) => !store.find(job, device) && store.isDamaged(job, device));
  const whose = only === undefined ? '' : ` on ${only}`;
  const hadRounds = await removeRounds?.(job);
  if (checkpoints.length + unreadable.length === 0 && !hadRounds)
    throw new NotFoundError(`The job "${job}" has no checkpoints${whose}.`);
  for (const device of [...checkpoints.map((stored) => stored.device), ...unreadable]) await store.remove(job, device);
  site.record({ kind: 'job', text: `The checkpoints of the job ${job}${whose} were deleted` });
  return { checkpoints, unreadable: unreadable.length || undefined };
}

function routesOf(site: Site, store: CheckpointStore, removeRounds?: RemoveRounds): Route[] {
  return [
    {
      method: 'GET',
      path: '/api/v1/checkpoints',
      access: 'read',
      handle: () => ({ checkpoints: store.list(), unreadable: store.unreadableCount || undefined }),
    },
    {
      method: 'GET',
      path: '/api/v1/checkpoints/file',
      access: 'operate',
      async handle({ query }) {
        const { job, device } = parseInput(oneCheckpointSchema, query, 'The query');
        const bytes = await store.load(job, device);
        if (!bytes) throw new NotFoundError(`The device "${device}" has no checkpoint of the job "${job}".`);
        return new RawAnswer('application/octet-stream', bytes);
      },
    },
    {
      method: 'DELETE',
      path: '/api/v1/checkpoints',
      access: 'operate',
      handle: ({ query }) => remove(site, store, parseInput(checkpointQuerySchema, query, 'The query'), removeRounds),
    },
    {
      method: 'DELETE',
      path: '/api/v1/checkpoints/file',
      access: 'operate',
      handle: ({ query }) => remove(site, store, parseInput(oneCheckpointSchema, query, 'The query')),
    },
  ];
}

export async function startCheckpoints(site: Site, removeRounds?: RemoveRounds): Promise<Extension> {
  const store = await CheckpointStore.open(site);
  const stopAnswering = answerCalls(site, ['device'], handlersOf(store));
  const tidy = (): void =>
    void store.removeSpent().catch((error) => site.log.warn(`A trial's checkpoints were left: ${messageOf(error)}`));
  site.emitter.on('settings', tidy);
  tidy();
  return {
    routes: routesOf(site, store, removeRounds),
    async stop() {
      site.emitter.off('settings', tidy);
      stopAnswering();
    },
  };
}
