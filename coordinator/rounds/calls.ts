// The calls of shared/protocol/round.ts: who may make each, and for whom.
import type { z } from 'zod';
import { parseInput } from '../../shared/base/validation.js';
import {
  ROUND_CALLS,
  ROUND_ERRORS,
  roundLayersSchema,
  roundQuerySchema,
  roundWaitSchema,
  type Update,
  updateSchema,
} from '../../shared/protocol/round.js';
import { type IncomingCall, LinkError } from '../../shared/transport/link.js';
import type { CallHandlers } from '../site/calls.js';
import type { Site } from '../site/site.js';
import { contributes } from './attendance.js';
import { layerBytesOf } from './fleet-adapter.js';
import type { JobRounds } from './job-rounds.js';
import type { PresentJob } from './present-job.js';
import type { Speakers } from './speakers.js';
import { TransferBudget } from './transfer-budget.js';

/** In bytes, since a body is in memory until it is whole. */
const UPLOADS = { size: 16 * 2 ** 20, slowAfterS: 5 };
/** By number. A thousand at once would take their own queue for a slow link, and shrink to tiny chunks. */
const DOWNLOADS = { size: 32, slowAfterS: 3 };

const notAccepted = (why: string): LinkError => new LinkError(ROUND_ERRORS.notAccepted, why);

export function roundCalls(site: Site, present: PresentJob, speakers: Speakers): CallHandlers {
  const uploads = new TransferBudget(UPLOADS);
  const downloads = new TransferBudget(DOWNLOADS);

  async function read<T extends { job: string }>(schema: z.ZodType<T>, call: IncomingCall): Promise<[T, JobRounds]> {
    const header = parseInput(schema, call.header, 'The call');
    const rounds = await present.roundsOf(header.job);
    if (!rounds) throw notAccepted(`The job "${header.job}" is not running, or shares no layer.`);
    return [header, rounds];
  }

  /** Returns the name under which the update holds its room. */
  function admit(sender: string, { device, adapter }: Update): string {
    const agent = site.agent(device);
    if (!contributes(agent)) throw notAccepted(`${device} does not contribute to rounds.`);
    if (!speakers.allows(sender, device)) throw notAccepted(`No plan lets ${sender} give the layers of ${device}.`);
    const { fingerprint = adapter.fingerprint, model } = agent.job ?? {};
    if (fingerprint !== adapter.fingerprint || (model && model.layers !== adapter.layout.layers))
      throw notAccepted(`The update is not of the model that ${device} has loaded.`);
    return JSON.stringify([sender, device]);
  }

  return {
    async [ROUND_CALLS.latest](call) {
      const [, rounds] = await read(roundQuerySchema, call);
      return { header: { round: rounds.latest } };
    },
    async [ROUND_CALLS.offer](call) {
      const [update, rounds] = await read(updateSchema, call);
      const key = admit(call.from, update);
      const isWanted = await rounds.wants(update);
      if (isWanted) await uploads.reserve(key, update.count * layerBytesOf(update.adapter), call.signal);
      return { header: { isWanted } };
    },
    async [ROUND_CALLS.update](call) {
      const [update, rounds] = await read(updateSchema, call);
      const key = admit(call.from, update);
      await rounds.add(update, call.body).finally(() => uploads.release(key));
      return {};
    },
    async [ROUND_CALLS.wait](call) {
      const [wait, rounds] = await read(roundWaitSchema, call);
      if (site.agent(call.from)?.role !== 'device') throw notAccepted('Only a device waits for a round.');
      const outcome = await rounds.wait(call.from, wait, call.signal);
      if (outcome.status === 'done') speakers.narrow(call.from);
      return { header: outcome };
    },
    async [ROUND_CALLS.load](call) {
      const [wanted, rounds] = await read(roundLayersSchema, call);
      const body = rounds.layers(wanted);
      await downloads.reserve(call.from, 1, call.signal);
      // The signal aborts also when the caller has the whole answer.
      call.signal.addEventListener('abort', () => downloads.release(call.from));
      return { body };
    },
  };
}
