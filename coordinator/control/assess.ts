// From the fleet's reports and the operator's settings to the scenario that is planned. It changes nothing.

import { TimeSlice } from '../../shared/async/time-slice.js';
import {
  type Device,
  type ModelShape,
  mayTrainAlone,
  placementsOf,
  type Scenario,
} from '../../shared/planning/scenario.js';
import { hasFeature, upgradeReason } from '../../shared/protocol/features.js';
import type { Job } from '../../shared/protocol/job.js';
import type { DeviceReport, JobStatus, Report } from '../../shared/protocol/messages.js';
import type { Settings } from '../../shared/protocol/settings.js';
import { correctDevice, correctServers } from '../calibration/correct.js';
import { learningContext, reportedDevice, reportedModel, reportedServer } from '../calibration/reported.js';
import { type Learned, nothingLearned } from '../calibration/samples.js';
import type { Member } from '../fleet/roster.js';
import { gainsOf, measuredLinksOf, onlySendsTokens, pinWithinLimits, usesServers } from './choices.js';
import { stabilityFor } from './job-stability.js';
import { screenDevices } from './screening.js';

export interface Situation {
  /** Undefined with no job, or until an agent that can train has read the job's model. */
  scenario: Scenario | undefined;
  /** Online agents that are not in the scenario, each with the reason as a sentence. */
  leftOut: Map<string, string>;
  /** Those of `leftOut` that lack a feature, each with the reason as a clause. */
  needUpgrade: Map<string, string>;
  /** What calibration made of each agent. */
  ratios: Map<string, Record<string, number>>;
  /** The devices whose steps are ordinary enough to set the scales by. */
  ordinary: Device[];
}

/** What an earlier solve asked of agents that lack the feature for it. */
export interface Shortfalls {
  /** Agents that cannot do their task, each with the reason. */
  unfitForTask: ReadonlyMap<string, string>;
  /** Devices that would send tokens to a server that only takes splits. */
  keptToSplit: ReadonlySet<string>;
}

export const NO_SHORTFALLS: Shortfalls = { unfitForTask: new Map(), keptToSplit: new Set() };

type Reporter = Pick<Member, 'id' | 'online' | 'report' | 'learned' | 'failingLinks'>;

export const restingSentence = (why: string): string => `It is resting: ${why.replace(/\.$/, '')}.`;

function unreadiness(status: JobStatus | null, job: Job): string | undefined {
  if (status?.job !== job.id) return 'It has not taken up the job yet.';
  if (status.state === 'preparing') return status.detail ?? 'It is preparing the job.';
  if (status.state === 'failed') return status.detail ?? 'It could not prepare the job.';
  return status.state === 'finished' ? 'It has finished the job.' : undefined;
}

/** A fleet has few kinds of agent, so a verdict on their features is worked out once for each. */
function byAbilities(judge: (report: Report) => string | undefined): (report: Report) => string | undefined {
  const verdicts = new Map<string, string | undefined>();
  return (report) => {
    const kind = `${report.role} ${report.features}`;
    if (!verdicts.has(kind)) verdicts.set(kind, judge(report));
    return verdicts.get(kind);
  };
}

const weightsOf = ({ report: { job } }: Reporter): string => JSON.stringify([job?.fingerprint, job?.model]);

/** The server whose model most servers share; devices break a tie. With no server, a device that can train alone. */
function modelAuthority(ready: Reporter[]): Reporter | undefined {
  const votes = new Map<string, number>();
  for (const member of ready)
    votes.set(
      weightsOf(member),
      (votes.get(weightsOf(member)) ?? 0) + (member.report.role === 'server' ? 1 : 1 / ready.length),
    );
  const votesFor = (member: Reporter): number => votes.get(weightsOf(member)) ?? 0;
  const loaded = ready.filter(({ report }) => report.job?.model);
  const servers = loaded.filter(({ report }) => report.role === 'server');
  const knowsWork = ({ report }: Reporter): number => (report.job?.work ? 1 : 0);
  const candidates =
    servers.length > 0
      ? servers
      : loaded.filter(({ report }) => report.role === 'device' && mayTrainAlone(report.facts));
  return candidates.sort((a, b) => votesFor(b) - votesFor(a) || knowsWork(b) - knowsWork(a))[0];
}

interface Surroundings {
  settings: Settings;
  model: ModelShape;
  servers: ReadonlySet<string>;
  /** Those of `servers` that take the `server` placement. */
  takeTokens: ReadonlySet<string>;
  drained: ReadonlySet<string>;
  keptToSplit: Shortfalls['keptToSplit'];
  nowMs: number;
}

/** The device as the planner is offered it before calibration, or the reason why it cannot be. */
function offerDevice({ id, failingLinks }: Reporter, report: DeviceReport, around: Surroundings): Device | string {
  const { settings, drained, nowMs } = around;
  const { minLayers, maxLayers = Infinity } = report.facts;
  const deepest = Math.min(around.model.layers - 1, maxLayers);
  const placements = placementsOf(report.facts).filter((placement) =>
    placement === 'split' ? minLayers <= deepest : placement === 'local' || !around.keptToSplit.has(id),
  );
  if (placements.length === 0)
    return `Its minLayers of ${minLayers} leaves the server no layer. Set it to at most ${deepest}.`;
  const pin = Object.hasOwn(settings.pins, id)
    ? pinWithinLimits(settings.pins[id], placements, [minLayers, deepest])
    : undefined;

  const sendsTokens = onlySendsTokens(placements, pin);
  const gains = usesServers({ placements })
    ? gainsOf(report, sendsTokens ? around.takeTokens : around.servers, pin?.server)
    : {};
  const needsServer = pin?.placement === 'server' || !placements.includes('local');
  if (sendsTokens && needsServer && around.takeTokens.size === 0 && around.servers.size > 0)
    return 'It only sends tokens, which no server here can take. Upgrade the agent of a server.';
  const gainsDb = (pin?.server === undefined && failingLinks?.sound(gains, drained, nowMs)) || gains;
  const links = settings.costModel === 'queued' && measuredLinksOf(report, Object.keys(gainsDb));
  return {
    ...reportedDevice(id, report),
    minLayers: Math.min(minLayers, deepest),
    gainsDb,
    pin,
    ...(report.facts.placements && { placements }),
    ...(links && { links }),
  };
}

export async function assess(
  members: Iterable<Reporter>,
  settings: Settings,
  nowMs: number,
  { unfitForTask, keptToSplit }: Shortfalls = NO_SHORTFALLS,
): Promise<Situation> {
  const situation: Situation = {
    scenario: undefined,
    leftOut: new Map(),
    needUpgrade: new Map(),
    ratios: new Map(),
    ordinary: [],
  };
  const { job } = settings;
  if (!job) return situation;

  // The order of arrival must not show in the plan.
  const online = [...members].filter((member) => member.online).sort((a, b) => (a.id < b.id ? -1 : 1));
  const slice = new TimeSlice();
  const cannotReadJob = byAbilities((report) => upgradeReason(report, { job }));
  let ready = online.filter(({ report }) => !unreadiness(report.job, job) && !cannotReadJob(report));
  const authority = job.workload === 'lora' ? modelAuthority(ready) : undefined;
  const cannotTrain = byAbilities((report) => upgradeReason(report, { job, loaded: authority?.report.job }));
  for (const { id, report } of online) {
    if (slice.isOver) await slice.next();
    const upgrade = cannotTrain(report) ?? unfitForTask.get(id);
    if (upgrade) situation.needUpgrade.set(id, upgrade);
    const rest = report.resting === undefined ? undefined : restingSentence(report.resting);
    const reason = upgrade ? `It is left out because ${upgrade}.` : (unreadiness(report.job, job) ?? rest);
    if (reason) situation.leftOut.set(id, reason);
  }
  ready = ready.filter(({ id }) => !situation.leftOut.has(id));

  const model: ModelShape | undefined = job.workload === 'synthetic' ? job.model : reportedModel(authority?.report.job);
  if (!model) {
    for (const { id } of ready) situation.leftOut.set(id, 'No server has loaded the model yet.');
    return situation;
  }
  if (authority) {
    const differs = ({ report }: Reporter): boolean => report.job?.fingerprint !== authority.report.job?.fingerprint;
    for (const { id } of ready.filter(differs))
      situation.leftOut.set(
        id,
        `Its base weights differ from those of ${authority.id}. Give both the same model files.`,
      );
    ready = ready.filter((member) => !differs(member));
  }

  const contexts = new Map<string, string>();
  const usable = ({ learned, report: { hardware } }: Reporter): Learned => {
    if (!contexts.has(hardware)) contexts.set(hardware, learningContext(job, hardware, model));
    return learned.context === contexts.get(hardware) ? learned : nothingLearned();
  };
  const drained = new Set(settings.drained);
  const reporting = ready.flatMap((member) =>
    member.report.role === 'server'
      ? {
          server: { ...reportedServer(member.id, member.report), drained: drained.has(member.id) },
          learned: usable(member),
          takesTokens: hasFeature(member.report, 'placements'),
        }
      : [],
  );
  const servers = correctServers(reporting, nowMs).map(({ unit, ratios }, index) => {
    situation.ratios.set(unit.id, ratios);
    return settings.calibrate ? unit : reporting[index].server;
  });

  const around: Surroundings = {
    settings,
    model,
    servers: new Set(servers.map(({ id }) => id)),
    takeTokens: new Set(reporting.filter(({ takesTokens }) => takesTokens).map(({ server }) => server.id)),
    drained,
    keptToSplit,
    nowMs,
  };
  const devices: Device[] = [];
  for (const member of ready) {
    if (slice.isOver) await slice.next();
    const { id, report } = member;
    if (report.role !== 'device') continue;
    const offered = offerDevice(member, report, around);
    if (typeof offered === 'string') {
      situation.leftOut.set(id, offered);
      continue;
    }
    const isContended = settings.costModel === 'queued' && !report.emulated;
    const { unit, ratios } = correctDevice(offered, usable(member), isContended);
    situation.ratios.set(id, ratios);
    devices.push(settings.calibrate ? unit : offered);
  }

  const { costModel, weights, scales, lipschitz, noiseDbmPerHz, switchingCost } = settings;
  const scenario: Scenario = {
    version: 1,
    costModel,
    weights,
    scales,
    lipschitz,
    stability: stabilityFor(settings, job, model),
    noiseDbmPerHz,
    switchingCost,
    model,
    servers,
    devices,
  };
  const { refused, ordinary, kept } = await screenDevices(scenario);
  for (const [id, reason] of refused) situation.leftOut.set(id, reason);
  return { ...situation, ordinary, scenario: { ...scenario, devices: kept } };
}
