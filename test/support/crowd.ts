// Thousands of agents in one process. Each has the real control channel on a connection of its own, but trains nothing:
// it applies an assignment at once, and each step is its prediction plus noise, marked as emulated.
import { setMaxListeners } from 'node:events';
import { ControlChannel } from '../../agent/control/control-channel.js';
import { nowS, pause } from '../../shared/async/time.js';
import { createLogger } from '../../shared/base/log.js';
import { seededRandom, uniform } from '../../shared/base/random.js';
import type { Device, Scenario, Server } from '../../shared/planning/scenario.js';
import { stepReceiptSchema } from '../../shared/protocol/measurement.js';
import type { Assignment, DeviceTask, Report } from '../../shared/protocol/messages.js';
import { DropCounter } from '../../shared/transport/drop-counter.js';
import { Broker, type BrokerAccess } from '../../shared/transport/nats.js';
import { Subjects } from '../../shared/transport/subjects.js';

const CONNECTS_AT_ONCE = 100;

export async function startCrowd(
  access: BrokerAccess,
  { servers, devices }: Scenario,
  intervalS: number,
  gainNoiseDb = 0,
  amend = (report: Report, _id: string) => report,
) {
  const log = createLogger('crowd', 'silent');
  const random = seededRandom('crowd');
  const agents = new Map<
    string,
    { channel: ControlChannel; broker: Broker; stopping: AbortController; appliedAtMs: Map<number, number> }
  >();

  function stepOf({ role: _, predicted, ...task }: DeviceTask, { epoch, job }: Assignment, step: number) {
    const noise = uniform(random, 0.97, 1.05);
    const { serverS, stability: __, ...rest } = predicted;
    const figures = Object.entries({ ...rest, serviceS: serverS, waitS: 0 });
    const measured = Object.fromEntries(
      figures.map(([key, value]) => [key, { value: value * noise, source: 'emulated' }]),
    );
    const unknown = { failure: null, serverClockHz: null, gainDb: null, loss: null, evalLoss: null };
    return { ...task, ...unknown, epoch, job: job?.id, step, uplinkBytes: 0, downlinkBytes: 0, measured, predicted };
  }

  async function join({ id, ...facts }: Device | Server) {
    const role = 'gainsDb' in facts ? 'device' : 'server';
    const broker = await Broker.connect(access, {
      name: id,
      log,
      patienceS: 60,
      inboxPrefix: new Subjects(access.site).inbox(id),
    });
    const stopping = new AbortController();
    const appliedAtMs = new Map<number, number>();
    const noisyFacts = () => {
      if (!('gainsDb' in facts)) return facts;
      const gains = Object.entries(facts.gainsDb).map(([server, db]) => [
        server,
        db + uniform(random, -gainNoiseDb, gainNoiseDb),
      ]);
      return { ...facts, gainsDb: Object.fromEntries(gains) };
    };
    const compose = (held: Pick<Report, 'epoch' | 'store' | 'intervalS'>) => {
      const { job, task } = channel.assignment ?? {};
      return {
        ...{ version: 1, role, instance: 'crowd', release: 'test', hardware: 'script', emulated: true, ...held },
        ...{ facts: noisyFacts(), sources: {}, appliedEpoch: held.epoch, droppedSteps: 0, malformed: 0, served: [] },
        applied: task ? { clockHz: { value: task.clockHz, how: 'paced' } } : null,
        job: job ? { job: job.id, state: 'ready' } : null,
      } as Report;
    };
    const changed = () => {
      const epoch = channel.assignment?.epoch;
      if (epoch === undefined || appliedAtMs.has(epoch)) return;
      appliedAtMs.set(epoch, Date.now());
      if (appliedAtMs.size > 8) appliedAtMs.delete(Math.min(...appliedAtMs.keys()));
      channel.reportSoon();
    };
    const channel = new ControlChannel(broker, {
      id,
      role,
      intervalS,
      malformed: new DropCounter(log, ''),
      log,
    });
    agents.set(id, { channel, broker, stopping, appliedAtMs });
    const { signal } = stopping;
    setMaxListeners(0, signal);
    return async () => {
      await pause(random() * intervalS, signal);
      void channel.run((held) => amend(compose(held), id), changed, signal).catch(() => undefined);
      // Timed from each start, so that slow replies do not lighten the load.
      let dueAtS = nowS();
      for (let sequence = 1; role === 'device' && !signal.aborted; await pause(dueAtS - nowS(), signal)) {
        dueAtS = nowS() + intervalS;
        const held = channel.assignment;
        if (held?.task?.role !== 'device') continue;
        const batch = {
          version: 1,
          spool: 'crowd',
          steps: [{ sequence, ageS: 0, record: stepOf(held.task, held, sequence++) }],
        };
        await broker.request(broker.subjects.steps(id), batch, stepReceiptSchema, 10).catch(() => undefined);
      }
    };
  }

  const units = [...servers, ...devices];
  const starts = [];
  while (units.length > 0) starts.push(...(await Promise.all(units.splice(0, CONNECTS_AT_ONCE).map(join))));
  for (const start of starts) void start();
  const silence = (id: string) => agents.get(id)?.stopping.abort();
  return {
    silence,
    brokerOf: (id: string) => agents.get(id)?.broker as Broker,
    /** When each agent first held this epoch or a later one. An agent whose assignment has not changed since is left out. */
    appliedAtMs: (epoch: number) =>
      new Map(
        [...agents].flatMap(([id, { appliedAtMs }]) =>
          [...appliedAtMs]
            .filter(([held]) => held >= epoch)
            .slice(0, 1)
            .map(([, atMs]) => [id, atMs] as const),
        ),
      ),
    async stop() {
      for (const id of agents.keys()) silence(id);
      await Promise.all([...agents.values()].map(({ broker }) => broker.close()));
    },
  };
}
