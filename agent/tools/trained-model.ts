// A model with its adapter, loaded on this machine to be talked to or evaluated.
import type { FetchOptions } from '../../shared/models/fetching.js';
import type { Engine, EngineOptions } from '../training/engine.js';
import { openEngine } from '../training/engines/open.js';
import { openWriter, type Writer } from '../training/generation/writer.js';
import { type AdaptedModel, type AdapterSource, openAdapted } from './adapter-source.js';

export interface TrainedModel extends AdaptedModel {
  engine: Engine;
  writer: Writer;
  /** Whether a prompt should go through the chat template: the model's own, or the plain one if it learned that. */
  isChat: boolean;
  close(): Promise<void>;
}

export type LoadOptions = FetchOptions & Pick<EngineOptions, 'threads' | 'weightBits'>;

export function loadEngine({ model }: AdaptedModel, { signal, ...options }: LoadOptions): Promise<Engine> {
  return openEngine(model, { kind: 'builtin', role: 'both', ...options }, signal);
}

export async function openTrained(source: AdapterSource, options: LoadOptions = {}): Promise<TrainedModel> {
  const { signal, progress } = options;
  const adapted = await openAdapted(source, { signal, progress });
  const engine = await loadEngine(adapted, options);
  const close = (): Promise<void> => engine.close();
  try {
    const writer = await openWriter(adapted.model, engine, { signal, progress });
    return { ...adapted, engine, writer, isChat: writer.hasChatTemplate || adapted.record?.isChat === true, close };
  } catch (error) {
    await close();
    throw error;
  }
}
