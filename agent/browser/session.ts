// One run of the agent in a tab: the browser's platform, put to work by `assemble`.
import pino from 'pino';
import type { Membership } from '../../shared/api/joining.js';
import type { StepRecord } from '../../shared/protocol/measurement.js';
import { connectThroughCoordinator, type TunnelConnection } from '../../shared/transport/tunnel/connect.js';
import { type AssembledAgent, assemble } from '../assemble.js';
import { type AgentConfig, parseAgentConfig } from '../config.js';
import type { Platform } from '../platform.js';
import type { Folder } from './files/folder.js';
import { tabStorage } from './files/storage.js';
import { TabHardware } from './hardware.js';
import { type Battery, type EngineChoice, MIN_BATTERY_PERCENT } from './messages.js';
import type { StoredText } from './profile.js';
import { TabTraining } from './training.js';

/** The build fills it in. */
declare const EDGESPLIT_RELEASE: string;

export interface SessionParts {
  membership: Membership;
  keepsText: boolean;
  text: StoredText | undefined;
  engine: EngineChoice;
  folders: Record<'agent' | 'pieces', Folder>;
  battery(): Battery | undefined;
  isPaused(): boolean;
  stepRecorded(record: StepRecord): void;
  /** The broker no longer takes this device's credentials. */
  refused(error: Error): void;
}

function configOf({ membership: { id, site }, keepsText, text, engine, battery }: SessionParts): AgentConfig {
  return parseAgentConfig({
    id,
    site,
    ...(keepsText && { placements: ['local'] }),
    ...(battery() && { minBatteryPercent: MIN_BATTERY_PERCENT }),
    training: { data: text?.name, ...engine },
  });
}

export class Session {
  readonly hardware: TabHardware;
  readonly training: TabTraining;
  /** Present once connected. */
  agent: AssembledAgent | undefined;
  /** The connection that carries tensors. */
  link: TunnelConnection | undefined;

  constructor(private readonly parts: SessionParts) {
    this.hardware = new TabHardware(parts.battery);
    // Layers that a step waits for are fetched even so, since the agent can save only between steps.
    const mayDownload = (): boolean => !parts.isPaused() || this.agent?.owner.status().jobStatus?.state !== 'preparing';
    this.training = new TabTraining(parts.folders.pieces, parts.text, mayDownload);
  }

  /** Settles when the agent has ended, which `stop` asks it to do in good order. */
  async run(started: () => void, stop: AbortSignal): Promise<void> {
    const agent = await assemble(configOf(this.parts), this.platform(stop));
    this.agent = agent;
    started();
    if (stop.aborted) void agent.stop();
    stop.addEventListener('abort', () => void agent.stop());
    await agent.ended;
  }

  private platform(signal: AbortSignal): Platform {
    const { membership, folders, stepRecorded, refused } = this.parts;
    const log = pino({ level: 'info' });
    return {
      release: EDGESPLIT_RELEASE,
      log,
      openStorage: async () => tabStorage(folders.agent),
      openHardware: async () => this.hardware,
      connect: async (purpose, log) => {
        const options = { name: `${membership.id} (${purpose})`, log, signal, onRefused: refused };
        const connection = await connectThroughCoordinator(location.origin, membership, options);
        if (purpose === 'link') this.link = connection;
        return connection;
      },
      loadTraining: async () => this.training,
      stepRecorded,
    };
  }
}
