// Scripted agents that make the calls of a round to a real coordinator, with whatever weights a test gives them.
import type { Scenario } from '../../shared/planning/scenario.js';
import { FEATURES } from '../../shared/protocol/features.js';
import type { Report } from '../../shared/protocol/messages.js';
import { type AdapterIdentity, ROUND_CALLS, type RoundOutcome } from '../../shared/protocol/round.js';
import { Link } from '../../shared/transport/link.js';
import type { BrokerAccess } from '../../shared/transport/nats.js';
import { COORDINATOR } from '../../shared/transport/subjects.js';
import { startCrowd } from './crowd.js';

export interface ScriptedPart {
  job: string;
  device: string;
  step: number;
  base: number;
  fromLayer: number;
  layers: Float32Array[];
}

export async function startScriptedRounds(
  access: BrokerAccess,
  scenario: Scenario,
  adapter: AdapterIdentity,
  intervalS: number,
) {
  /** Fields to add to an agent's reports, and with `job` to its job's status. */
  const reported = new Map<string, { job?: object; [field: string]: unknown }>();
  const model = { ...scenario.model, layers: adapter.layout.layers };
  const amend = (report: Report, id: string) => {
    const status = { model, fingerprint: adapter.fingerprint, ...reported.get(id)?.job };
    return { ...report, ...reported.get(id), features: FEATURES, job: report.job && { ...report.job, ...status } };
  };
  const crowd = await startCrowd(access, scenario, intervalS, 0, amend);
  const links = new Map<string, Link>();
  const call = (from: string, method: string, header: object, body?: Uint8Array) => {
    const handlers = { accepts: () => false, answer: async () => ({}), malformed() {} };
    const link = links.get(from) ?? new Link(crowd.brokerOf(from), from, handlers);
    links.set(from, link);
    return link.call(COORDINATOR, method, { header, body }, { timeoutS: 60 });
  };
  return {
    crowd,
    reported,
    call,
    /** Says whether the layers were wanted. */
    async give(from: string, { layers, ...part }: ScriptedPart) {
      const header = { ...part, adapter, count: layers.length };
      const { isWanted } = (await call(from, ROUND_CALLS.offer, header)).header as { isWanted: boolean };
      const body = () =>
        Buffer.concat(layers.map((each) => new Uint8Array(each.buffer, each.byteOffset, each.byteLength)));
      if (isWanted) await call(from, ROUND_CALLS.update, header, body());
      return isWanted;
    },
    async wait({ job, device, step, base }: Omit<ScriptedPart, 'layers' | 'fromLayer'>, fromLayer: number | null) {
      return (await call(device, ROUND_CALLS.wait, { job, step, base, fromLayer })).header as RoundOutcome;
    },
    async load(from: string, job: string, round: number, fromLayer = 0, count = adapter.layout.layers - fromLayer) {
      const { body } = await call(from, ROUND_CALLS.load, { job, round, fromLayer, count });
      const length = body.length / 4 / count;
      return Array.from({ length: count }, (_, at) => new Float32Array(body.buffer, 4 * length * at, length));
    },
    async stop() {
      for (const link of links.values()) link.close();
      await crowd.stop();
    },
  };
}
