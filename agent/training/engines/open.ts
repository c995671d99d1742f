import type { Engine, EngineOptions } from '../engine.js';
import type { Model } from '../models/source.js';
import { startBuiltinWorker } from './builtin/start.js';
import { startPytorchWorker } from './pytorch/start.js';
import { superviseEngine } from './supervise.js';

/** Either engine, on Node. */
export function openEngine(model: Model, options: EngineOptions, signal?: AbortSignal): Promise<Engine> {
  const stallS = Number(process.env.EDGESPLIT_WORKER_STALL_S);
  const startWorker = options.kind === 'builtin' ? startBuiltinWorker : startPytorchWorker;
  return superviseEngine({ startWorker, stallS: stallS > 0 ? stallS : undefined }, model, options, signal);
}
