// Everything that an agent needs from where it runs. `node/` is one platform, and `browser/` another.
import type { Logger } from '../shared/base/log.js';
import type { StepRecord } from '../shared/protocol/measurement.js';
import type { Connection } from '../shared/transport/connection.js';
import type { Hardware } from './hardware/hardware.js';
import type { Storage } from './storage.js';
import type { TrainingPlatform } from './training/platform.js';

/** Made for one agent. The agent closes whatever it opens here. */
export interface Platform {
  /** The version of edgesplit that runs. */
  readonly release: string;
  /** The agent wraps it to report warnings, so its parts use the one that they are handed. */
  readonly log: Logger;
  /** Opened first and closed last. Rejects while another agent holds it. */
  openStorage(): Promise<Storage>;
  /** `isLinkUp` lets a driver undo a radio setting that has cut the agent off. */
  openHardware(isLinkUp: () => Promise<boolean>, log: Logger): Promise<Hardware>;
  /** A new connection each time. Waits for a broker that is not up yet. */
  connect(purpose: 'control' | 'link', log: Logger): Promise<Connection>;
  /** Asked for only by a job with a real model, so that an idle agent loads none of it. */
  loadTraining(): Promise<TrainingPlatform>;
  /** For a platform that shows a device's steps to its owner. */
  stepRecorded?(record: StepRecord): void;
}
