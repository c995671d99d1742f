// A real site with one server and one device, all in this process and on loopback.

import { startAgent } from '../../agent/agent.js';
import { type AgentConfigInput, parseAgentConfig } from '../../agent/config.js';
import { Teardown } from '../../agent/control/lifecycle.js';
import { hostSite } from '../../deploy/hosting/host-site.js';
import { dashboardLink } from '../../shared/api/bodies.js';
import { pause } from '../../shared/async/time.js';
import { InputError } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import { ApiClient } from '../../shared/client/api-client.js';

export const LOCAL_DEVICE = 'device';
const LOCAL_SERVER = 'server';
const REPORT_INTERVAL_S = 1;
const POLL_S = 0.05;

type Training = NonNullable<AgentConfigInput['training']>;

export interface LocalSiteOptions {
  dataFolder: string;
  /** For the dashboard. 0 is any free port. */
  port: number;
  device: Training;
  server: Training;
  log: Logger;
  signal: AbortSignal;
}

export interface LocalSite {
  api: ApiClient;
  dashboardLink: string;
  /** The device saves first. */
  stop(): Promise<void>;
}

/** Resolves once both agents have joined, with no job set. */
export async function startLocalSite(options: LocalSiteOptions): Promise<LocalSite> {
  const { dataFolder, port, log, signal } = options;
  const teardown = new Teardown();
  try {
    const hosted = await hostSite({ dataFolder, port, natsPort: 0, settings: { job: null }, log, signal });
    teardown.add({ close: () => hosted.stop() });
    if (hosted.isSecure)
      throw new InputError(`${dataFolder} belongs to a site with enrolled agents. Choose another --data.`);
    const site = await hosted.coordinator.leading();
    const agents = [
      { id: LOCAL_SERVER, role: 'server', training: options.server },
      { id: LOCAL_DEVICE, role: 'device', training: options.device },
    ];
    for (const each of agents) {
      const config = parseAgentConfig({ ...each, data: dataFolder, reportIntervalS: REPORT_INTERVAL_S });
      const agent = await startAgent(config, { access: hosted.access, log, signal });
      teardown.add({ close: () => agent.stop() });
    }
    while (!signal.aborted && !agents.every(({ id }) => site.agent(id)?.online)) await pause(POLL_S, signal);
    const { url, token } = hosted;
    return { api: new ApiClient({ url, token }), dashboardLink: dashboardLink(hosted), stop: () => teardown.run() };
  } catch (error) {
    await teardown.run();
    throw error;
  }
}
