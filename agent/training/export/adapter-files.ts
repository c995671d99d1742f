// An export as files in memory. Nothing here needs Node.
import { z } from 'zod';
import type { FetchOptions } from '../../../shared/models/fetching.js';
import { CONFIG_FILE, MODEL_FILES } from '../../../shared/models/file-names.js';
import { loadChat } from '../models/chat.js';
import { demoModelFiles } from '../models/demo-files.js';
import { DEMO_MODEL } from '../models/demo-name.js';
import { jsonFile } from '../models/json-file.js';
import { type ModelFiles, parseModelJson } from '../models/source.js';
import { readTokenizerFiles } from '../models/tokenizer-files.js';
import { modelCard } from './card.js';
import { peftFiles } from './peft-files.js';
import { RECORD_FILE, type RecordFile, type Trained, type TrainingRecord } from './trained.js';

/** By their paths within the export's folder. */
export type Files = Map<string, Uint8Array>;

export const CARD_FILE = 'README.md';
export const DEMO_BASE_FOLDER = 'base';
const SETTINGS_FILE = 'tokenizer_config.json';
const TEMPLATE_FILE = 'chat_template.jinja';

/** What `transformers` would choose from `config.json`, which an adapter's folder lacks. */
const TOKENIZER_CLASSES = {
  gpt2: 'GPT2Tokenizer',
  llama: 'PreTrainedTokenizerFast',
  qwen2: 'Qwen2Tokenizer',
  qwen3: 'Qwen2Tokenizer',
  gemma3_text: 'GemmaTokenizer',
};
const classSchema = z.looseObject({ tokenizer_class: z.string().nullish() });

/** With the plain chat template, if the model has none and that is the one it was trained through. */
export async function tokenizerFiles(model: ModelFiles, isChat = false, options?: FetchOptions): Promise<Files> {
  const { files: own } = await readTokenizerFiles(model, options);
  const files: Files = new Map();
  for (const name of MODEL_FILES) if (own[name] && name !== CONFIG_FILE) files.set(name, own[name]);

  const bytes = own[SETTINGS_FILE];
  const settings = bytes ? parseModelJson(bytes, classSchema, `${SETTINGS_FILE} of ${model.name}`) : {};
  const name = classSchema.parse(model.config).tokenizer_class ?? TOKENIZER_CLASSES[model.facts.family];
  if (!settings.tokenizer_class) files.set(SETTINGS_FILE, jsonFile({ ...settings, tokenizer_class: name }));
  const chat = isChat ? await loadChat(model, options) : undefined;
  if (chat?.source === 'plain') files.set(TEMPLATE_FILE, new TextEncoder().encode(chat.template));
  return files;
}

export function recordFile(training: TrainingRecord | undefined, files: Iterable<string>): Uint8Array {
  return jsonFile({ version: 1, training, files: [...files] } satisfies RecordFile);
}

export interface AdapterExport {
  trained: Trained;
  /** For its tokenizer, which is left out without it. */
  model?: ModelFiles;
  /** Where the files will lie. The demo's base model is on no hub, so it goes beside the adapter, which names it. */
  folder?: string;
}

/** An adapter that `peft` loads, with its tokenizer, its card and its record. */
export async function adapterFiles({ trained, model, folder }: AdapterExport, options?: FetchOptions): Promise<Files> {
  const { adapter, record } = trained;
  const { layout } = record;
  const isDemo = record.model === DEMO_MODEL;
  const name = isDemo ? [...(folder === undefined ? [] : [folder]), DEMO_BASE_FOLDER].join('/') : record.model;
  const card = modelCard({ baseModel: record.model, layout, adapter, record, isMerged: false });
  const files: Files = new Map([
    ...[...(isDemo ? demoModelFiles() : [])].map(([file, bytes]) => [`${DEMO_BASE_FOLDER}/${file}`, bytes] as const),
    ...(model ? await tokenizerFiles(model, record.isChat, options) : []),
    [CARD_FILE, new TextEncoder().encode(card)],
    ...peftFiles({ name, facts: layout }, adapter),
  ]);
  return files.set(RECORD_FILE, recordFile(record, files.keys()));
}
