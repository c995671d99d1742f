// Made-up steps and runs with known answers.
import { openTrialFile, trialFiles } from '../../coordinator/trials/files.js';
import { runOrder } from '../../coordinator/trials/order.js';
import type { RunResult, StoredTrial } from '../../coordinator/trials/records.js';
import type { TrialStore } from '../../coordinator/trials/store.js';
import { type RunWindow, type Span, Tally } from '../../coordinator/trials/tally.js';
import { trialDefinitionSchema } from '../../shared/api/trial.js';
import { DEMO_JOB } from '../../shared/protocol/job.js';
import { MEASURED_KEYS, type Measured, type StoredStep } from '../../shared/protocol/measurement.js';
import { settingsSchema } from '../../shared/protocol/settings.js';

const LENGTH_S = 10;

export function step(device: string, beganAtS: number, delayS: number, energyJ: number | null = 1): StoredStep {
  const none = Object.fromEntries(MEASURED_KEYS.map((key) => [key, null])) as Measured;
  const phases = { localS: 0.9 * delayS, uplinkS: 0, serverS: 0, downlinkS: 0, delayS: 0.9 * delayS };
  return {
    ...{ device, sequence: 1, endedAtMs: (beganAtS + delayS) * 1000, epoch: 5, job: 'j', step: 1, failure: null },
    ...{ server: 's', layers: 2, clockHz: 1e9, txPowerW: 0.1, bandwidthHz: 1e6, serverShare: 1, serverClockHz: 1e9 },
    ...{ gainDb: -100, uplinkBytes: 1, downlinkBytes: 1, loss: null, evalLoss: null },
    measured: {
      ...none,
      delayS: { value: delayS, source: 'sensor' },
      energyJ: energyJ === null ? null : { value: energyJ, source: 'estimated' },
    },
    predicted: { ...phases, deviceEnergyJ: 1, serverEnergyJ: 0, energyJ: 1, stability: 0.01 },
  };
}

export const stepping = (device: string, delayS: number, energyJ: number | null = 1, untilS = LENGTH_S) =>
  Array.from({ length: Math.ceil(untilS / delayS) }, (_, index) => step(device, index * delayS, delayS, energyJ));

export function newTally(unserved: Record<string, Span[]> = {}, window: Partial<RunWindow> = {}) {
  const present: Span[] = [[0, LENGTH_S]];
  const devices = ['a', 'b'].map((id) => ({ id, present, unserved: unserved[id] ?? [], droppedSteps: 0 }));
  return new Tally({ startedAtMs: 0, lengthS: LENGTH_S, settledAtS: -2, epoch: 5, unsettled: [], devices, ...window });
}

export function resultOf(steps: StoredStep[], unserved: Record<string, Span[]> = {}) {
  const tally = newTally(unserved);
  for (const each of steps) tally.add(each);
  return tally.result();
}

export function trialOf(
  arms: string[],
  repetitions: number,
  play: (arm: number, run: number) => ReturnType<typeof resultOf> & Partial<RunResult>,
  fields: object = {},
): StoredTrial {
  const settings = settingsSchema.parse({ job: DEMO_JOB });
  const definition = trialDefinitionSchema.parse({
    name: arms[0],
    repetitions,
    arms: arms.map((name) => ({ name })),
    ...fields,
  });
  const runs = runOrder(arms.length, repetitions, 1)
    .flat()
    .map(
      (arm, index): RunResult => ({
        ...{ version: 1, run: index + 1, repetition: Math.floor(index / arms.length) + 1, arm: arms[arm] },
        ...{ startedAtMs: 0, stepPages: 1, unsettled: [], overdue: [], latenessS: 0, events: [], ...play(arm, index) },
      }),
    );
  return {
    setup: {
      ...{ version: 1, definition, site: 'default', software: {}, settings, members: [] },
      weights: { delay: 1, energy: 2, stability: 0 },
      scales: { delayS: 0.5, energyJ: 4, stability: 1 },
      model: { layers: 6, hidden: 8, bytesPerValue: 2, headLayers: 0 },
      drainsInPlaceOfFailures: false,
    },
    progress: {
      ...{ version: 1, id: 't', name: arms[0], state: 'finished', detail: '', emulated: false, startedAtMs: 0 },
      ...{ finishedRuns: runs.length, totalRuns: runs.length, interruptions: [] },
    },
    runs,
  };
}

export async function textOf(trial: StoredTrial, name: string, steps: object[] = []) {
  const store = {
    async *stepPages() {
      yield steps;
    },
  } as unknown as TrialStore;
  let text = '';
  for await (const part of openTrialFile(trialFiles(store, trial), name)) text += part;
  return text;
}
