// Weights and method. A change is previewed, and takes effect only when applied.

import type { JSX } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { Preview } from '../../../../shared/api/bodies.js';
import type { SiteState } from '../../../../shared/api/feed.js';
import { SerialQueue } from '../../../../shared/async/serial-queue.js';
import { messageOf } from '../../../../shared/base/errors.js';
import { formatCount, formatSi } from '../../../../shared/base/units.js';
import { METHODS, type Method } from '../../../../shared/planning/plan.js';
import type { Weights } from '../../../../shared/planning/scenario.js';
import { describeStabilityTerm } from '../../../../shared/planning/stability.js';
import type { LiveSite } from '../live-site.js';
import { Action, Card } from '../parts.js';
import { formatChange, formatPlain } from '../wording.js';

const PREVIEW_AFTER_MS = 150;
const SLIDER_TOP = 10;

/** Any other is a baseline. */
const METHOD_NOTES: Record<string, string> = {
  optimal: 'the default',
  paper: 'as published',
  unmanaged: 'no coordinator',
};
/** Offered only while one is in force. */
const OLDER_NAMES: Record<string, string> = { 'edge-only': 'shallowest-cut', 'local-only': 'deepest-cut' };

const OBJECTIVES = [
  { weight: 'delay', total: 'delayS', label: 'Delay', format: (value: number) => formatSi(value, 's') },
  { weight: 'energy', total: 'energyJ', label: 'Energy', format: (value: number) => formatSi(value, 'J') },
  { weight: 'stability', total: 'stability', label: 'Stability', format: formatPlain },
] as const;

interface Draft {
  weights: Weights;
  method: Method;
}
type Outcome = { of: string } & ({ preview: Preview } | { problem: string });

/** One solve at a time: a dragged slider must not queue work on the coordinator. */
function usePreview(site: LiveSite, draft: Draft | undefined): Outcome | undefined {
  const [outcome, setOutcome] = useState<Outcome | undefined>(undefined);
  const [previews] = useState(() => new SerialQueue());
  const of = JSON.stringify(draft ?? null);
  useEffect(() => {
    if (!draft) return setOutcome(undefined);
    let isWanted = true;
    const solve = async (): Promise<void> => {
      if (!isWanted) return;
      const result = await site.request<Preview>('POST', '/preview', draft).then(
        (preview) => ({ preview }),
        (error) => ({ problem: messageOf(error) }),
      );
      if (isWanted) setOutcome({ of, ...result });
    };
    const timer = setTimeout(() => void previews.run(solve), PREVIEW_AFTER_MS);
    return () => {
      isWanted = false;
      clearTimeout(timer);
    };
  }, [of]);
  return outcome;
}

function TradeOff({ preview: { present, proposed, moves } }: { preview: Preview }): JSX.Element {
  const before = present.mean;
  const after = proposed.mean;
  if (!before || !after) return <p class="hint">It would serve {formatCount(proposed.devices, 'device')}.</p>;
  return (
    <table>
      <caption>Predicted means; {formatCount(moves, 'device')} would move</caption>
      <tbody>
        {OBJECTIVES.map(({ total, label, format }) => {
          const change = after[total] / before[total] - 1;
          return (
            <tr key={total}>
              <th scope="row">{label}</th>
              <td class="number">
                <span class="soft">{format(before[total])} →</span> {format(after[total])}
              </td>
              <td class={`number ${Math.abs(change) < 0.005 ? 'soft' : change < 0 ? 'better' : 'worse'}`}>
                {formatChange(change)}
              </td>
            </tr>
          );
        })}
      </tbody>
    </table>
  );
}

export function PlanControls({ site, state }: { site: LiveSite; state: SiteState }): JSX.Element {
  const [edited, setEdited] = useState<Draft | undefined>(undefined);
  const inForce: Draft = { weights: state.weights, method: state.method };
  const shown = edited ?? inForce;
  const draft = JSON.stringify(shown) === JSON.stringify(inForce) ? undefined : shown;
  const outcome = usePreview(site, draft);
  // Once the feed shows the draft in force, follow the feed again, and with it other operators' changes.
  useEffect(() => void (draft ?? setEdited(undefined)), [draft, edited]);

  const weigh = (name: keyof Weights, value: number): void => {
    if (value >= 0) setEdited({ ...shown, weights: { ...shown.weights, [name]: value } });
  };
  return (
    <Card title="What to plan for">
      <fieldset class="stack" disabled={!site.canOperate}>
        {OBJECTIVES.map(({ weight, label }) => (
          <div class="weight" key={weight}>
            <label for={`weight-${weight}`}>{label}</label>
            <input
              id={`weight-${weight}`}
              type="range"
              min="0"
              max={Math.max(SLIDER_TOP, state.weights[weight])}
              step="0.1"
              value={shown.weights[weight]}
              onInput={({ currentTarget }) => weigh(weight, currentTarget.valueAsNumber)}
            />
            <TypedWeight label={label} value={shown.weights[weight]} onType={(value) => weigh(weight, value)} />
          </div>
        ))}
        {state.stabilityTerm && <p class="hint">{describeStabilityTerm(state.stabilityTerm)}</p>}
        <label class="field">
          Method
          <select
            value={shown.method}
            onChange={({ currentTarget }) => setEdited({ ...shown, method: currentTarget.value as Method })}
          >
            {METHODS.filter((method) => method === state.method || !OLDER_NAMES[method]).map((method) => (
              <option key={method} value={method}>
                {method}: {METHOD_NOTES[method] ?? OLDER_NAMES[method] ?? 'baseline'}
              </option>
            ))}
            {state.ownMethods?.map((method) => (
              <option key={method} value={method}>
                {method}: your own
              </option>
            ))}
          </select>
        </label>
        {draft ? (
          <>
            <div class="preview" aria-live="polite" aria-busy={outcome?.of !== JSON.stringify(draft)}>
              {!outcome && <p class="hint">Solving…</p>}
              {outcome && ('preview' in outcome ? <TradeOff preview={outcome.preview} /> : <p>{outcome.problem}</p>)}
            </div>
            <div class="row">
              <Action site={site} class="primary" method="PATCH" path="/settings" body={draft}>
                Apply
              </Action>
              <button type="button" onClick={() => setEdited(undefined)}>
                Discard
              </button>
            </div>
          </>
        ) : (
          <p class="hint">Move a weight to preview the trade-off.</p>
        )}
      </fieldset>
    </Card>
  );
}

/** Keeps half-typed text such as `0.` or nothing at all, which a redraw from the number would wipe. */
function TypedWeight(props: { label: string; value: number; onType(value: number): void }): JSX.Element {
  const [typed, setTyped] = useState<string | undefined>(undefined);
  return (
    <input
      type="text"
      inputMode="decimal"
      aria-label={`${props.label} weight`}
      value={typed ?? props.value}
      onBlur={() => setTyped(undefined)}
      onInput={({ currentTarget: { value } }) => {
        setTyped(value);
        if (value.trim() !== '') props.onType(Number(value.replace(',', '.')));
      }}
    />
  );
}
