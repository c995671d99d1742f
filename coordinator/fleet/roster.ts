// Who is in the fleet, what each last said and was assigned, and who has fallen silent. Only the roster changes a member.

import { isDeepStrictEqual } from 'node:util';
import type { FleetEvent } from '../../shared/api/fleet-view.js';
import { nowS as monotonicS } from '../../shared/async/time.js';
import { LIMITS } from '../../shared/base/limits.js';
import type { StoredStep } from '../../shared/protocol/measurement.js';
import type { Assignment, Report } from '../../shared/protocol/messages.js';
import { type Learned, nothingLearned } from '../calibration/samples.js';
import type { AgentRecord } from '../store/formats.js';
import { forEachBounded } from '../store/state.js';
import { Activity } from './activity.js';
import { withReportedLines } from './agent-log.js';
import { FailingLinks } from './failing-links.js';

const MISSED_REPORTS = 3;
const SHORTEST_SILENCE_S = 4;
/** A device on a slow link keeps its place for as long as a reconnection takes there. */
const RECONNECT = { roundTrips: 12, longestS: 8 };
/** A fleet that is full may have room soon. */
const FULL_RETRY_S = 60;

interface MemberState extends Omit<AgentRecord, 'version'> {
  /** On the monotonic clock. */
  silentSinceS: number;
  /** As stored in JetStream. Undefined while that is not known. */
  assignment: Assignment | undefined;
  /** Devices only, from their first failed step on. */
  failingLinks?: FailingLinks;
  activity: Activity;
}

/** An agent as the coordinator knows it. */
export type Member = Readonly<MemberState>;

export interface Refusal {
  reason: string;
  retryForS: number;
}

/** Something that calls for a new plan. */
export type FleetChange = Pick<FleetEvent, 'kind' | 'text' | 'agent'>;

function silenceLimitS(report: Report): number {
  const links = Object.values((report.role === 'device' && report.links) || {});
  const roundTripS = links.length > 0 ? Math.min(...links.map((link) => link.roundTripS)) : 0;
  const reconnectS = Math.min(RECONNECT.longestS, RECONNECT.roundTrips * roundTripS);
  return Math.max(SHORTEST_SILENCE_S, MISSED_REPORTS * report.intervalS) + reconnectS;
}

/** The parts of a report that decide whether and how an agent can be planned at all. */
function plannablePartsOf({ job, hardware, facts, features }: Report): unknown[] {
  const limits =
    'minLayers' in facts
      ? [facts.minLayers, facts.maxLayers, facts.batch, facts.tokens, facts.placements, facts.maxDelayS]
      : [];
  return [job?.job, job?.state, job?.fingerprint, job?.model, job?.work, job?.speed, hardware, limits, features];
}

export class Roster {
  private readonly states = new Map<string, MemberState>();
  readonly members: ReadonlyMap<string, Member> = this.states;
  /** Members whose stored record is behind, longest waiting first. */
  private readonly unsaved = new Set<string>();

  constructor(private readonly changed: (change: FleetChange) => void) {}

  /** Those that were online get a full period to report before they count as gone. */
  restore(record: AgentRecord, assignment: Assignment | undefined, nowS: number): void {
    const { version: _, ...member } = record;
    this.states.set(record.id, { ...member, assignment, silentSinceS: nowS, activity: new Activity(nowS) });
  }

  refusalOf(id: string, report: Report): Refusal | undefined {
    const member = this.members.get(id);
    if (!member && this.members.size >= LIMITS.fleetAgents)
      return {
        reason: `The site has ${LIMITS.fleetAgents} agents, which is the limit. Forget offline ones, or start another site.`,
        retryForS: FULL_RETRY_S,
      };
    if (!member?.online || [report.instance, report.replaces].includes(member.report.instance)) return undefined;
    // If the other has just crashed, it is marked offline within this time.
    return {
      reason: `Another agent with the id "${id}" is online. Stop it, or give this one another --id.`,
      retryForS: silenceLimitS(member.report) + 3,
    };
  }

  admit(id: string, report: Report, nowS: number): Member {
    const known = this.states.get(id);
    const member: MemberState = known ?? {
      id,
      online: false,
      lastSeenAtMs: 0,
      appliedEpoch: 0,
      report,
      learned: nothingLearned(),
      silentSinceS: 0,
      assignment: undefined,
      activity: new Activity(nowS),
    };
    const before = { online: member.online, report: member.report };
    Object.assign(member, { report, online: !report.leaving, lastSeenAtMs: Date.now(), silentSinceS: nowS });
    this.states.set(id, member);
    member.activity.noteReport(before.report, report, nowS);
    if (report.log) {
      member.log = withReportedLines(member.log ?? [], report, Date.now());
      this.unsaved.add(id);
    }

    if (before.online !== member.online)
      this.note(member, member.online ? 'joined' : 'left', `${id} ${member.online ? 'joined' : 'left'}`);
    else if (before.report.instance !== report.instance) this.note(member, 'joined', `${id} restarted`);
    else if ((before.report.resting === undefined) !== (report.resting === undefined))
      this.note(
        member,
        'resting',
        report.resting === undefined ? `${id} has rested` : `${id} rests: ${report.resting}`,
      );
    else if (!isDeepStrictEqual(plannablePartsOf(before.report), plannablePartsOf(report))) {
      const { state = 'idle', detail } = report.job ?? {};
      if (state === 'failed') this.note(member, 'failed', `${id} cannot train: ${detail}`);
      else this.note(member, 'standing', `${id} is ${state}`);
    }
    return member;
  }

  forget(id: string): void {
    this.states.delete(id);
  }

  /** The member holds no assignment until `store` confirms the write, so that a doubtful one is made again. */
  async assign(id: string, assignment: Assignment, store: () => Promise<void>): Promise<void> {
    const member = this.states.get(id);
    if (!member) return;
    member.assignment = undefined;
    await store();
    member.assignment = assignment;
    member.activity.noteTask(assignment.task !== null, monotonicS());
  }

  /** The next plan then assigns it anew, even if its task is the same. */
  dropAssignment(id: string): void {
    const member = this.states.get(id);
    if (member) member.assignment = undefined;
  }

  /** An assignment that a plan left unchanged keeps its old epoch, and whoever has applied it has applied that plan too. */
  noteApplied(id: string, plan: { store: string; epoch: number }): void {
    const member = this.states.get(id);
    if (!member?.online || !member.assignment || member.report.store !== plan.store) return;
    const { report, assignment } = member;
    const newestEpoch = Math.max(assignment.epoch, plan.epoch);
    if (report.appliedEpoch > newestEpoch) return;
    const isCurrent = report.appliedEpoch >= assignment.epoch;
    member.appliedEpoch = Math.max(member.appliedEpoch, isCurrent ? newestEpoch : report.appliedEpoch);
  }

  /** Lets `add` extend a member's samples. Those of another context are dropped first. */
  learn(id: string, context: string, add: (learned: Learned) => void): void {
    const member = this.states.get(id);
    if (!member) return;
    if (member.learned.context !== context) member.learned = nothingLearned(context);
    this.unsaved.add(id);
    add(member.learned);
  }

  /** Stores the records that have waited longest. One that fails stays due. */
  save(most: number, store: (record: AgentRecord) => Promise<void>): Promise<void> {
    return forEachBounded([...this.unsaved].slice(0, most), async (id) => {
      const member = this.states.get(id);
      this.unsaved.delete(id);
      if (!member) return;
      await store(recordOf(member)).catch((error) => {
        this.unsaved.add(id);
        throw error;
      });
    });
  }

  noteStep(step: StoredStep, nowMs: number): void {
    const device = this.states.get(step.device);
    if (!device || step.rollback) return;
    device.activity.noteStep(step, monotonicS());
    if (!this.members.has(step.server)) return;
    if (step.failure !== null) device.failingLinks ??= new FailingLinks();
    device.failingLinks?.note(step, nowMs);
  }

  markSilent(nowS: number): void {
    for (const member of this.states.values()) {
      if (!member.online || nowS - member.silentSinceS < silenceLimitS(member.report)) continue;
      member.online = false;
      this.note(member, 'left', `${member.id} went silent`);
    }
  }

  noteAlive(id: string, nowS: number): void {
    const member = this.states.get(id);
    if (member) member.silentSinceS = nowS;
  }

  /** For a time in which the coordinator itself could not hear. */
  excuseSilence(nowS: number): void {
    for (const member of this.states.values()) {
      member.silentSinceS = nowS;
      member.activity.atS = nowS;
    }
  }

  private note(member: Member, kind: string, text: string): void {
    this.unsaved.add(member.id);
    this.changed({ kind, text, agent: member.id });
  }
}

function recordOf({ id, online, lastSeenAtMs, appliedEpoch, report, learned, log }: Member): AgentRecord {
  return { version: 1, id, online, lastSeenAtMs, appliedEpoch, report, learned, log };
}
