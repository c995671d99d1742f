// A coordinator's life: stand by, take the lead, serve, and stand by again if deposed.
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { pause, unlessAborted, withSignal } from '../shared/async/time.js';
import { EdgesplitError, messageOf } from '../shared/base/errors.js';
import { createLogger, type Logger } from '../shared/base/log.js';
import { parseInput } from '../shared/base/validation.js';
import { type SettingsChange, settingsSchema } from '../shared/protocol/settings.js';
import { Broker, type BrokerAccess } from '../shared/transport/nats.js';
import { startCheckpoints } from './checkpoints/index.js';
import { startModels } from './models/index.js';
import { startRounds } from './rounds/index.js';
import type { Extension, StartExtension } from './site/extension.js';
import { LeadingSite } from './site/leading-site.js';
import type { EmulatedFleet, Site } from './site/site.js';
import { watchStores } from './site/storage-watch.js';
import type { DamageNotice } from './store/damage-notice.js';
import { type OwnBroker, StorageHealth } from './store/health.js';
import { createStores } from './store/jetstream.js';
import { DeposedError, Leadership } from './store/leadership.js';
import { Ledger } from './store/ledger.js';
import { UnreadableStateError } from './store/state.js';
import { repairState } from './store/state-repair.js';
import { startTrials } from './trials/index.js';
import { startWeb, type Web, type WebOptions } from './web/server.js';

const EXTENSIONS: StartExtension[] = [startModels, startTrials];
const FIRST_CONNECTION_S = 3;
const RETRY_S = 1;
/** After this long, what is left of an orderly stop is abandoned: the broker is not answering. */
const STOP_WITHIN_S = 5;
const HEALTH_CHECK_S = 1;
const REPLACE_BROKER_AFTER_CHECKS = 30;

export interface CoordinatorOptions {
  access: BrokerAccess;
  web: WebOptions;
  /** Applied over the stored settings if this coordinator leads from its start. One that had to stand by keeps what is stored. */
  settings?: SettingsChange;
  /** Copies of each stream: 3 on a cluster. */
  replicas?: number;
  emulatedFleet?: EmulatedFleet;
  /** The broker, where the caller runs it. */
  ownBroker?: OwnBroker;
  log?: Logger;
  /** Cancels the start. */
  signal?: AbortSignal;
}

export interface Coordinator {
  readonly url: string;
  /** Settles once it has stopped. Rejects if it had to, because the stored state cannot be read. */
  readonly ended: Promise<void>;
  /** Undefined on standby. */
  site(): Site | undefined;
  leading(): Promise<Site>;
  stop(): Promise<void>;
}

class RunningCoordinator implements Coordinator {
  readonly url: string;
  readonly ended: Promise<void>;
  /** Emits once it is known whether this coordinator leads or stands by. */
  readonly roles = new EventEmitter<{ known: []; leading: [Site] }>();
  private current: Site | undefined;
  private stated: SettingsChange;
  private isWatching = false;
  private readonly stopping = new AbortController();
  private readonly holder = randomUUID();
  private readonly health: StorageHealth;
  /** Found between terms, when there is no site to record it. */
  private readonly unannounced: DamageNotice[] = [];

  constructor(
    private readonly options: CoordinatorOptions,
    private readonly broker: Broker,
    private readonly web: Web,
    private readonly log: Logger,
  ) {
    this.url = web.url;
    this.stated = options.settings ?? {};
    this.health = new StorageHealth(broker, options.ownBroker);
    this.health.emitter.on('damage', (notice) => {
      log.error(notice.text);
      if (!this.isWatching) this.unannounced.push(notice);
    });
    web.followStorage(() => this.health.failure());
    void this.watchHealth();
    this.ended = this.runUntilStopped().finally(async () => {
      this.stopping.abort();
      await web.stop();
      await broker.close();
    });
    this.ended.catch(() => undefined);
  }

  site(): Site | undefined {
    return this.current;
  }

  async leading(): Promise<Site> {
    if (this.current) return this.current;
    const stopped = this.ended.then(() =>
      Promise.reject(new EdgesplitError('The coordinator stopped before it took the lead.')),
    );
    return (await Promise.race([once(this.roles, 'leading'), stopped]))[0];
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await this.ended.catch(() => undefined);
  }

  private async runUntilStopped(): Promise<void> {
    const finished = new AbortController();
    const overdue = once(this.stopping.signal, 'abort').then(() => pause(STOP_WITHIN_S, finished.signal));
    await Promise.race([this.run(), overdue]).finally(() => finished.abort());
  }

  /** Counts checks, not seconds, so that a machine that slept does not take its broker for stuck. */
  private async watchHealth(): Promise<void> {
    const { signal } = this.stopping;
    let shown: string | null = null;
    for (let failedChecks = 0; !signal.aborted; await pause(HEALTH_CHECK_S, signal)) {
      const failure = this.health.failure();
      if (failure && failure !== shown) this.log.error(failure);
      if (shown && !failure)
        this.current?.record({ kind: 'storage', text: `The site stores again, after about ${failedChecks} s` });
      shown = failure;
      failedChecks = failure ? failedChecks + 1 : 0;
      if (failure && failedChecks % REPLACE_BROKER_AFTER_CHECKS === 0) this.options.ownBroker?.replace();
    }
  }

  private async run(): Promise<void> {
    const { signal } = this.stopping;
    for (let isFirst = true; !signal.aborted; isFirst = false) {
      try {
        await unlessAborted(createStores(this.broker, this.options.replicas ?? 1), signal);
        await this.lead(await unlessAborted(this.standBy(), signal));
      } catch (error) {
        if (signal.aborted) return;
        if (
          error instanceof UnreadableStateError ||
          (isFirst && error instanceof EdgesplitError && !(error instanceof DeposedError) && !this.health.failure())
        )
          throw error;
        this.health.noteFailure('lead', error);
        this.log.warn(`JetStream is not ready (${messageOf(error)}). Trying again.`);
        this.roles.emit('known');
        await pause(RETRY_S, signal);
      }
    }
  }

  private standBy(): Promise<Leadership> {
    let isAnnounced = false;
    const { broker, health } = this;
    return Leadership.acquire(broker, {
      holder: this.holder,
      signal: this.stopping.signal,
      standingBy: () => {
        if (!isAnnounced) this.log.info(`Another coordinator leads site "${broker.site}". Standing by.`);
        isAnnounced = true;
        this.stated = {};
        health.noteSuccess('lead');
        this.roles.emit('known');
      },
      prepare: async () => repairState(broker, await Ledger.open(broker, health)),
      renewed: (error) => (error ? health.noteFailure('lead', error) : health.noteSuccess('lead')),
    });
  }

  private async lead(leadership: Leadership): Promise<void> {
    const { broker, web, log } = this;
    const extensions: Extension[] = [];
    let site: LeadingSite | undefined;
    try {
      this.health.noteSuccess('lead');
      const ledger = await Ledger.open(broker, this.health);
      const parts = { broker, leadership, ledger, log, replicas: this.options.replicas ?? 1 };
      site = await LeadingSite.open(parts, this.stated);
      this.stated = {};
      site.start();
      extensions.push(watchStores(site, leadership, ledger, this.unannounced.splice(0)));
      this.isWatching = true;
      const rounds = await startRounds(site);
      extensions.push(rounds);
      extensions.push(await startCheckpoints(site, rounds.remove));
      for (const start of EXTENSIONS) extensions.push(await start(site, this.options.emulatedFleet));
      web.attach(
        site,
        extensions.flatMap(({ routes }) => routes),
      );
      this.current = site;
      this.roles.emit('leading', site);
      this.roles.emit('known');
      await withSignal([this.stopping.signal, leadership.ended], async (over) => over.aborted || once(over, 'abort'));
      if (leadership.ended.aborted) log.warn(messageOf(leadership.ended.reason));
    } finally {
      this.current = undefined;
      this.isWatching = false;
      web.detach();
      for (const extension of extensions.reverse())
        await extension.stop().catch((error) => log.warn(`While stopping: ${messageOf(error)}`));
      await site?.stop();
      await leadership.release();
    }
  }
}

/** Resolves once it leads the site, or stands by for another coordinator that does. */
export async function startCoordinator(options: CoordinatorOptions): Promise<Coordinator> {
  const { log = createLogger('coordinator'), emulatedFleet } = options;
  parseInput(settingsSchema, options.settings ?? {}, 'Settings');
  const web = await startWeb(options.web, { log, emulatedFleet });
  const broker = await Broker.connect(options.access, {
    name: 'coordinator',
    log,
    patienceS: FIRST_CONNECTION_S,
    signal: options.signal,
  }).catch(async (error) => {
    await web.stop();
    throw error;
  });
  const coordinator = new RunningCoordinator(options, broker, web, log);
  const started = Promise.race([once(coordinator.roles, 'known'), coordinator.ended]);
  await withSignal([options.signal], (signal) => unlessAborted<unknown>(started, signal)).catch(async (error) => {
    await coordinator.stop();
    throw error;
  });
  return coordinator;
}
