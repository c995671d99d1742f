// The lora workloads on a real broker, driven step by step by the test in place of an agent.

import { EventEmitter } from 'node:events';
import type { StatedFacts } from '../../agent/hardware/hardware.js';
import { folderStorage } from '../../agent/node/storage.js';
import { nodeTraining } from '../../agent/node/training.js';
import { CheckpointOutbox } from '../../agent/outbox.js';
import { Dataset } from '../../agent/training/data/dataset.js';
import type { Engine } from '../../agent/training/engine.js';
import { dataOf } from '../../agent/training/lora/device-setup.js';
import { openLoraDevice, openLoraServer } from '../../agent/training/lora/index.js';
import { adapterOf, advance, initialSnapshot, type Snapshot } from '../../agent/training/lora/layers.js';
import { stepSizeOf } from '../../agent/training/lora/step-size.js';
import type { Model } from '../../agent/training/models/model.js';
import { type TrainingSettings, trainingSettingsSchema } from '../../agent/training/settings.js';
import { SpareEngine } from '../../agent/training/spare-engine.js';
import type { BoundaryContext, Rollback, RunCompute, Workload } from '../../agent/training/workload.js';
import { startCheckpoints } from '../../coordinator/checkpoints/index.js';
import type { Site } from '../../coordinator/site/site.js';
import { createLogger } from '../../shared/base/log.js';
import { decodeCheckpoint } from '../../shared/protocol/checkpoint.js';
import type { LoraJob } from '../../shared/protocol/job.js';
import type { DeviceTask } from '../../shared/protocol/messages.js';
import { STEP_METHOD } from '../../shared/protocol/step-answer.js';
import { type CallOptions, Link, LinkError, type LinkHandlers, type Packet } from '../../shared/transport/link.js';
import { Broker, type BrokerAccess } from '../../shared/transport/nats.js';
import { COORDINATOR } from '../../shared/transport/subjects.js';
import { until } from './processes.js';

const log = createLogger('test', 'silent');
const signal = new AbortController().signal;
const compute: RunCompute = async (_flops, work) => work?.(signal);

export const settled = (workload: Workload) =>
  until('it has prepared', () => workload.status().state !== 'preparing' && workload.status(), 120);

export async function openRig(access: BrokerAccess, dataFolder: string) {
  const broker = await Broker.connect(access, { name: 'rig', log, patienceS: 5 });
  const closers: (() => unknown)[] = [() => broker.close()];
  const linkAs = (id: string, answer: LinkHandlers['answer'] = async () => ({})) =>
    new Link(broker, id, { accepts: () => true, answer, malformed: () => {} });
  const contextOf = (id: string, link: Pick<Link, 'call'>) => ({
    id,
    platform: nodeTraining,
    spareEngine: new SpareEngine(),
    stated: {},
    link,
    changed() {},
    log,
  });
  const ending = (workload: Workload, ...parts: { close(): unknown }[]) => {
    const end = () => Promise.all([...parts, workload].map((part) => part.close()));
    closers.push(end);
    return end;
  };

  async function coordinator(job: LoraJob | null = null) {
    const agent = (id: string) => ({ role: id.startsWith('edge') ? 'server' : 'device' });
    const site = {
      broker,
      log,
      emitter: new EventEmitter(),
      replicas: 1,
      agent,
      settings: () => ({ job }),
      record() {},
    } as unknown as Site;
    const extension = await startCheckpoints(site, undefined);
    closers.push(extension.stop);
    const [list, file, remove] = extension.routes.map(
      (route) =>
        async (query = {}) =>
          route.handle({ params: {}, query, body: undefined }),
    );
    const stored = async (job: string, device: string) =>
      decodeCheckpoint(((await file({ job, device })) as { body: Uint8Array }).body, 'The checkpoint');
    return { list, remove, stored, stop: extension.stop };
  }

  async function server(id: string, job: LoraJob, settings: Partial<TrainingSettings> = {}) {
    const control = { isAssigned: true };
    const link = linkAs(id, (call) => {
      if (call.method !== STEP_METHOD) return workload.answer(call, { ...control, inTurn: compute });
      if (!control.isAssigned) throw new LinkError('not-accepted', 'Not assigned.');
      return workload.step(call, compute);
    });
    const context = contextOf(id, link);
    const workload = openLoraServer(job, trainingSettingsSchema.parse(settings), context);
    const end = ending(workload, link, context.spareEngine);
    await settled(workload);
    return { workload, control, end };
  }

  async function device(id: string, job: LoraJob, settings: Partial<TrainingSettings> = {}, stated: StatedFacts = {}) {
    const link = linkAs(id);
    /** `fault` may lose a call on its way there, or its answer on the way back. */
    const wire = { fault: (_method: string): 'call' | 'answer' | undefined => undefined, bytes: 0 };
    const call = async (to: string, method: string, packet: Partial<Packet>, options?: CallOptions) => {
      const fault = wire.fault(method);
      const answer = fault !== 'call' && (await link.call(to, method, packet, options ?? { timeoutS: 60 }));
      if (fault || !answer) throw new LinkError('timeout', `The ${fault} was lost.`);
      wire.bytes += (packet.body?.length ?? 0) + answer.body.length;
      return answer;
    };
    const rollbacks: Rollback[] = [];
    const pacing = () => ({ uplinkBitsPerS: null, downlinkBitsPerS: null });
    const storage = folderStorage(dataFolder);
    const outbox = await CheckpointOutbox.open({ storage, link: { call }, log, pacing, changed() {} });
    const context = {
      ...contextOf(id, { call }),
      stated,
      outbox,
      rolledBack: (what: Rollback) => void rollbacks.push(what),
    };
    const workload = openLoraDevice(job, trainingSettingsSchema.parse(settings), context);
    const end = ending(workload, link, outbox, context.spareEngine);
    await settled(workload);
    /** No server is the placement `local`, and no layers `server`. */
    const at = (server: string, layers: number): BoundaryContext => ({
      task: { server, layers, placement: server === '' ? 'local' : layers === 0 ? 'server' : undefined } as DeviceTask,
      signal,
      compute,
      call: (to, method, packet) => call(to, method, packet),
      callCoordinator: (...rest) => call(COORDINATOR, ...rest),
    });
    const step = async (server: string, layers: number) => {
      const boundary = at(server, layers);
      await workload.prepare(boundary);
      const exchange = (packet: Packet) => call(server, STEP_METHOD, packet);
      const result = { ...(await workload.step({ ...boundary, compute, exchange })), evalLoss: null as number | null };
      await workload.settle(boundary, (loss) => {
        result.evalLoss = loss;
      });
      return result;
    };
    const steps = async (count: number, server: string, layers: number) => {
      const results = [];
      while (results.length < count) results.push(await step(server, layers));
      return results;
    };
    return { workload, wire, rollbacks, at, step, steps, end };
  }

  async function close() {
    for (const end of closers.reverse()) await end();
  }
  return { broker, linkAs, coordinator, server, device, close };
}

export async function datasetOf(model: Model, job: LoraJob, device: string, data?: string) {
  const settings = trainingSettingsSchema.parse({ data });
  const ids = await nodeTraining.openTokens(model, dataOf(job, settings, device));
  return new Dataset(ids, { ...stepSizeOf(job, model.facts, {}), ...settings, seed: job.seed }, 'The data');
}

/** The same job in one process, with every layer on one engine. */
export async function unsplitRun(engine: Engine, model: Model, job: LoraJob, device: string, data?: string) {
  const dataset = await datasetOf(model, job, device, data);
  const step = async (state: Snapshot) => {
    const { inputs, labels } = dataset.batchAt(state.step + 1);
    const embedded = await engine.forward(adapterOf([], job), inputs);
    const { loss, gradients } = await engine.finish(adapterOf(state.layers, job), embedded, labels);
    return { ...advance(state, gradients, job), loss };
  };
  const after = async (steps: number) => {
    let state = initialSnapshot(model.facts, job);
    while (state.step < steps) state = await step(state);
    return state;
  };
  return { step, after };
}
