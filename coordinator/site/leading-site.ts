// A site for as long as this coordinator leads it: wires the intake, the fleet, the control loop and the stores together.

import { EventEmitter } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import type { AgentView, FleetEvent, FleetView, LivePlan } from '../../shared/api/fleet-view.js';
import { SerialQueue } from '../../shared/async/serial-queue.js';
import { nowS } from '../../shared/async/time.js';
import { InputError, messageOf } from '../../shared/base/errors.js';
import type { Logger } from '../../shared/base/log.js';
import type { Explanation, Plan } from '../../shared/planning/plan.js';
import type { Scenario } from '../../shared/planning/scenario.js';
import { workFor } from '../../shared/protocol/features.js';
import type { LogLine } from '../../shared/protocol/log-lines.js';
import type { StepBatch, StoredStep } from '../../shared/protocol/measurement.js';
import type { Report, ReportReply } from '../../shared/protocol/messages.js';
import type { Settings, SettingsChange } from '../../shared/protocol/settings.js';
import type { Broker } from '../../shared/transport/nats.js';
import { learnFromDevice, learnFromServer } from '../control/learning.js';
import { ControlLoop } from '../control/loop.js';
import { type Recovered, recover } from '../control/recovery.js';
import { Replanner } from '../control/replanner.js';
import { applyChange, checkAgainstFleet, describeChange, withoutAgent } from '../control/settings-change.js';
import { Intake } from '../fleet/intake.js';
import { RollbackWatch } from '../fleet/rollbacks.js';
import { type Member, Roster } from '../fleet/roster.js';
import { Upkeep } from '../fleet/upkeep.js';
import { EventLog } from '../store/event-log.js';
import { KEYS } from '../store/formats.js';
import type { Leadership } from '../store/leadership.js';
import type { Ledger } from '../store/ledger.js';
import { forEachBounded, StateStore } from '../store/state.js';
import { StepLog } from '../store/step-log.js';
import type { Site, SiteEvents } from './site.js';
import { agentViewer, fleetGain, fleetWaitingFor } from './view.js';

export interface SiteParts {
  broker: Broker;
  leadership: Leadership;
  ledger: Ledger;
  replicas: number;
  log: Logger;
}

export class LeadingSite implements Site {
  readonly broker: Broker;
  readonly log: Logger;
  readonly replicas: number;
  readonly emitter = new EventEmitter<SiteEvents>().setMaxListeners(0);
  private current: Settings;
  private refusals = 0;
  private readonly changes = new SerialQueue();
  private intake: Intake | undefined;
  private running: Promise<unknown> | undefined;
  private readonly stopping = new AbortController();
  private readonly leadership: Leadership;
  private readonly ledger: Ledger;
  private readonly rollbacks = new RollbackWatch();
  private readonly roster: Roster;
  private readonly replanner: Replanner;
  private readonly loop: ControlLoop;
  private readonly upkeep: Upkeep;
  private readonly stepLog: StepLog;
  private readonly eventLog: EventLog;

  private constructor(
    { broker, leadership, ledger, replicas, log }: SiteParts,
    private readonly state: StateStore,
    recovered: Recovered,
  ) {
    this.broker = broker;
    this.leadership = leadership;
    this.ledger = ledger;
    this.replicas = replicas;
    this.log = log;
    this.current = recovered.settings;
    this.roster = new Roster((change) => {
      if (change.kind !== 'standing') this.record(change);
      this.loop.request(change.text);
    });
    for (const { record, assignment } of recovered.agents) this.roster.restore(record, assignment, nowS());
    this.replanner = new Replanner(recovered.head, this.roster, state, (event) => this.record(event));
    const canAct = (): boolean => leadership.holds() && broker.connected;
    this.loop = new ControlLoop({
      log,
      canPlan: canAct,
      replan: (cause, isForDrift, signal) => this.replan(cause, isForDrift, signal),
      drift: () => this.replanner.drift(this.current),
    });
    this.upkeep = new Upkeep(this.roster, state, canAct, log);
    this.eventLog = new EventLog(broker);
    const takeSteps = (steps: StoredStep[]): void => {
      for (const step of steps) {
        this.roster.noteStep(step, Date.now());
        const text = this.rollbacks.note(step);
        if (text) this.record({ kind: 'rollback', agent: step.device, text });
        learnFromDevice(this.roster, step, this.current, this.scenario()?.model);
      }
      this.announce(() => this.emitter.emit('steps', steps));
    };
    this.stepLog = new StepLog(broker, takeSteps, ledger);
  }

  static async open(parts: SiteParts, stated: SettingsChange): Promise<LeadingSite> {
    const state = new StateStore(parts.broker, parts.leadership, parts.ledger);
    const site = new LeadingSite(parts, state, await recover(state, stated));
    const devices = [...site.roster.members.values()].filter(({ report }) => report.role === 'device');
    await Promise.all([site.eventLog.load(), forEachBounded(devices, ({ id }) => site.stepLog.load(id))]);
    for (const { id } of devices) {
      const { lastDone } = site.stepLog.of(id);
      if (lastDone) site.rollbacks.note(lastDone);
    }
    return site;
  }

  /** Starts answering agents. */
  start(): void {
    const handlers = {
      isListening: () => this.leadership.holds(),
      report: (id: string, report: Report) => this.takeReport(id, report),
      unread: (id: string) => this.roster.noteAlive(id, nowS()),
      steps: async (id: string, batch: StepBatch) =>
        this.roster.members.get(id)?.report.role === 'device' ? this.stepLog.append(id, batch) : undefined,
    };
    this.intake = new Intake(this.broker, handlers, this.log);
    this.record({ kind: 'leader', text: `A coordinator took the lead at epoch ${this.plan().epoch}` });
    this.roster.excuseSilence(nowS());
    this.loop.request('a coordinator took the lead');
    this.running = Promise.all([this.loop.run(this.stopping.signal), this.upkeep.run(this.stopping.signal)]);
  }

  async stop(): Promise<void> {
    this.intake?.close();
    this.stopping.abort();
    await this.replanner.close();
    await this.running;
  }

  plan(): LivePlan {
    return this.replanner.plan;
  }

  scenario(): Scenario | undefined {
    return this.replanner.scenario;
  }

  settings(): Settings {
    return this.current;
  }

  fleet(): FleetView {
    const members = [...this.roster.members.values()];
    const agents = members.map(this.viewer());
    const malformed = members.reduce(
      (count, { report }) => count + report.malformed,
      this.intake?.malformed.count ?? 0,
    );
    const waitingFor = this.broker.connected
      ? fleetWaitingFor(agents, this.current)
      : 'The coordinator has lost its broker. Agents train on for as long as their leases last.';
    const dropped = { malformed, overLimit: this.intake?.overLimit.count ?? 0, refused: this.refusals };
    const gain = fleetGain(this.plan(), agents);
    const { stabilityTerm, methodFailure } = this.plan();
    return {
      site: this.broker.site,
      epoch: this.plan().epoch,
      waitingFor,
      ...(gain && { gain }),
      ...(stabilityTerm && { stabilityTerm }),
      ...(methodFailure && { methodFailure }),
      dropped,
      storage: this.ledger.health.view(),
      agents,
    };
  }

  agent(id: string): AgentView | undefined {
    const member = this.roster.members.get(id);
    return member && this.viewer()(member);
  }

  async change(change: Parameters<Site['change']>[0]): Promise<Settings> {
    const { after, cause } = await this.changes.run(async () => {
      const before = this.current;
      const after = this.checked(typeof change === 'function' ? change(before) : change);
      await this.state.put(KEYS.settings, after);
      this.current = after;
      const events = describeChange(before, after);
      for (const event of events) this.record(event);
      this.announce(() => this.emitter.emit('settings', after));
      return { after, cause: events[0]?.text ?? 'the operator asked for a plan' };
    });
    if (!this.stopping.signal.aborted) await this.loop.planNow(cause);
    return after;
  }

  async preview(change: SettingsChange): Promise<Plan | undefined> {
    return this.replanner.preview(this.checked(change));
  }

  explain(deviceId: string): Promise<Explanation | undefined> {
    return this.replanner.explain(deviceId);
  }

  async forget(id: string): Promise<void> {
    if (this.roster.members.get(id)?.online)
      throw new InputError(`${id} is online. Stop it first, or revoke its credentials.`);
    this.roster.forget(id);
    this.record({ kind: 'forgotten', agent: id, text: `${id} was forgotten, with any pin or drain that named it` });
    if (!isDeepStrictEqual(this.current, { ...this.current, ...withoutAgent(this.current, id) }))
      await this.change((settings) => withoutAgent(settings, id));
    this.stepLog.forget(id);
    this.rollbacks.forget(id);
    await Promise.all([this.state.remove(KEYS.agent(id)), this.state.remove(KEYS.assignment(id))]);
  }

  logOf(id: string): LogLine[] {
    return this.roster.members.get(id)?.log ?? [];
  }

  events(): FleetEvent[] {
    return [...this.eventLog.latest];
  }

  record(event: Omit<FleetEvent, 'version' | 'atMs'>): void {
    const stamped: FleetEvent = { version: 1, atMs: Date.now(), ...event };
    this.log.info({ kind: event.kind }, event.text);
    if (!this.leadership.ended.aborted) this.eventLog.add(stamped);
    this.announce(() => this.emitter.emit('event', stamped));
  }

  readSteps(query: { sinceMs: number; device?: string }): AsyncIterable<StoredStep> {
    return this.stepLog.read(query);
  }

  /** A listener's fault must not undo the work that it was told of. */
  private announce(emit: () => void): void {
    try {
      emit();
    } catch (error) {
      this.log.error({ err: error }, `A listener failed: ${messageOf(error)}`);
    }
  }

  private checked(change: SettingsChange): Settings {
    const after = applyChange(this.current, change);
    checkAgainstFleet(
      this.current,
      after,
      this.roster.members,
      change.job === undefined ? this.plan().model?.layers : undefined,
    );
    return after;
  }

  private viewer(): (member: Member) => AgentView {
    let served: Map<string, number> | undefined;
    const { plan, situation, loads } = this.replanner;
    return agentViewer({
      plan,
      situation,
      loads,
      settings: this.current,
      members: this.roster.members,
      logOf: (id) => this.stepLog.of(id),
      stepsServedBy: (id) => {
        served ??= this.stepsByServer();
        return served.get(id) ?? 0;
      },
    });
  }

  private stepsByServer(): Map<string, number> {
    const served = new Map<string, number>();
    for (const id of this.roster.members.keys())
      for (const [server, steps] of this.stepLog.of(id).tally.stepsByServer)
        served.set(server, (served.get(server) ?? 0) + steps);
    return served;
  }

  private async replan(cause: string, isForDrift: boolean, signal?: AbortSignal): Promise<void> {
    if (!(await this.replanner.replan(this.current, cause, isForDrift, signal))) return;
    for (const id of this.roster.members.keys()) this.noteApplied(id);
    this.announce(() => this.emitter.emit('plan', this.plan()));
  }

  private noteApplied(id: string): void {
    this.roster.noteApplied(id, { store: this.replanner.store, epoch: this.plan().epoch });
  }

  private takeReport(id: string, report: Report): ReportReply {
    const refusal = this.roster.refusalOf(id, report);
    if (refusal) {
      this.refusals++;
      const text = `Refused ${id}: ${refusal.reason}`;
      if (!this.eventLog.latest.slice(-20).some((event) => event.text === text))
        this.record({ kind: 'refused', agent: id, text });
      return { version: 1, status: 'refused', ...refusal };
    }
    const member = this.roster.admit(id, report, nowS());
    learnFromServer(this.roster, member, this.current, this.scenario()?.model);
    if (this.replanner.overtake(member)) this.loop.request(`${id} holds a later epoch than the store`);
    this.noteApplied(id);
    const { store } = this.replanner;
    const { assignment } = member;
    const isBehind = assignment && (report.store !== store || report.epoch < assignment.epoch);
    return {
      version: 1,
      status: 'accepted',
      store,
      term: this.leadership.term,
      leaseS: Math.max(this.current.leaseS, 2 * report.intervalS),
      // Fitted again: the agent may have restarted as an older release, and reading the store fills in new defaults.
      assignment: isBehind ? { ...assignment, ...workFor(report, assignment) } : undefined,
    };
  }
}
