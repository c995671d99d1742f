import { pause } from '../../../shared/async/time.js';
import { InputError } from '../../../shared/base/errors.js';
import { parseInput } from '../../../shared/base/validation.js';
import { serverFlops } from '../../../shared/planning/cost.js';
import { isSameJob } from '../../../shared/protocol/features.js';
import { type LoraJob, sharingOf } from '../../../shared/protocol/job.js';
import type { JobStatus } from '../../../shared/protocol/messages.js';
import { type IncomingCall, LinkError, type Packet } from '../../../shared/transport/link.js';
import type { Processor } from '../../hardware/hardware.js';
import type { StepSize } from '../data/dataset.js';
import { type Adapter, DivergedError, type Engine, type Tokens } from '../engine.js';
import { squaredNorm } from '../gradients.js';
import { adapterLayerLength } from '../models/adapter.js';
import type { Model } from '../models/model.js';
import { MOST_EVALUATION_BATCHES, type TrainingSettings } from '../settings.js';
import type { RunCompute, ServerWorkload, WorkloadContext } from '../workload.js';
import { adapterOf, advance, initialSnapshot, type Snapshot } from './layers.js';
import { Preparation } from './preparation.js';
import {
  collectSchema,
  FORWARD_SHARE,
  isEvaluatedAfter,
  LORA_CALLS,
  LORA_ERRORS,
  type LossAnswer,
  openSchema,
  positionSchema,
  sessionSchema,
  stepPositionSchema,
} from './protocol.js';
import { ServerRounds } from './server-rounds.js';
import { ServerSession } from './server-session.js';
import { stepSizeOf } from './step-size.js';
import { decodeActivations, decodeLayers, decodeTokens, encodeLayers, encodeValues } from './tensors.js';
import { workShapeOf } from './work.js';

/** The built-in engine keeps compiled code for every size that it meets. */
const STEP_SIZES_PER_DEVICE = 4;
const DRAIN_POLL_S = 0.02;

interface Loaded {
  model: Model;
  engine: Engine;
  initial: Snapshot;
  layerLength: number;
  /** Absent when the job shares nothing. */
  rounds: ServerRounds | undefined;
}

type Inputs = [adapter: Adapter, activations: Float32Array, labels: Tokens];
type CallContext = Parameters<ServerWorkload['answer']>[1];

function tellDivergence(error: unknown): never {
  throw error instanceof DivergedError ? new LinkError(LORA_ERRORS.diverged, error.message) : error;
}

/** Holds the base weights once, and one session for each device. It stores nothing: devices can rebuild it all. */
export class LoraServer implements ServerWorkload {
  private readonly preparation: Preparation;
  private readonly sessions = new Map<string, ServerSession>();
  private readonly sizesSeen = new Map<string, Set<string>>();
  private loaded: Loaded | undefined;

  constructor(
    private readonly job: LoraJob,
    private readonly settings: TrainingSettings,
    private readonly context: WorkloadContext,
  ) {
    this.preparation = new Preparation(job, settings, context);
    void this.preparation.run(() => this.load());
  }

  status(): Omit<JobStatus, 'job'> {
    return this.preparation.status();
  }

  facts(): ReturnType<ServerWorkload['facts']> {
    return {};
  }

  processor(): Processor | undefined {
    return this.preparation.processor();
  }

  async step(call: IncomingCall, compute: RunCompute): Promise<Packet> {
    const { model, engine } = this.ready();
    const position = parseInput(stepPositionSchema, call.header, 'The step');
    const batchesLeft = (this.job.accumulation ?? 1) - 1 - (position.batchIndex ?? 0);
    if (batchesLeft < 0) throw new InputError('The step has more batches than the job accumulates.');
    const session = this.sessionOf(call);
    const before = session.at(position);
    const inputs = this.inputsOf(session, before, call.body);
    const answer: Packet = { header: undefined, body: new Uint8Array() };
    await compute(serverFlops(workShapeOf(this.job, model.facts), session.size, position.cut), async (signal) => {
      const { loss, gradients, cutGradient } = await engine.finish(...(await inputs(signal)), signal);
      const total = session.accumulate(position, gradients);
      answer.header = { loss, ...(batchesLeft === 0 && this.proposeStep(session, before, total)) };
      if (position.cut > 0) answer.body = encodeValues(cutGradient, this.job.wireBits);
    }).catch(tellDivergence);
    session.evaluationsLeft = isEvaluatedAfter(before.step + 1, this.job) ? MOST_EVALUATION_BATCHES : 0;
    return answer;
  }

  async answer(call: IncomingCall, { isAssigned, inTurn }: CallContext): Promise<Partial<Packet>> {
    switch (call.method) {
      case LORA_CALLS.check:
        this.sessionOf(call).at(parseInput(positionSchema, call.header, 'The call'));
        return { header: { isAssigned } };
      case LORA_CALLS.collect: {
        const wanted = parseInput(collectSchema, call.header, 'The call');
        return { body: encodeLayers(this.sessionOf(call).at(wanted).layers.slice(0, wanted.count)) };
      }
      // These three belong to the step before them, which the plan may have overtaken.
      case LORA_CALLS.evaluate:
        return this.evaluate(call, inTurn);
      case LORA_CALLS.contribute:
        await this.rounds().contribute(call, this.sessionOf(call));
        return {};
      case LORA_CALLS.adopt:
        await this.rounds().adopt(call, this.sessionOf(call));
        return {};
      case LORA_CALLS.close:
        this.sessionOf(call);
        this.release(call.from);
        return {};
    }
    // A device that asks for another session has given up its last one, as after a restart, so nothing need wait for it.
    if (call.method === LORA_CALLS.open) {
      const { session } = parseInput(sessionSchema, call.header, 'The call');
      if (session !== this.sessions.get(call.from)?.id) this.release(call.from);
    }
    if (!isAssigned)
      throw new LinkError(LORA_ERRORS.notAccepted, `${this.context.id} does not serve ${call.from} at present.`);
    if (call.method === LORA_CALLS.open) this.open(call);
    else if (call.method === LORA_CALLS.give) this.receiveLayers(call);
    else throw new LinkError('unknown-method', `The lora workload has no call "${call.method}".`);
    return {};
  }

  release(device: string): void {
    this.sessions.delete(device);
  }

  /** Resolves when every device has collected its layers, or when the signal aborts. */
  async drain(signal: AbortSignal): Promise<void> {
    while (this.sessions.size > 0 && !signal.aborted) await pause(DRAIN_POLL_S, signal);
  }

  async close(): Promise<void> {
    this.sessions.clear();
    await this.preparation.close();
  }

  private async load(): Promise<void> {
    const model = await this.preparation.openModel();
    const engine = await this.preparation.openEngine(model, { role: 'server' });
    const initial = initialSnapshot(model.facts, this.job);
    const { facts } = model;
    const size = stepSizeOf({ model: this.job.model }, facts, this.context.stated);
    await this.preparation.measureSpeed(engine, {
      facts,
      size,
      end: 'last',
      mostLayers: facts.layers,
    });
    const sharing = sharingOf(this.job);
    const rounds = sharing && new ServerRounds(this.job, sharing, model, this.context.link, this.preparation.signal);
    this.loaded = { model, engine, initial, layerLength: adapterLayerLength(facts, this.job.rank), rounds };
    this.preparation.report('ready');
  }

  private ready(): Loaded {
    if (this.loaded) return this.loaded;
    throw new LinkError(LORA_ERRORS.notAccepted, `${this.context.id} has not loaded the model yet.`);
  }

  private rounds(): ServerRounds {
    const { rounds } = this.ready();
    if (!rounds) throw new InputError(`The job "${this.job.id}" shares no layer.`);
    return rounds;
  }

  /** Returns what the device needs in order to clip. */
  private proposeStep(session: ServerSession, before: Snapshot, gradients: Float32Array[]): Omit<LossAnswer, 'loss'> {
    const { job } = this;
    if (job.maxGradientNorm !== undefined) {
      session.proposeStep((gradientScale) => advance(before, gradients, job, gradientScale));
      return { squaredNorms: gradients.map(squaredNorm) };
    }
    const next = advance(before, gradients, job);
    session.proposeStep(() => next);
    return {};
  }

  private sessionOf({ from, header }: IncomingCall): ServerSession {
    const session = this.sessions.get(from);
    if (session?.id === parseInput(sessionSchema, header, 'The call').session) return session;
    throw new LinkError(LORA_ERRORS.noSession, `${this.context.id} no longer holds the layers of ${from}.`);
  }

  /** Checks the body at once. Embedding tokens is work, so it waits until the result is called for. */
  private inputsOf(
    { size }: ServerSession,
    { layers }: Snapshot,
    body: Uint8Array,
  ): (signal: AbortSignal) => Promise<Inputs> {
    const { model, engine } = this.ready();
    const adapter = adapterOf(layers, this.job);
    const count = size.batch * size.tokens;
    const inRows = (ids: Int32Array): Tokens => ({ rows: size.batch, ids });
    if (layers.length === model.facts.layers) {
      const { labels, inputs } = decodeTokens(body, count);
      return async (signal) => [
        adapter,
        await engine.forward(adapterOf([], this.job), inRows(inputs), signal),
        inRows(labels),
      ];
    }
    const { labels, activations } = decodeActivations(body, count, model.facts.hidden, this.job.wireBits);
    return async () => [adapter, activations, inRows(labels)];
  }

  private open({ from, header, body }: IncomingCall): void {
    const { model, initial, layerLength } = this.ready();
    const { session, completed, cut, job, fingerprint, batch, tokens } = parseInput(openSchema, header, 'The call');
    const size = { batch, tokens };
    if (!isSameJob(job, this.job))
      throw new LinkError(LORA_ERRORS.notAccepted, `${this.context.id} is on another job than ${from}.`);
    if (fingerprint !== model.fingerprint)
      throw new LinkError(
        'other-weights',
        `The base weights of ${job.model} differ between ${from} and ${this.context.id}. Give both the same files.`,
      );
    const count = model.facts.layers - cut;
    if (count < 1) throw new InputError(`A cut of ${cut} leaves the server no layer.`);
    this.admitSize(from, size);
    // Before the first step or round, both sides can make the layers from the job's seed.
    const layers =
      completed === 0 && body.length === 0 ? initial.layers.slice(cut) : decodeLayers(body, count, layerLength);
    this.sessions.set(from, new ServerSession(session, size, model.facts.layers, { step: completed, layers }));
  }

  private admitSize(device: string, { batch, tokens }: StepSize): void {
    const { id } = this.context;
    const { maxStepTokens } = this.settings;
    if (batch * tokens > maxStepTokens)
      throw new LinkError(
        'too-large',
        `${id} accepts ${maxStepTokens} tokens a step, and ${device} has ${batch} × ${tokens}. Lower the batch or tokens of the job or the device, or raise the server's training.maxStepTokens.`,
      );
    const seen = new Set(this.sizesSeen.get(device)).add(`${batch} × ${tokens}`);
    if (seen.size > STEP_SIZES_PER_DEVICE)
      throw new LinkError(
        'too-large',
        `${device} has used ${STEP_SIZES_PER_DEVICE} step sizes on ${id}, which is the limit. Stop the job and start it again.`,
      );
    this.sizesSeen.set(device, seen);
  }

  /** The cut has moved towards the device's end: these layers go in front of those that are held. */
  private receiveLayers(call: IncomingCall): void {
    const { model, layerLength } = this.ready();
    const { count, ...position } = parseInput(collectSchema, call.header, 'The call');
    const session = this.sessionOf(call);
    const kept = session.at({ ...position, cut: position.cut + count });
    const layers = [...decodeLayers(call.body, count, layerLength), ...kept.layers];
    const wider = new ServerSession(
      session.id,
      session.size,
      model.facts.layers,
      { ...kept, layers },
      position.revision,
    );
    this.sessions.set(call.from, wider);
  }

  private async evaluate(call: IncomingCall, inTurn: CallContext['inTurn']): Promise<Partial<Packet>> {
    const session = this.sessionOf(call);
    const position = parseInput(positionSchema, call.header, 'The call');
    const inputs = this.inputsOf(session, session.at(position), call.body);
    // Evaluation is not held to the device's share, so it is rationed.
    if (session.evaluationsLeft < 1) throw new LinkError('busy', `No evaluation is due for ${call.from}.`);
    session.evaluationsLeft--;
    const flops = serverFlops(workShapeOf(this.job, this.ready().model.facts), session.size, position.cut);
    const header = { loss: Number.NaN };
    await inTurn(FORWARD_SHARE * flops, async (signal) => {
      header.loss = await this.ready().engine.loss(...(await inputs(signal)), signal);
    }).catch(tellDivergence);
    return { header };
  }
}
