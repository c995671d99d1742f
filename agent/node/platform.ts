import { createLogger, type Logger } from '../../shared/base/log.js';
import { RELEASE } from '../../shared/node/release.js';
import { Broker, type BrokerAccess, DEFAULT_NATS_URL } from '../../shared/transport/nats.js';
import { Subjects } from '../../shared/transport/subjects.js';
import { type AgentConfig, statedFactsOf } from '../config.js';
import type { Platform } from '../platform.js';
import { agentFolder, lockFolder } from './folder.js';
import { folderStorage } from './storage.js';

export interface AgentOptions {
  /** Default: the config's `nats` and `site`, with no credentials. */
  access?: BrokerAccess;
  log?: Logger;
  /** Gives up the wait for the first connection. */
  signal?: AbortSignal;
}

/** The drivers and the training code load only when they are used, which keeps an idle agent light. */
export function nodePlatform(config: AgentConfig, options: AgentOptions): Platform {
  const { id, role } = config;
  const {
    access = { url: config.nats ?? DEFAULT_NATS_URL, site: config.site },
    log = createLogger(id),
    signal,
  } = options;
  const folder = agentFolder(config);
  const inboxPrefix = new Subjects(access.site).inbox(id);
  return {
    release: RELEASE,
    log,
    openStorage: async () => folderStorage(folder, lockFolder(folder)),
    async openHardware(isLinkUp, log) {
      const stated = statedFactsOf(config);
      if (config.driver === 'emulator') {
        const { Emulator } = await import('../hardware/emulator/emulator.js');
        return new Emulator(id, role, stated, config.emulation);
      }
      const { openHost } = await import('../hardware/host.js');
      return openHost({ role, stated, settings: config.hardware, folder, log, isLinkUp });
    },
    connect: (purpose, log) =>
      Broker.connect(access, { name: `${id} (${purpose})`, inboxPrefix, log, signal, patienceS: Infinity }),
    loadTraining: async () => (await import('./training.js')).nodeTraining,
  };
}
