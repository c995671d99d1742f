// A running fleet as a scenario, with what its reader should know of where the figures come from.
import type { AgentView } from '../shared/api/fleet-view.js';
import { API } from '../shared/api/paths.js';
import { tolerant } from '../shared/base/tolerant.js';
import { formatCount } from '../shared/base/units.js';
import type { ApiClient } from '../shared/client/api-client.js';
import { type Scenario, scenarioSchema } from '../shared/planning/scenario.js';

const MOST_NAMED = 5;

function noteOn(agents: AgentView[], fact: string): string[] {
  if (agents.length === 0) return [];
  const ids = agents.slice(0, MOST_NAMED).map(({ id }) => id);
  return [`${fact}: ${ids.join(', ')}${agents.length > MOST_NAMED ? ` and ${agents.length - MOST_NAMED} more` : ''}.`];
}

export async function readLiveScenario(api: ApiClient): Promise<{ scenario: Scenario; notes: string[] }> {
  const [scenario, { site, epoch, agents }, { calibrate }] = await Promise.all([
    api.request('GET', `${API}/scenario`, tolerant(scenarioSchema)),
    api.fleet(),
    api.settings(),
  ]);
  const { servers, devices } = scenario;
  const ids = new Set([...servers, ...devices].map(({ id }) => id));
  const included = agents.filter(({ id }) => ids.has(id));
  const isCalibrated = ({ calibration }: AgentView): boolean => calibrate && Object.keys(calibration).length > 0;
  const hasTables = [...servers, ...devices].some(({ clockTable }) => clockTable);
  const notes = [
    `Site ${site} at epoch ${epoch}, ${new Date().toISOString()}: ${formatCount(devices.length, 'device')} and ${formatCount(servers.length, 'server')}.`,
    ...noteOn(
      included.filter(({ emulated }) => emulated),
      'Emulated, not real hardware',
    ),
    ...noteOn(
      included.filter((agent) => !isCalibrated(agent)),
      'As reported, not calibrated by measured steps',
    ),
    ...noteOn(
      agents.filter(({ id }) => !ids.has(id)),
      'Left out, being offline or not ready for the job',
    ),
    ...(hasTables
      ? ["Where there is a clockTable, edit that: it replaces the unit's clocks, cores, flopsPerCycle and kappa."]
      : []),
  ];
  return { scenario, notes };
}
