// What passes between the page and the worker that runs its agent. The page only shows a view and sends commands.
import type { Placement } from '../../shared/planning/device-setting.js';
import type { JobStatus } from '../../shared/protocol/messages.js';

export interface Battery {
  percent: number;
  isCharging: boolean;
}

/** What a page can learn and a worker cannot. */
export interface Surroundings {
  battery?: Battery;
  /** Hidden on a phone, which will suspend the tab without a word. */
  isAboutToSleep: boolean;
}

export interface OwnerText {
  /** A file's name, whose ending tells its format. */
  name: string;
  contents: Blob;
}

/** From the link's query, as in an agent's `training` settings. */
export interface EngineChoice {
  processor?: string;
  threads?: number;
}

export interface Opening {
  /** The page's address, if that holds an invitation. */
  link: string | undefined;
  engine: EngineChoice;
  surroundings: Surroundings;
}

export type Command =
  | ({ kind: 'open' } & Opening)
  | { kind: 'surroundings'; surroundings: Surroundings }
  | { kind: 'take-over' }
  | { kind: 'join'; text: OwnerText | undefined; keepsText: boolean }
  | { kind: 'set-text'; text: OwnerText }
  | { kind: 'keep-text'; keepsText: boolean }
  | { kind: 'pause'; isPaused: boolean }
  | { kind: 'leave' }
  | { kind: 'try'; prompt: string }
  | { kind: 'stop-trying' }
  | { kind: 'download' };

export interface JobView {
  /** Undefined for a synthetic job, which has no model and reads no text. */
  model: string | undefined;
  needsText: boolean;
  /** Unknown until the model's size is. */
  fitsWhole: boolean | undefined;
}

export interface InvitedView {
  phase: 'invited';
  site: string;
  /** Those that are online now. */
  servers: string[];
  job: (JobView & { bytes?: { whole: number; least: number } }) | null;
}

export interface StepsView {
  step: number;
  loss: number | null;
  heldOutLoss: number | null;
  delayS: number | null;
  /** Steps with their losses, thinned out evenly. */
  curve: [step: number, loss: number][];
  /** Why the latest attempt failed, if it did. */
  failure: string | null;
}

export type RestCause = 'paused' | 'hidden' | 'busy' | 'battery';

export interface JoinedView {
  phase: 'joined';
  site: string;
  id: string;
  isOnline: boolean;
  job: (JobView & Pick<JobStatus, 'state' | 'detail' | 'step'> & { steps: number | null; layers?: number }) | null;
  task: { placement: Placement; server: string; layers: number } | null;
  rest: { cause: RestCause; reason: string } | undefined;
  steps: StepsView;
  text: { name: string; bytes: number } | undefined;
  keepsText: boolean;
  hasAdapter: boolean;
  engine: string | undefined;
  via: string | undefined;
  isStorageLasting: boolean;
}

export type View =
  | { phase: 'opening' | 'other-tab' | 'left' | 'no-invitation' }
  | { phase: 'refused' | 'removed' | 'broken'; reason: string }
  | InvitedView
  | JoinedView;

export interface Attempt {
  /** The prompt, where the model continues it and does not answer it. */
  start?: string;
  text: string;
  /** What is being done before the first word. */
  detail?: string;
  isRunning: boolean;
}

export interface Update {
  view: View;
  /** The command that is under way. */
  busy: Command['kind'] | undefined;
  /** Why the latest command failed. */
  problem: { of: Command['kind']; message: string } | undefined;
  attempt: Attempt | undefined;
}

export type Notice = ({ kind: 'update' } & Update) | { kind: 'file'; name: string; contents: Blob };

export const MIN_BATTERY_PERCENT = 20;
export const PASTED_TEXT_NAME = 'pasted.txt';
