// What one agent's page reads over HTTP, beyond its row in the feed.
import { useState } from 'preact/hooks';
import type { AgentDetail } from '../../../../shared/api/bodies.js';
import type { Sample } from '../../../../shared/api/feed.js';
import { pathWithId } from '../../../../shared/api/paths.js';
import { messageOf } from '../../../../shared/base/errors.js';
import type { StoredStep } from '../../../../shared/protocol/measurement.js';
import type { LiveSite } from '../live-site.js';
import { usePolling } from '../polling.js';

const POLL_MS = 1500;
export const STEPS_SHOWN_MIN = 15;
/** A pause of this many steps is drawn as a gap. */
const GAP_STEPS = 3;

export function useAgentDetail(site: LiveSite, id: string): { detail?: AgentDetail; problem?: string } {
  const [detail, setDetail] = useState<AgentDetail | undefined>(undefined);
  const [problem, setProblem] = useState<string | undefined>(undefined);
  usePolling(async () => {
    const read = site.request<AgentDetail>('GET', pathWithId('/agents/:id', id));
    setProblem(await read.then((answer) => void setDetail(answer), messageOf));
  }, POLL_MS);
  return { detail, problem };
}

function sampleOf(
  { endedAtMs, epoch, measured, predicted, loss, isUnplanned }: StoredStep,
  evalLoss: number | null,
): Sample {
  const compare = (key: 'delayS' | 'energyJ'): Sample['delayS'] => ({
    predicted: isUnplanned ? null : predicted[key],
    measured: measured[key]?.value ?? null,
    source: measured[key]?.source ?? null,
  });
  const delayS = compare('delayS');
  const energyJ = compare('energyJ');
  const stability = isUnplanned ? null : predicted.stability;
  return { atMs: endedAtMs, epoch, devices: 1, delayS, energyJ, stability, loss, evalLoss };
}

function samplesOf(steps: StoredStep[]): Sample[] {
  const missing = { predicted: null, measured: null, source: null };
  const gap = { devices: 0, delayS: missing, energyJ: missing, stability: null, loss: null, evalLoss: null };
  let evalLoss: number | null = null;
  return steps.flatMap((step, index) => {
    const next: StoredStep | undefined = steps[index + 1];
    evalLoss = step.evalLoss ?? (step.job === steps[index - 1]?.job ? evalLoss : null);
    const sample = sampleOf(step, evalLoss);
    const longestMs = Math.max(5000, GAP_STEPS * 1000 * (next?.measured.delayS?.value ?? 0));
    const isBeforeGap = next && next.endedAtMs - step.endedAtMs > longestMs;
    return isBeforeGap ? [sample, { ...sample, ...gap, atMs: sample.atMs + 1 }] : sample;
  });
}

/** A device's recent steps, as the charts take them. */
export function useStepSamples(site: LiveSite, device: string): Sample[] {
  const [samples, setSamples] = useState<Sample[]>([]);
  const [steps] = useState(() => new Map<number, StoredStep>());
  usePolling(async () => {
    const nowMs = site.state?.atMs ?? 0;
    const oldestMs = nowMs - STEPS_SHOWN_MIN * 60_000;
    const sinceMs = Math.floor([...steps.keys()].reduce((newest, atMs) => Math.max(newest, atMs), oldestMs));
    const query = new URLSearchParams({ device, sinceMs: String(sinceMs) });
    // The agent's own details fail at the same time, and say why.
    const text = await site
      .fetch('GET', `/steps?${query}`)
      .then((response) => response.text())
      .catch(() => '');
    for (const line of text.split('\n').filter(Boolean)) {
      const step: StoredStep = JSON.parse(line);
      if (step.failure === null) steps.set(step.endedAtMs, step);
    }
    for (const atMs of steps.keys()) if (atMs < oldestMs) steps.delete(atMs);
    setSamples(samplesOf([...steps.values()].sort((a, b) => a.endedAtMs - b.endedAtMs)));
  }, 2 * POLL_MS);
  return samples;
}
