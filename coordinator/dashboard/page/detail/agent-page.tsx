import type { JSX } from 'preact';
import type { SiteState } from '../../../../shared/api/feed.js';
import { gainTo, rowOf } from '../../../../shared/api/feed-rows.js';
import type { AgentView, DeviceView } from '../../../../shared/api/fleet-view.js';
import { formatCount } from '../../../../shared/base/units.js';
import type { Explanation } from '../../../../shared/planning/plan.js';
import { OVERVIEW_LINK } from '../address.js';
import { AgentTable } from '../agent-table.js';
import { ChartGrid } from '../charts/chart-grid.js';
import { TokenForm } from '../controls/token-form.js';
import { EventLog } from '../event-log.js';
import type { LiveSite } from '../live-site.js';
import { AgentName, Card, Load, Sentence, State } from '../parts.js';
import { SplitModel } from '../picture/split-model.js';
import { formatAge, formatGap } from '../wording.js';
import { AgentControls } from './agent-controls.js';
import { STEPS_SHOWN_MIN, useAgentDetail, useStepSamples } from './agent-data.js';
import { FactsCard, LinksCard } from './facts-card.js';
import { SettingsCard } from './settings-card.js';
import { StepCard } from './step-card.js';

interface PageProps {
  id: string;
  site: LiveSite;
  state: SiteState;
}

const WHY_TITLES = {
  split: 'Why this server and cut',
  local: 'Why it trains alone',
  server: 'Why it only sends tokens',
};

function Why(props: { device: DeviceView; explanation: Explanation | null; state: SiteState }): JSX.Element {
  const { device, explanation, state } = props;
  const { assigned } = device;
  return (
    <Card title={assigned ? WHY_TITLES[assigned.placement ?? 'split'] : 'Why it has no server'}>
      {assigned && (
        <div class="placement">
          <SplitModel
            layers={assigned.layers}
            total={state.plan.modelLayers ?? assigned.layers + 1}
            gainDb={gainTo(device, assigned.server) ?? null}
          />
          {assigned.placement !== 'local' && (
            <span class="server">
              <AgentName id={assigned.server} />
            </span>
          )}
        </div>
      )}
      <ul class="reasons">
        {(explanation?.reasons ?? [device.waitingFor ?? 'The plan has no explanation for it yet.']).map((reason) => (
          <li key={reason}>{reason}</li>
        ))}
      </ul>
      {explanation && explanation.binding.length > 0 && (
        <p class="hint">
          Limits that bind: <Sentence text={explanation.binding.map((limit) => `\`${limit}\``).join(' ')} />
        </p>
      )}
    </Card>
  );
}

function DeviceCharts({ id, site, state }: PageProps): JSX.Element {
  const samples = useStepSamples(site, id);
  const { events } = site.fleet;
  return (
    <ChartGrid
      title="Steps over time"
      {...{ samples, events }}
      stabilityTerm={state.stabilityTerm}
      nowMs={state.atMs}
      spansMin={[2, STEPS_SHOWN_MIN]}
    />
  );
}

function MeasuredLosses({ step, training, heldOut }: { step: number; training: number; heldOut: number }): JSX.Element {
  return (
    <p>
      Measured after step {step}: a loss of {training.toFixed(3)} on training rows and {heldOut.toFixed(3)} on held-out
      rows, a gap of {formatGap(heldOut - training)}.
    </p>
  );
}

function describe(agent: AgentView, nowMs: number): string {
  const losses = agent.role === 'device' && [
    agent.failedSteps > 0 && `${agent.failedSteps} failed`,
    agent.droppedSteps > 0 && `${agent.droppedSteps} dropped`,
    ...(agent.pendingCheckpoints ?? []).map(({ job, step }) => `step ${step} of ${job} not stored yet`),
  ];
  return [
    agent.role === 'device' ? 'Device' : 'Server',
    agent.hardware,
    `release ${agent.release}`,
    `seen ${formatAge(nowMs - agent.lastSeenAtMs)}`,
    formatCount(agent.steps, 'step'),
    ...(losses || []),
  ]
    .filter(Boolean)
    .join(' · ');
}

export function AgentPage({ id, site, state }: PageProps): JSX.Element {
  const { detail, problem } = useAgentDetail(site, id);
  const agent = detail?.agent;
  const row = site.fleet.rows.get(id) ?? (agent && rowOf(agent));
  return (
    <div class="overview">
      <section class="summary" aria-label="Summary">
        <div>
          <a class="back" href={OVERVIEW_LINK}>
            ← Fleet
          </a>
          <h1>
            <bdi>{id}</bdi> {row && <State row={row} />}
          </h1>
          <p>{agent && describe(agent, state.atMs)}</p>
          {agent?.waitingFor && (
            <p>
              <Sentence text={agent.waitingFor} />
            </p>
          )}
          {agent?.job?.losses && <MeasuredLosses {...agent.job.losses} />}
          {agent?.job?.contributes === false && <p>It contributes nothing to the fleet's rounds.</p>}
          {agent?.role === 'device' && agent.unmetLimit && <p class="warn">{agent.unmetLimit}</p>}
          {agent?.role === 'device' && agent.lastFailure && <p>Last failure: {agent.lastFailure}</p>}
          {problem && <p class="problem">{problem}</p>}
        </div>
        {row?.role === 'server' && row.devices > 0 && <Load load={row.load} />}
      </section>
      {detail && agent && row && (
        <>
          <div class="column">
            {agent.role === 'device' ? (
              <>
                <Why device={agent} explanation={detail.explanation} state={state} />
                <div class="pair">
                  <StepCard device={agent} nowMs={state.atMs} />
                  <div class="column">
                    <SettingsCard agent={agent} />
                    <LinksCard device={agent} />
                  </div>
                </div>
                <DeviceCharts {...{ id, site, state }} />
              </>
            ) : (
              <>
                <SettingsCard agent={agent} />
                <AgentTable title="Its devices" rows={site.fleet.devices.filter(({ server }) => server === id)} />
              </>
            )}
          </div>
          <div class="column side">
            {!site.isOperator && <TokenForm site={site} />}
            <AgentControls {...{ site, state, agent, row }} />
            <FactsCard agent={agent} />
            <EventLog events={site.fleet.events.filter((event) => event.agent === id)} />
          </div>
        </>
      )}
    </div>
  );
}
