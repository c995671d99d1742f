// What the agent needs of whatever it runs on. The emulator and the real host both implement it.
import { z } from 'zod';
import { type GainsDb, gainDbSchema } from '../../shared/planning/quantities.js';
import { computeFields, deviceFields, serverFields } from '../../shared/planning/scenario.js';
import type { Figure, Source } from '../../shared/protocol/measurement.js';
import type { Applied, DeviceTask, FactSources } from '../../shared/protocol/messages.js';
import type { AirClaim } from '../../shared/protocol/step-answer.js';

/** Any fact, under its scenario name. What a config file states wins over what is discovered. */
export const statedFactsSchema = z
  .object({
    ...computeFields,
    ...serverFields,
    ...deviceFields,
    idlePowerW: computeFields.idlePowerW.unwrap(),
    minLayers: deviceFields.minLayers.unwrap(),
    otherGainDb: gainDbSchema,
  })
  .partial();
export type StatedFacts = z.infer<typeof statedFactsSchema>;

/** What does the arithmetic. A CPU engine on a board with a GPU is planned as the CPU that it is. */
export type Processor = { kind: 'cpu'; threads: number; backend?: string } | CudaProcessor;

/** As the engine sees it. */
export interface CudaProcessor {
  kind: 'cuda';
  /** Among the GPUs that `CUDA_VISIBLE_DEVICES` leaves. */
  index: number;
  /** As `nvidia-smi` writes it. */
  uuid?: string;
  /** Those that are switched on. */
  multiprocessors?: number;
  /** Such as `8.7`. */
  computeCapability?: string;
}

export interface Description {
  /** In words, such as `Jetson Orin Nano GPU`. */
  name: string;
  /** With the stated facts applied. The agent supplies defaults for radio and data facts that are left out. */
  facts: StatedFacts;
  sources: FactSources;
}

export interface HardwareSettings {
  /** Already within the agent's limits. */
  clockHz: number;
  /** Only for a device that has a server. */
  radio?: Pick<DeviceTask, 'server' | 'txPowerW' | 'bandwidthHz' | 'uplinkBitsPerS' | 'downlinkBitsPerS' | 'channel'>;
}

/** The rates to which the process must pace a step's bytes. Null where something else holds the rate, or nothing does. */
export interface Pacing {
  uplinkBitsPerS: number | null;
  downlinkBitsPerS: number | null;
}

/** What an agent may rest by. Null is unknown, as is the battery of a host that has none. */
export interface Condition {
  batteryPercent: number | null;
  /** Whether a charger is connected, so a full battery that stays plugged in counts. */
  isCharging: boolean | null;
  /** The hottest sensor of the processor in use. On a phone that hides those, the battery's. */
  temperatureC: number | null;
}

export interface Meter {
  /** The energy since the meter started. The times let a model stand in where there is no sensor. */
  stop(activity: { computeS: number; transmitS: number; totalS: number }): Figure | null;
}

export interface Hardware {
  /** The source of every time measured on it: `emulated` for the emulator, else `sensor`. */
  readonly timeSource: Source;
  /** From memory: a report never waits for a tool. */
  describe(): Description;
  /** Makes `describe` and the controls refer to this processor. Undefined is the default one. */
  select(processor: Processor | undefined): Promise<void>;
  /**
   * True, as at the start, holds the agent to its assigned clock and rate by waiting, as the cost models `field` and
   * `paper` assume. False is for `queued`. `describe` changes at once, and the controls with the next `apply`.
   */
  reserveShares?(areReserved: boolean): void;
  /** Asks the sensors, which may take seconds, so call it on a timer and only if a limit is set. Never throws. */
  readCondition?(): Promise<Condition>;
  /** Applies what differs, reads it back, and says what took effect. Never called during `compute`, nor twice at once. */
  apply(settings: HardwareSettings): Promise<Applied>;
  /** Puts back whatever `apply` changed. */
  restore(): Promise<void>;
  /**
   * Takes as long as `flops` take at the applied clock. With `work`, it runs that to its end and paces it;
   * without, it stands in for the work.
   */
  compute(flops: number, signal: AbortSignal, work?: () => Promise<void>): Promise<void>;
  pacing(): Pacing;
  startMeter(): Meter;
  /** Emulator only, under `queued`: its part in the band that its cell shares. */
  airClaim?(): AirClaim | undefined;
  /** Emulator only: holds these links at these gains. Undefined returns to its own route. */
  holdGains?(gainsDb: GainsDb | undefined): void;
  /** Restores, and ends every timer, thread and child process. */
  close(): Promise<void>;
}
