// The lora workloads on a real broker, driven step by step by the test in place of an agent.

import { EventEmitter } from 'node:events';
import { join } from 'node:path';
import type { StatedFacts } from '../../agent/hardware/hardware.js';
import { folderStorage } from '../../agent/node/storage.js';
import { nodeTraining } from '../../agent/node/training.js';
import { CheckpointOutbox } from '../../agent/outbox.js';
import { Dataset, fittedTokens } from '../../agent/training/data/dataset.js';
import { type Engine, NO_LABEL } from '../../agent/training/engine.js';
import { clippingScale, squaredNorm } from '../../agent/training/gradients.js';
import { dataOf } from '../../agent/training/lora/device-setup.js';
import { openLoraDevice, openLoraServer } from '../../agent/training/lora/index.js';
import { adapterOf, advance, initialSnapshot, type Snapshot } from '../../agent/training/lora/layers.js';
import { stepSizeOf } from '../../agent/training/lora/step-size.js';
import type { Model } from '../../agent/training/models/model.js';
import { type TrainingSettings, trainingSettingsSchema } from '../../agent/training/settings.js';
import { SpareEngine } from '../../agent/training/spare-engine.js';
import type { BoundaryContext, Rollback, RunCompute, Workload } from '../../agent/training/workload.js';
import { startCheckpoints } from '../../coordinator/checkpoints/index.js';
import { startRounds } from '../../coordinator/rounds/index.js';
import type { Site } from '../../coordinator/site/site.js';
import { API } from '../../shared/api/paths.js';
import type { JobRoundsView, RoundRecord } from '../../shared/api/rounds.js';
import { createLogger } from '../../shared/base/log.js';
import { type Checkpoint, decodeCheckpoint } from '../../shared/protocol/checkpoint.js';
import { type LoraJob, sharingOf } from '../../shared/protocol/job.js';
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

  /** What the devices would report, and a plan in which any server may speak for any device. */
  const devices = new Map<string, Workload>();
  const emitter = new EventEmitter();
  const planned: { id: string; server: string }[] = [];

  async function coordinator(job: LoraJob | null = null) {
    const agent = (id: string) => {
      const workload = devices.get(id);
      const status = workload && { job: job?.id, ...workload.status() };
      return {
        id,
        role: id.startsWith('edge') ? 'server' : 'device',
        online: true,
        job: status,
        facts: workload?.facts(),
      };
    };
    const site = {
      ...{ broker, log, emitter, replicas: 1, agent, record() {} },
      settings: () => ({ job }),
      fleet: () => ({ agents: [...devices.keys()].map(agent) }),
      plan: () => ({ devices: planned }),
    } as unknown as Site;
    const extensions = [await startCheckpoints(site, undefined), ...(sharingOf(job) ? [await startRounds(site)] : [])];
    const stop = () => Promise.all(extensions.splice(0).map((extension) => extension.stop()));
    closers.push(stop);
    const route =
      (method: string, path: string) =>
      async (query = {}) =>
        extensions
          .flatMap(({ routes }) => routes)
          .find((each) => each.method === method && each.path === `${API}/${path}`)
          ?.handle({ params: {}, query, body: undefined });
    const download = async (path: string, query: object) =>
      decodeCheckpoint(((await route('GET', path)(query)) as { body: Uint8Array }).body, 'The checkpoint');
    const rounds = async (job: string) => (await route('GET', 'rounds/record')({ job })) as JobRoundsView;
    return {
      list: route('GET', 'checkpoints'),
      remove: route('DELETE', 'checkpoints'),
      stored: (job: string, device: string) => download('checkpoints/file', { job, device }),
      shared: (job: string) => download('rounds/adapter', { job }),
      rounds,
      record: async (job: string) => (await rounds(job)).latest as RoundRecord,
      stop,
    };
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
    const storage = folderStorage(sharingOf(job) ? join(dataFolder, id) : dataFolder);
    const outbox = await CheckpointOutbox.open({ storage, link: { call }, log, pacing, changed() {} });
    const context = {
      ...contextOf(id, { call }),
      stated,
      outbox,
      rolledBack: (what: Rollback) => void rollbacks.push(what),
    };
    const workload = openLoraDevice(job, trainingSettingsSchema.parse(settings), context);
    devices.set(id, workload);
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
      planned.push({ id, server });
      emitter.emit('plan');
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

export async function datasetOf(model: Model, job: LoraJob, device: string, data?: string, heldOut?: number) {
  const settings = trainingSettingsSchema.parse({ data, heldOut });
  const ids = await nodeTraining.openTokens(model, dataOf(job, settings, device));
  return new Dataset(
    ids,
    { ...stepSizeOf(job, model.facts, {}, fittedTokens(ids)), ...settings, seed: job.seed },
    'The data',
  );
}

/** The same job in one process, with every layer on one engine. */
export async function unsplitRun(engine: Engine, model: Model, job: LoraJob, device: string, data?: string) {
  const dataset = await datasetOf(model, job, device, data);
  const step = async (state: Snapshot) => {
    const { accumulation = 1, maxGradientNorm } = job;
    const batches = Array.from({ length: accumulation }, (_, at) =>
      dataset.batchAt(state.step * accumulation + at + 1),
    );
    const counts = batches.map(({ labels }) => labels.ids.filter((label) => label !== NO_LABEL).length);
    const total = state.layers.map(({ weights }) => new Float32Array(weights.length));
    let loss = 0;
    for (const [index, { inputs, labels }] of batches.entries()) {
      const weight = counts[index] / counts.reduce((sum, count) => sum + count);
      const embedded = await engine.forward(adapterOf([], job), inputs);
      const result = await engine.finish(adapterOf(state.layers, job), embedded, labels);
      loss += weight * result.loss;
      for (const [layer, sum] of total.entries())
        sum.set(sum.map((value, at) => value + weight * result.gradients[layer][at]));
    }
    const scale = maxGradientNorm && clippingScale(total.map(squaredNorm), maxGradientNorm);
    return { ...advance(state, total, job, scale), loss, scale };
  };
  const after = async (steps: number) => {
    let state = initialSnapshot(model.facts, job);
    while (state.step < steps) state = await step(state);
    return state;
  };
  return { step, after };
}

/** Each layer's weights, without its optimiser state. */
export function weightsIn({ header, state }: Checkpoint) {
  const values = new Float32Array(Uint8Array.from(state).buffer);
  const length = values.length / header.layout.layers / 3;
  return Array.from({ length: header.layout.layers }, (_, layer) =>
    values.slice(3 * layer * length, (3 * layer + 1) * length),
  );
}
