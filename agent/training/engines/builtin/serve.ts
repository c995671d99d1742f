import { Decoder, type DecoderOptions } from './decoder.js';
import type { NewMatrix } from './frozen.js';
import type { ThreadMessage, ThreadReply, ThreadRequest, ThreadSetup } from './host.js';
import type { Machine } from './machine.js';
import { chooseMatrices, type GpuChoice } from './webgpu/check.js';

const PROGRESS_EVERY_MS = 200;
const DONE = { loss: 0, arrays: [] };

/** Gives the handler of the engine's thread. If it rejects, the thread must end, since its memory is then in disorder. */
export function serve(
  post: (message: ThreadMessage) => void,
  { startHelper }: Pick<DecoderOptions, 'startHelper'>,
): (request: ThreadRequest) => Promise<void> {
  let decoder: Decoder;
  let reportedAtMs = 0;
  const progressed = (): void => {
    if (performance.now() - reportedAtMs < PROGRESS_EVERY_MS) return;
    reportedAtMs = performance.now();
    post('progress');
  };
  const start = async ({ facts, threads, weightBits, gpu: wish }: ThreadSetup): Promise<ThreadReply> => {
    let gpu: GpuChoice = {};
    const matrices = async (machine: Machine): Promise<NewMatrix> => {
      const { newMatrix, choice } = await chooseMatrices(machine, facts, wish);
      gpu = choice;
      return newMatrix;
    };
    decoder = await Decoder.start(facts, { startHelper, threads, weightBits, progressed, matrices });
    return { ...DONE, gpu };
  };
  return async (request) => {
    if (request.call === 'start') return post(await start(request));
    if (request.call !== 'store') return post(await decoder.run(request));
    await decoder.store(request);
    post(DONE);
  };
}
