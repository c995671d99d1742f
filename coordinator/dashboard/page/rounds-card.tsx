// A job's rounds: which layers the fleet averages, and who took part.
import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { DeviceRow, SiteState } from '../../../shared/api/feed.js';
import { compareIds } from '../../../shared/api/feed-rows.js';
import {
  type JobRoundsView,
  PARTS,
  type Participant,
  ROUNDS_SHOWN,
  type RoundRecord,
} from '../../../shared/api/rounds.js';
import { messageOf } from '../../../shared/base/errors.js';
import { formatCount, formatSi } from '../../../shared/base/units.js';
import { type LoraJob, ROUND_DEFAULTS } from '../../../shared/protocol/job.js';
import type { LiveSite } from './live-site.js';
import { AgentName, Card, Sentence } from './parts.js';
import { usePolling } from './polling.js';
import { formatAge, formatGap, GAP_MEANING } from './wording.js';

const POLL_MS = 2000;
const ROWS_SHOWN = 12;
/** More layers than this leave no room for a figure in each. */
const MOST_LABELLED_LAYERS = 16;

const PART_NAMES: Record<string, string> = {
  [PARTS.counted]: 'counted',
  [PARTS.late]: 'late',
  [PARTS.absent]: 'absent',
  [PARTS.leftOut]: 'left out',
};

function describeSharing({ share, roundEverySteps = ROUND_DEFAULTS.everySteps }: LoraJob): string {
  const what = share === 'all' ? 'Every layer is averaged' : "The layers past each device's cut are averaged";
  return `${what} every ${roundEverySteps === 1 ? 'step' : `${roundEverySteps} steps`}.`;
}

function describeLatest({ history }: RoundRecord): string {
  const { counted, late, absent, leftOut, closedBy, openS } = history[history.length - 1];
  const others = [late && `${late} late`, absent && `${absent} absent`, leftOut && `${leftOut} left out`];
  const end = closedBy === 'stop' ? 'when the job stopped' : `after ${formatSi(openS, 's')}`;
  return `The latest round had ${[`${formatCount(counted, 'device')} on time`, ...others].filter(Boolean).join(', ')}, and closed ${closedBy === 'deadline' ? 'at its deadline' : end}.`;
}

function SharedLayers({ updatesByLayer }: RoundRecord): JSX.Element {
  const most = Math.max(1, ...updatesByLayer);
  const isLabelled = updatesByLayer.length <= MOST_LABELLED_LAYERS;
  return (
    <figure>
      <figcaption class="hint">Layers, first to last, by how many updates the latest round averaged</figcaption>
      <ol class="shared-layers">
        {updatesByLayer.map((updates, index) => (
          <li
            key={index}
            class={updates === 0 ? 'unshared' : ''}
            style={{ '--fill': `${15 + (45 * updates) / most}%` }}
            title={`Layer ${index + 1}: ${updates === 0 ? 'not shared' : formatCount(updates, 'update')}`}
          >
            {isLabelled && (updates || '–')}
          </li>
        ))}
      </ol>
    </figure>
  );
}

function Parts({ parts, round }: { parts: string; round: number }): JSX.Element {
  const letters = [...parts.padStart(ROUNDS_SHOWN, PARTS.none)];
  return (
    <span class="parts">
      {letters.map((letter, index) => {
        const name = PART_NAMES[letter];
        const title = name && `Round ${round - letters.length + 1 + index}: ${name}`;
        return <i key={index} data-part={name} title={title} />;
      })}
    </span>
  );
}

function sharedBy({ update }: Participant, row: DeviceRow | undefined, layers: number): string {
  if (row?.contributes === false) return 'declines';
  if (!update) return '–';
  return update.fromLayer + 1 === layers ? String(layers) : `${update.fromLayer + 1}–${layers}`;
}

function Participants({ record, rows }: { record: RoundRecord; rows: DeviceRow[] }): JSX.Element {
  const byId = new Map(rows.map((row) => [row.id, row]));
  const known = new Set(record.devices.map(({ id }) => id));
  const all = [...record.devices, ...rows.flatMap(({ id }) => (known.has(id) ? [] : { id, parts: '', rounds: 0 }))];
  const isCut = all.length > ROWS_SHOWN;
  const trouble = ({ parts }: Participant): number =>
    isCut ? 2 * Number(parts.includes(PARTS.leftOut)) + Number(parts.includes(PARTS.absent)) : 0;
  const shown: Participant[] = all
    .sort((a, b) => trouble(b) - trouble(a) || compareIds(a.id, b.id))
    .slice(0, ROWS_SHOWN);
  return (
    <>
      <div class="scroller">
        <table>
          <thead>
            <tr>
              <th>Device</th>
              <th>Latest rounds</th>
              <th class="number">Shares</th>
              <th class="number optional" title="Its samples, after the cap">
                Weight
              </th>
              <th class="number" title={GAP_MEANING}>
                Gap
              </th>
            </tr>
          </thead>
          <tbody>
            {shown.map((device) => (
              <tr key={device.id}>
                <td>
                  <AgentName id={device.id} />
                </td>
                <td>
                  <Parts parts={device.parts} round={record.round} />
                </td>
                <td class="number">{sharedBy(device, byId.get(device.id), record.updatesByLayer.length)}</td>
                <td class="number optional">{device.update?.weight.toLocaleString('en') ?? '–'}</td>
                <td class="number">{formatGap(byId.get(device.id)?.lossGap)}</td>
              </tr>
            ))}
          </tbody>
        </table>
      </div>
      {shown.map(
        ({ id, parts, leftOut }) =>
          leftOut &&
          parts.includes(PARTS.leftOut) && (
            <p key={id} class="hint warn">
              Round {leftOut.round} left out the update of <bdi>{id}</bdi>: {leftOut.reason}.
            </p>
          ),
      )}
      <footer class="card-foot">
        {Object.values(PART_NAMES).map((name) => (
          <span key={name} class="key" data-part={name}>
            {name}
          </span>
        ))}
        <span>Shares: the layers in its latest update</span>
        <span>Gap: held-out loss less training loss, measured</span>
        {isCut && (
          <span>
            {ROWS_SHOWN} of {formatCount(all.length, 'device')}, those with trouble first
          </span>
        )}
      </footer>
    </>
  );
}

export function RoundsCard({ site, state, job }: { site: LiveSite; state: SiteState; job: LoraJob }): JSX.Element {
  const [view, setView] = useState<JobRoundsView | undefined>(undefined);
  const [problem, setProblem] = useState<string | undefined>(undefined);
  usePolling(async () => {
    const read = site.request<JobRoundsView>('GET', `/rounds/record?${new URLSearchParams({ job: job.id })}`);
    setProblem(await read.then((answer) => void setView(answer), messageOf));
  }, POLL_MS);
  const { latest, open } = view ?? {};
  const standing = (
    <span class="legend">
      {latest && (
        <span>
          <strong>Round {latest.round}</strong>, {formatAge(state.atMs - latest.closedAtMs)}
        </span>
      )}
      {open && open.awaited > 0 && (
        <span>
          round {open.round} waits for {formatCount(open.awaited, 'device')}, at most {Math.ceil(open.deadlineInS)} s
        </span>
      )}
    </span>
  );
  return (
    <Card title="Rounds" aside={standing}>
      <p class="hint">
        {describeSharing(job)} {latest ? describeLatest(latest) : view && 'There has been no round yet.'}
      </p>
      {problem && site.connection.kind === 'live' && (
        <p class="problem">
          <Sentence text={problem} />
        </p>
      )}
      {latest && <SharedLayers {...latest} />}
      {latest && <Participants record={latest} rows={site.fleet.devices} />}
    </Card>
  );
}
