// How figures and states read on the page.
import type { AgentState } from '../../../shared/api/agent-state.js';
import type { AgentRow } from '../../../shared/api/feed.js';
import { stateOf as agentStateOf } from '../../../shared/api/feed-rows.js';
import type { Placement } from '../../../shared/planning/device-setting.js';
import type { Job } from '../../../shared/protocol/job.js';

export type Tone = 'good' | 'warn' | 'bad' | 'quiet';

/** A prediction that is off by more than this fraction is flagged. */
export const TOLERANCE = 0.1;

export function formatChange(fraction: number | null): string {
  if (fraction === null || !Number.isFinite(fraction)) return '';
  const percent = Math.round(fraction * 100);
  return `${percent > 0 ? '+' : percent < 0 ? '−' : '±'}${Math.abs(percent)}%`;
}

export function formatPlain(value: number | null | undefined, digits = 3): string {
  if (value === null || value === undefined) return '–';
  return value !== 0 && Math.abs(value) < 1e-4 ? value.toExponential(digits - 1) : value.toPrecision(digits);
}

export const GAP_MEANING = 'Held-out loss less training loss, both measured at the latest evaluation';

export function formatGap(gap: number | undefined): string {
  return gap === undefined ? '–' : `${gap < 0 ? '−' : '+'}${Math.abs(gap).toFixed(3)}`;
}

export function formatGain(gainDb: number | null | undefined): string {
  return gainDb === null || gainDb === undefined ? '–' : `−${Math.abs(gainDb).toFixed(0)} dB`;
}

export const formatClock = (atMs: number): string => new Date(atMs).toTimeString().slice(0, 'hh:mm:ss'.length);

export function formatAge(ageMs: number): string {
  const seconds = Math.max(0, Math.round(ageMs / 1000));
  if (seconds < 120) return `${seconds} s ago`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min ago` : `${Math.round(seconds / 3600)} h ago`;
}

/** From 1 to 4. Each bar is 10 dB. */
export function linkBars(gainDb: number): number {
  return Math.min(4, Math.max(1, Math.floor((gainDb + 130) / 10)));
}

const TONES: Record<AgentState, Tone> = {
  training: 'good',
  stalled: 'bad',
  failing: 'bad',
  resting: 'warn',
  failed: 'bad',
  finished: 'quiet',
  waiting: 'quiet',
  offline: 'bad',
};

export function stateOf(row: AgentRow): { label: string; tone: Tone } {
  const state = agentStateOf(row);
  if (state === 'waiting' && row.role === 'server' && row.drained) return { label: 'drained', tone: 'warn' };
  return { label: state, tone: TONES[state] };
}

export const PLACEMENTS: Record<Placement, string> = {
  split: 'split with a server',
  local: 'all on the device',
  server: 'all on a server',
};

export function describeJob(job: Job): string {
  return job.workload === 'lora'
    ? `LoRA fine-tuning of ${job.model === 'demo' ? 'the demo model' : job.model}`
    : `Synthetic steps: ${job.model.layers} layers of width ${job.model.hidden}`;
}
