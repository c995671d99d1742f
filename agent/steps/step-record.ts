// What a device writes down about a step. Pure.
import { settingOf } from '../../shared/planning/device-setting.js';
import {
  addFigures,
  type Figure,
  MEASURED_KEYS,
  type Measured,
  measuredSchema,
  type Source,
  type StepRecord,
  weakestSource,
} from '../../shared/protocol/measurement.js';
import type { Applied, DeviceTask } from '../../shared/protocol/messages.js';
import type { StepAnswer } from '../../shared/protocol/step-answer.js';
import type { DeviceWorkload } from '../training/workload.js';
import type { TimedAnswer } from './device-link.js';

const NOTHING_MEASURED = measuredSchema.parse(Object.fromEntries(MEASURED_KEYS.map((key) => [key, null])));

export interface DeviceTurn {
  workload: DeviceWorkload;
  job: string;
  epoch: number;
  task: DeviceTask & Pick<StepRecord, 'isUnplanned'>;
  applied: Applied;
}

/** A step's calls to its server, taken together. It makes one for each batch. */
export interface Exchange extends Pick<TimedAnswer, 'uplinkS' | 'heldS' | 'downlinkS' | 'bands'> {
  count: number;
  sentBytes: number;
  receivedBytes: number;
  server: Omit<StepAnswer, 'workload'>;
}

export function joinExchanges(first: Exchange, second: Exchange): Exchange {
  const total = (key: Exclude<keyof Exchange, 'bands' | 'server'>): number => first[key] + second[key];
  const mean = (one: number, other: number): number => (first.count * one + second.count * other) / total('count');
  return {
    count: total('count'),
    sentBytes: total('sentBytes'),
    receivedBytes: total('receivedBytes'),
    uplinkS: total('uplinkS'),
    heldS: total('heldS'),
    downlinkS: total('downlinkS'),
    bands: first.bands &&
      second.bands && {
        uplinkBandHz: mean(first.bands.uplinkBandHz, second.bands.uplinkBandHz),
        downlinkBandHz: mean(first.bands.downlinkBandHz, second.bands.downlinkBandHz),
      },
    server: {
      clockHz: second.server.clockHz,
      serviceS: { ...second.server.serviceS, value: first.server.serviceS.value + second.server.serviceS.value },
      energyJ: addFigures(first.server.energyJ, second.server.energyJ),
    },
  };
}

export function blankRecord({ workload, job, epoch, task, applied }: DeviceTurn, gainDb: number | null): StepRecord {
  return {
    epoch,
    job,
    step: (workload.status().step ?? 0) + 1,
    failure: null,
    ...settingOf(task),
    clockHz: applied.clockHz.value ?? task.clockHz,
    txPowerW: applied.txPowerW?.value ?? task.txPowerW,
    serverClockHz: null,
    gainDb,
    uplinkBytes: 0,
    downlinkBytes: 0,
    loss: null,
    evalLoss: null,
    measured: NOTHING_MEASURED,
    predicted: task.predicted,
    isUnplanned: task.isUnplanned,
  };
}

export function figuresOf(
  step: { localS: number; delayS: number; exchange: Exchange | undefined; deviceEnergyJ: Figure | null },
  timeSource: Source,
): Measured {
  const { localS, delayS, exchange, deviceEnergyJ } = step;
  const timed = (value: number, source = timeSource): Figure => ({ value: Math.max(0, value), source });
  if (!exchange)
    return { ...NOTHING_MEASURED, localS: timed(localS), delayS: timed(delayS), deviceEnergyJ, energyJ: deviceEnergyJ };
  const { serviceS, energyJ } = exchange.server;
  return {
    localS: timed(localS),
    uplinkS: timed(exchange.uplinkS),
    serviceS,
    waitS: timed(exchange.heldS - serviceS.value, serviceS.source),
    downlinkS: timed(exchange.downlinkS),
    delayS: timed(delayS, weakestSource(timeSource, serviceS.source)),
    deviceEnergyJ,
    serverEnergyJ: energyJ,
    energyJ: addFigures(deviceEnergyJ, energyJ),
  };
}
