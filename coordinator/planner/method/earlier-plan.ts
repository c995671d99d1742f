// A plan that was made for an earlier scenario, which may have had other devices, servers and limits.
import { settingOf } from '../../../shared/planning/device-setting.js';
import type { Plan } from '../../../shared/planning/plan.js';
import type { Scenario } from '../../../shared/planning/scenario.js';
import type { Decision } from './decision.js';

export function decisionOf(scenario: Scenario, plan: Pick<Plan, 'devices' | 'servers'>): Decision {
  const settings = new Map(plan.devices.map((planned) => [planned.id, settingOf(planned)]));
  const clocksHz = new Map(plan.servers.map(({ id, clockHz }) => [id, clockHz]));
  return {
    settings: scenario.devices.map(({ id }) => settings.get(id)),
    serverClocksHz: scenario.servers.map(({ id }) => clocksHz.get(id) ?? 0),
  };
}
