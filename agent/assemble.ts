// Puts an agent together from what its platform offers. Nothing that this module reaches needs Node.

import { unlessAborted } from '../shared/async/time.js';
import type { Report } from '../shared/protocol/messages.js';
import type { Connection } from '../shared/transport/connection.js';
import { DropCounter } from '../shared/transport/drop-counter.js';
import { type AgentConfig, statedFactsOf } from './config.js';
import { ControlChannel } from './control/control-channel.js';
import { FactReader } from './control/facts.js';
import { type Agent, runAgent, Teardown } from './control/lifecycle.js';
import { type OwnerControls, ownerControls } from './control/owner.js';
import { RecentLog } from './control/recent-log.js';
import { Reconciler } from './control/reconciler.js';
import { composeReport, nextInstance } from './control/report.js';
import { RestWatch } from './control/rest.js';
import { openDeviceRole, openServerRole } from './control/roles.js';
import type { Platform } from './platform.js';

/** A server reports more often, since its loss stops every device on it. */
const REPORT_INTERVAL_S = { device: 2, server: 1 };
const LINK_CHECK_MS = 2000;

export type AssembledAgent = Agent & { readonly owner: OwnerControls };

/** Resolves once connected. If it fails, it first closes what it had opened. */
export async function assemble(config: AgentConfig, platform: Platform): Promise<AssembledAgent> {
  const teardown = new Teardown();
  try {
    return await openAndRun(config, platform, teardown);
  } catch (error) {
    await teardown.run();
    throw error;
  }
}

/** The hardware opens before any connection does, and until then the link counts as down. */
class LinkCheck {
  connection: Connection | undefined;

  async isUp(): Promise<boolean> {
    if (!this.connection?.connected) return false;
    return unlessAborted(this.connection.flush(), AbortSignal.timeout(LINK_CHECK_MS)).then(
      () => true,
      () => false,
    );
  }
}

async function openAndRun(config: AgentConfig, given: Platform, teardown: Teardown): Promise<AssembledAgent> {
  const recentLog = new RecentLog();
  const platform = { ...given, log: recentLog.tap(given.log) };
  const { id, role } = config;
  const { log, release } = platform;
  const malformed = new DropCounter(log, 'a malformed message');
  const linkCheck = new LinkCheck();

  const storage = teardown.add(await platform.openStorage());
  const hardware = teardown.add(await platform.openHardware(() => linkCheck.isUp(), log));
  // Stated facts that contradict each other are refused before anything connects.
  const facts = new FactReader(role, hardware, statedFactsOf(config), malformed);

  // Two connections, so that a report never queues behind a tensor.
  const control = teardown.add(await platform.connect('control', log));
  linkCheck.connection = control;
  const tensors = teardown.add(await platform.connect('link', log));

  const intervalS = config.reportIntervalS ?? REPORT_INTERVAL_S[role];
  const accepted = (report: Report): void => recentLog.noteDelivered(report.log);
  const channel = new ControlChannel(control, { id, role, intervalS, malformed, log, accepted });
  const stopping = new AbortController();
  const parts = { config, platform, storage, hardware, facts, control, tensors, channel, malformed };
  const behaviour = teardown.add(
    role === 'server' ? openServerRole(parts, stopping.signal) : await openDeviceRole(parts),
  );
  const rest = new RestWatch(config, hardware, intervalS, log);
  const reconciler = new Reconciler({ channel, hardware, behaviour, facts, rest, log });

  const sources = { identity: await nextInstance(storage), release, hardware, behaviour, reconciler, malformed };
  const agent = runAgent({
    id,
    hardware,
    connections: [control, tensors],
    channel,
    behaviour,
    reconciler,
    compose: (held) => ({ ...composeReport(sources, held), log: recentLog.lines() }),
    stopping,
    teardown,
  });
  return { ...agent, owner: ownerControls({ control, channel, behaviour, reconciler }) };
}
