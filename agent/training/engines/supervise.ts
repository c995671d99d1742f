// Opens an engine wherever its worker can be started. Nothing here needs Node.
import { type Engine, type EngineOptions, partOf } from '../engine.js';
import { weightShapes } from '../models/shapes.js';
import type { Model } from '../models/source.js';
import { SupervisedEngine } from './supervised-engine.js';
import { type StartWatchedWorker, withWatchdog } from './watchdog.js';

/** Starts a worker, and resolves when it has loaded its part of the model. `signal` cancels only that wait. */
export async function superviseEngine(
  { startWorker, stallS }: { startWorker: StartWatchedWorker; stallS?: number },
  model: Model,
  { maxLayers, progress, ...options }: EngineOptions,
  signal?: AbortSignal,
): Promise<Engine> {
  signal?.throwIfAborted();
  const part = partOf(options.role, model.facts.layers, maxLayers);
  await model.fetchTensors(weightShapes(model.facts, part).keys(), { signal, progress });
  signal?.throwIfAborted();
  const setup = { ...options, model, layers: part.layers };
  const start = withWatchdog(startWorker, stallS);
  const worker = start(setup);
  const cancel = (): void => void worker.stop();
  signal?.addEventListener('abort', cancel);
  const hardware = await worker.ready.finally(() => {
    signal?.removeEventListener('abort', cancel);
    signal?.throwIfAborted();
  });
  return new SupervisedEngine(setup, start, worker, hardware, progress);
}
