import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Agent as HttpAgent, WebSocket as UndiciWebSocket, fetch as undiciFetch } from 'undici';
import { type AgentConfigInput, parseAgentConfig, startAgent } from '../../agent/index.js';
import { type HostOptions, hostSite } from '../../deploy/hosting/host-site.js';
import { ApiClient } from '../../shared/client/api-client.js';
import { enrolledAccess, log } from './identities.js';

/** A site in this process, on loopback, that takes invitations. With `secure: true` it needs `hasSafeBroker`. */
export async function startInvitingSite(options: Partial<HostOptions> = {}) {
  const dataFolder = options.dataFolder ?? mkdtempSync(join(tmpdir(), 'edgesplit-test-'));
  const hosted = await hostSite({ dataFolder, host: '127.0.0.1', port: 0, natsPort: 0, log, ...options });
  const site = await hosted.coordinator.leading();
  const api = new ApiClient({ url: hosted.url, token: hosted.token, ca: hosted.access.ca });
  const agents: Awaited<ReturnType<typeof startAgent>>[] = [];
  return {
    dataFolder,
    hosted,
    site,
    /** `api.invite({ uses })` gives `{ url }`. */
    api,
    /** A Node agent in this process, enrolled if the site is secure. It is emulated unless `driver` says otherwise. */
    async addAgent(input: AgentConfigInput) {
      const config = parseAgentConfig({ data: dataFolder, driver: 'emulator', ...input });
      const access = hosted.isSecure
        ? await enrolledAccess(dataFolder, config.id, { role: config.role, nats: hosted.access.url })
        : hosted.access;
      agents.push(await startAgent(config, { access, log }));
      return agents[agents.length - 1];
    },
    async stop() {
      await Promise.all(agents.map((agent) => agent.crash()));
      await hosted.stop();
      if (!options.dataFolder) rmSync(dataFolder, { recursive: true, force: true });
    },
  };
}
export type InvitingSite = Awaited<ReturnType<typeof startInvitingSite>>;

/** A page's `fetch` and `WebSocket`, trusting `ca`, to put among this process's globals. */
export function pageNetwork(ca?: string) {
  const dispatcher = new HttpAgent({ connect: { ca } });
  return {
    fetch: (url: string, init: object = {}) => undiciFetch(url, { ...init, dispatcher }),
    WebSocket: class extends UndiciWebSocket {
      constructor(url: string) {
        super(url, { dispatcher });
      }
    },
  };
}
