// What the leading coordinator offers to the web server, trials, checkpoints and library users.

import type { EventEmitter } from 'node:events';
import type { AgentView, FleetEvent, FleetView, LivePlan } from '../../shared/api/fleet-view.js';
import type { Logger } from '../../shared/base/log.js';
import type { Explanation, Plan } from '../../shared/planning/plan.js';
import type { GainsDb } from '../../shared/planning/quantities.js';
import type { Scenario } from '../../shared/planning/scenario.js';
import type { LogLine } from '../../shared/protocol/log-lines.js';
import type { StoredStep } from '../../shared/protocol/measurement.js';
import type { Settings, SettingsChange } from '../../shared/protocol/settings.js';
import type { Broker } from '../../shared/transport/nats.js';

export interface SiteEvents {
  plan: [LivePlan];
  /** Once for each step, after it is stored. */
  steps: [StoredStep[]];
  event: [FleetEvent];
  settings: [Settings];
}

export interface Site {
  readonly broker: Broker;
  readonly log: Logger;
  /** How many copies a stream or bucket of this site should have. */
  readonly replicas: number;
  readonly emitter: EventEmitter<SiteEvents>;
  /** Empty, at epoch 0, before the first plan. */
  plan(): LivePlan;
  /** What the present plan was solved for, calibration included. */
  scenario(): Scenario | undefined;
  fleet(): FleetView;
  agent(id: string): AgentView | undefined;
  settings(): Settings;
  /**
   * Checks and stores the change, and resolves once the plan that follows is published. A function sees the
   * settings as they are when its turn comes. Throws an `InputError` for a bad change.
   */
  change(change: SettingsChange | ((settings: Settings) => SettingsChange)): Promise<Settings>;
  /** The plan that a change would give. Nothing is stored or published. */
  preview(change: SettingsChange): Promise<Plan | undefined>;
  explain(deviceId: string): Promise<Explanation | undefined>;
  /** An agent's latest warnings and errors, oldest first. */
  logOf(id: string): LogLine[];
  /** Drops an offline agent from the fleet, and from the pins and drains. Its measurements stay. */
  forget(id: string): Promise<void>;
  /** The latest events, oldest first. */
  events(): FleetEvent[];
  record(event: Omit<FleetEvent, 'version' | 'atMs'>): void;
  /** Steps stored since a time on the coordinator's clock, in the order stored, up to the present. */
  readSteps(query: { sinceMs: number; device?: string }): AsyncIterable<StoredStep>;
}

/** Offered only where the fleet is emulated in the coordinator's own process. Unknown ids throw an `InputError`. */
export interface EmulatedFleet {
  /** Ends an agent as a crash would. */
  fail(id: string): Promise<void>;
  /** Ends an agent in order, so that its leaving is seen at once. */
  stop(id: string): Promise<void>;
  /** Starts a failed agent again, or one that was held back. */
  start(id: string): Promise<void>;
  /** Adds a device like those present, and gives its id. */
  addDevice(): Promise<string>;
  /** Holds these links at these gains, before fading. Undefined returns the device to its own route. */
  setGains(device: string, gainsDb: GainsDb | undefined): void;
}
