// Each device's samples: rows that it trains on, and spare rows that stand in for them and are otherwise held out.
import { openDataset } from '../../agent/node/tokens.js';
import type { Batch } from '../../agent/training/data/dataset.js';
import { demoTexts } from '../../agent/training/data/demo-text.js';
import type { TrainingData } from '../../agent/training/data/token-run.js';
import { DEMO_MODEL } from '../../agent/training/models/demo-name.js';
import type { Model } from '../../agent/training/models/model.js';
import { InputError } from '../../shared/base/errors.js';
import { formatCount } from '../../shared/base/units.js';

const SPARE_ROWS = 4;
const LEAST_ROWS = 3;
const DEMO_TEXT_TOKENS = 32;

export interface SampleOptions {
  /** One for each device. A single file is dealt among `devices`. */
  files: string[];
  devices: number;
  /** The most training rows of one device. */
  samples: number;
  /** In a row. Absent fits the records. */
  tokens?: number;
  seed: number;
  /** Told of data that was dropped or cut. */
  warn?(sentence: string): void;
}

export interface DeviceSamples {
  training: Batch[];
  spare: Batch[];
}

/** At most `count` different rows, drawn at random. */
async function drawRows(model: Model, data: TrainingData, count: number, options: SampleOptions): Promise<Batch[]> {
  const { tokens = 'texts' in data ? DEMO_TEXT_TOKENS : undefined, seed } = options;
  const dataset = await openDataset(model, data, { tokens, seed });
  try {
    for (const warning of dataset.warnings) options.warn?.(warning);
    return Array.from({ length: Math.min(count, dataset.samples) }, (_, index) => dataset.batchAt(index + 1));
  } finally {
    dataset.close();
  }
}

async function rowsByDevice(model: Model, options: SampleOptions): Promise<Batch[][]> {
  const { files, devices } = options;
  const count = options.samples + SPARE_ROWS;
  const indexes = Array.from({ length: devices }, (_, index) => index);
  if (files.length === 1) {
    const rows = await drawRows(model, { file: files[0] }, devices * count, options);
    return indexes.map((device) => rows.filter((_, index) => index % devices === device));
  }
  if (files.length === 0 && model.name !== DEMO_MODEL)
    throw new InputError(
      `Only the ${DEMO_MODEL} model has data of its own. Give --train-data FILE, one for each device.`,
    );
  const sources: TrainingData[] =
    files.length > 0
      ? files.map((file) => ({ file }))
      : indexes.map((index) => ({ texts: demoTexts(`device-${index}`) }));
  const all: Batch[][] = [];
  for (const data of sources) all.push(await drawRows(model, data, count, options));
  return all;
}

/** Every device gets as many training rows as the one with the least data can have. */
export async function drawSamples(model: Model, options: SampleOptions): Promise<DeviceSamples[]> {
  const { files } = options;
  const all = await rowsByDevice(model, options);
  const counts = all.map(({ length }) => length);
  const least = Math.min(...counts);
  if (least < LEAST_ROWS) {
    const isDealt = files.length === 1;
    throw new InputError(
      `${files[isDealt ? 0 : counts.indexOf(least)] ?? 'The demo text'} gives a device only ${formatCount(least, 'row')}, and each needs ${LEAST_ROWS}. Add data, or lower --tokens${isDealt ? ' or --devices' : ''}.`,
    );
  }
  const samples = Math.min(options.samples, least - 1);
  return all.map((rows) => ({ training: rows.slice(0, samples), spare: rows.slice(samples) }));
}
