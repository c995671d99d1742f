import type { JSX } from 'preact';
import { useEffect, useLayoutEffect, useState } from 'preact/hooks';
import type { SiteState } from '../../../shared/api/feed.js';
import { openAgentId } from './address.js';
import { AgentTable } from './agent-table.js';
import { ChartGrid } from './charts/chart-grid.js';
import { EmulatorControls } from './controls/emulator-controls.js';
import { InvitePanel } from './controls/invite-panel.js';
import { JobControls } from './controls/job-controls.js';
import { PlanControls } from './controls/plan-controls.js';
import { TokenForm } from './controls/token-form.js';
import { AgentPage } from './detail/agent-page.js';
import { EventLog } from './event-log.js';
import type { LiveSite } from './live-site.js';
import { Sentence } from './parts.js';
import { FleetPicture } from './picture/fleet-picture.js';
import { RoundsCard } from './rounds-card.js';
import { Summary } from './summary.js';
import { useTheme } from './theme.js';
import { ConnectionNotice, StorageNotices, TopBar } from './top-bar.js';

const STAGE = { picture: 0, controls: 1, charts: 2, table: 3 };

/** One more part of the page after each frame, so that opening a large fleet is never one long task. */
function useStage(): number {
  const [stage, setStage] = useState(STAGE.picture);
  useEffect(() => setStage(Math.min(stage + 1, STAGE.table)), [stage]);
  return stage;
}

function Overview({ site, state }: { site: LiveSite; state: SiteState }): JSX.Element {
  const { fleet } = site;
  const job = state.job ?? state.stoppedJob;
  const stage = useStage();
  const hasAgents = fleet.rows.size > 0;
  return (
    <div class="overview">
      <Summary fleet={fleet} state={state} />
      <div class="column">
        <FleetPicture fleet={fleet} state={state} />
        {stage >= STAGE.charts && (hasAgents || fleet.samples.length > 0) && (
          <ChartGrid
            title="The mean device over time"
            samples={fleet.samples}
            events={fleet.events}
            nowMs={state.atMs}
            stabilityTerm={state.stabilityTerm}
          />
        )}
        {stage >= STAGE.charts && job?.workload === 'lora' && (job.share ?? 'none') !== 'none' && (
          <RoundsCard key={job.id} {...{ site, state, job }} />
        )}
      </div>
      {stage >= STAGE.controls && (
        <div class="column side">
          {!site.isOperator && <TokenForm site={site} />}
          <PlanControls site={site} state={state} />
          <JobControls site={site} state={state} />
          {site.isOperator && <InvitePanel site={site} />}
          {state.hasEmulator && <EmulatorControls site={site} />}
          <EventLog events={fleet.events} />
        </div>
      )}
      <div class="column">
        {stage >= STAGE.table && hasAgents && <AgentTable title="Agents" rows={[...fleet.rows.values()]} />}
      </div>
    </div>
  );
}

export function App({ site }: { site: LiveSite }): JSX.Element {
  const [, setRevision] = useState(0);
  const [theme, swapTheme] = useTheme();
  useLayoutEffect(() => {
    site.onChange = () => setRevision((revision) => revision + 1);
    addEventListener('hashchange', () => {
      site.onChange();
      scrollTo(0, 0);
      document.querySelector('main')?.focus({ preventScroll: true });
    });
  }, [site]);

  const { state, connection, failure } = site;
  const agentId = openAgentId();
  const isLocked = connection.kind === 'locked';
  document.title = [agentId, state?.site, 'edgesplit'].filter(Boolean).join(' · ');
  return (
    <>
      <TopBar site={site} theme={theme} swapTheme={swapTheme} />
      <ConnectionNotice site={site} />
      {!isLocked && <StorageNotices storage={state?.storage} />}
      {!isLocked && state?.methodFailure && (
        <p class="notice lasting warn" role="alert">
          <Sentence text={state.methodFailure} />
        </p>
      )}
      <main tabIndex={-1} class={connection.kind === 'live' || isLocked ? '' : 'outdated'}>
        {!state && connection.kind === 'connecting' && <p class="empty soft">Connecting to the coordinator…</p>}
        {isLocked && (
          <div class="gate">
            <TokenForm site={site} />
          </div>
        )}
        {state && !isLocked && agentId === undefined && <Overview site={site} state={state} />}
        {state && !isLocked && agentId !== undefined && (
          <AgentPage key={agentId} id={agentId} site={site} state={state} />
        )}
      </main>
      {failure && (
        <div class="toast" role="alert">
          <span>
            <Sentence text={failure} />
          </span>
          <button type="button" onClick={() => site.report(undefined)}>
            Dismiss
          </button>
        </div>
      )}
    </>
  );
}
