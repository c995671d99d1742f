// What an owner can do with the adapter that their tab has trained. Loaded on first use.
import { EdgesplitError } from '../../shared/base/errors.js';
import type { Checkpoint } from '../../shared/protocol/checkpoint.js';
import { adapterFiles } from '../training/export/adapter-files.js';
import { trainedFrom } from '../training/export/trained.js';
import { openWriter } from '../training/generation/writer.js';
import type { Attempt } from './messages.js';
import type { TabTraining } from './training.js';
import { zip } from './zip.js';

const MOST_TOKENS = 96;

/** The folder that `edgesplit export` writes, as one file. */
export async function archiveOf(checkpoint: Checkpoint, { model }: TabTraining, device: string): Promise<Blob> {
  const isItsModel = model?.fingerprint === checkpoint.header.fingerprint;
  const files = await adapterFiles({
    trained: trainedFrom(checkpoint, { device }),
    model: isItsModel ? model : undefined,
  });
  return new Blob([zip(files)], { type: 'application/zip' });
}

/** Writes into `attempt`. It borrows training's engine where there is one, so that no layer is in memory twice. */
export async function tryAdapter(
  checkpoint: Checkpoint,
  training: TabTraining,
  isEngineOpen: boolean,
  { prompt, attempt, signal }: { prompt: string; attempt: Attempt; signal: AbortSignal },
): Promise<void> {
  const { model } = training;
  if (model?.fingerprint !== checkpoint.header.fingerprint)
    throw new EdgesplitError('The adapter belongs to an earlier model. Try again after a step of this one.');
  const progress = (detail: string): void => {
    attempt.detail = detail;
  };
  await model.fetchTensors(model.weights.keys(), { signal, progress });
  progress('Loading the whole model…');
  const borrowed = isEngineOpen ? training.engine : undefined;
  const engine = borrowed ?? (await training.openOwnEngine(model, { kind: 'builtin', role: 'both' }, signal));
  try {
    const writer = await openWriter(model, engine);
    const onText = (piece: string): void => {
      attempt.text += piece;
    };
    const { adapter, record } = trainedFrom(checkpoint);
    const isChat = writer.hasChatTemplate || record.isChat === true;
    if (!isChat) attempt.start = prompt;
    progress('');
    await writer.write({
      prompt,
      adapter,
      isChat,
      maxTokens: MOST_TOKENS,
      onText,
      signal,
    });
  } finally {
    if (!borrowed) await engine.close();
  }
}
