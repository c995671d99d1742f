import { spawn } from 'node:child_process';
import { z } from 'zod';
import { WorkerClient, type WorkerEvents, type WorkerPort } from '../../../../shared/async/worker-client.js';
import { EdgesplitError, InputError, messageOf } from '../../../../shared/base/errors.js';
import { packageFile } from '../../../../shared/node/paths.js';
import { EngineCrashError, type EngineHardware, type ModelPart, partOf } from '../../engine.js';
import { FAMILIES } from '../../models/families/table.js';
import { headName, layerName, weightShapes } from '../../models/shapes.js';
import type { EngineWorker, WorkerReply, WorkerSetup } from '../worker.js';
import { encodeFrame, type Frame, FrameReader } from './frames.js';
import { environmentFolder, findPython } from './python.js';

const SETUP_CURE = 'Run "edgesplit setup-pytorch", or set EDGESPLIT_PYTHON to a Python that has torch.';
const KEPT_STDERR_CHARACTERS = 2000;

const heartbeatSchema = z.object({ isWorking: z.literal(true) });
const refusalSchema = z.object({ error: z.string() });
const processorSchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('cpu'), threads: z.int().min(1), whyNoGpu: z.string().optional() }),
  z.object({
    kind: z.literal('cuda'),
    index: z.int().min(0),
    name: z.string(),
    uuid: z.string().optional(),
    multiprocessors: z.int().min(1).optional(),
    computeCapability: z.string().optional(),
    freeMemoryBytes: z.number().min(0).optional(),
  }),
]);
const hardwareSchema = processorSchema.and(z.object({ versions: z.record(z.string(), z.string()).optional() }));
// JSON has no NaN, so a loss that is not finite comes as null.
const replySchema = z.object({ loss: z.number().nullable(), lengths: z.array(z.int().min(0)) });

function decodeReply({ header, data }: Frame): WorkerReply {
  const { loss, lengths } = replySchema.parse(header);
  let offset = 0;
  const arrays = lengths.map((length) => {
    const values = new Float32Array(length);
    offset += data.copy(new Uint8Array(values.buffer), 0, offset);
    return values;
  });
  return { loss: loss ?? Number.NaN, arrays };
}

function setupHeader({ model: { config, facts }, processor = 'auto', threads, weightBits = 32 }: WorkerSetup): unknown {
  if (!/^(auto|cpu|cuda(:\d+)?)$/.test(processor))
    throw new InputError(`There is no processor ${JSON.stringify(processor)}. Use auto, cpu, or cuda:N for GPU N.`);
  if (weightBits === 8)
    throw new InputError(
      'The PyTorch engine cannot hold weights in 8 bits. Set weightBits to 16, or use the built-in engine.',
    );
  const { architecture, targets } = facts;
  const layerNames = Array.from({ length: facts.layers }, (_, layer) => layerName(facts, layer));
  const { storesInputsFirst } = FAMILIES[facts.family];
  return {
    model: { config, architecture, targets, layerNames, head: headName(facts), storesInputsFirst },
    processor,
    threads: threads ?? null,
    weight_bits: weightBits,
  };
}

function holdHeader({ model: { facts, weights } }: WorkerSetup, part: ModelPart): unknown {
  const multiplied = weightShapes(facts, { ...part, embeddings: false });
  const tensors = [...weightShapes(facts, part).keys()].map((name) => {
    const tensor = weights.get(name);
    if (!tensor) throw new EdgesplitError(`The model has no tensor ${name}.`);
    const { path, dtype, shape, startByte, bytes } = tensor;
    return [name, { path, dtype, shape, startByte, bytes, isTable: !multiplied.has(name) }];
  });
  return { call: 'hold', tensors: Object.fromEntries(tensors) };
}

function spawnPython(python: string, { replied, died }: WorkerEvents<Frame>): WorkerPort<Buffer> {
  const child = spawn(python, ['-u', packageFile('agent/training/engines/pytorch/python/worker.py')], {
    // In this order CUDA numbers GPUs as nvidia-smi does.
    env: { CUDA_DEVICE_ORDER: 'PCI_BUS_ID', ...process.env },
  });
  const closed = new Promise((resolve) => child.on('close', resolve));
  const crashed = (cause: string): void =>
    died(
      new EngineCrashError(
        `The PyTorch worker crashed: ${cause}. If it happens again, check free memory, and run "edgesplit setup-pytorch".`,
      ),
    );

  let stderr = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    stderr = (stderr + text).slice(-KEPT_STDERR_CHARACTERS);
  });
  const reader = new FrameReader();
  child.stdout.on('data', (chunk: Buffer) => {
    try {
      for (const frame of reader.push(chunk)) replied(frame);
    } catch (error) {
      crashed(`${python} wrote something that is no reply (${messageOf(error)})`);
    }
  });
  // A broken pipe means that the worker died, which `close` reports with its cause.
  child.stdin.on('error', () => undefined);
  child.on('error', (error) => died(new EdgesplitError(`Cannot start ${python}: ${error.message}. ${SETUP_CURE}`)));
  child.on('close', (code, signal) => {
    const lastLine = stderr.trim().split('\n').at(-1);
    crashed(`it ended with ${signal ?? `code ${code}`}${lastLine ? ` after writing "${lastLine}"` : ''}`);
  });
  return {
    post: (frame) => void child.stdin.write(frame),
    terminate: async () => {
      child.kill('SIGKILL');
      // If `python` is a wrapper script, the real worker is its child, which ends when its input does.
      for (const stream of child.stdio) stream?.destroy();
      child.unref();
      await closed;
    },
  };
}

export function startPytorchWorker(setup: WorkerSetup, progressed: () => void): EngineWorker {
  const python = findPython();
  if (!python)
    throw new EdgesplitError(
      `The PyTorch engine is not set up. ${SETUP_CURE} It was looked for in ${environmentFolder()}.`,
    );
  const setupFrame = encodeFrame(setupHeader(setup));
  const worker = new WorkerClient<Buffer, Frame>((events) => spawnPython(python, events), {
    isNotice({ header }) {
      progressed();
      return heartbeatSchema.safeParse(header).success;
    },
  });
  const stop = (): Promise<void> => worker.close();
  const exchange = async (frame: Buffer): Promise<Frame> => {
    const reply = await worker.call(frame);
    const refusal = refusalSchema.safeParse(reply.header);
    if (refusal.success) throw new EdgesplitError(`The PyTorch engine: ${refusal.data.error}`);
    return reply;
  };
  /** After a failure, nobody knows which weights the worker holds. */
  const orStop = <T>(loading: Promise<T>): Promise<T> =>
    loading.catch((error) => stop().then(() => Promise.reject(error)));
  const hold = async (part: ModelPart): Promise<void> => void (await exchange(encodeFrame(holdHeader(setup, part))));
  const load = async (): Promise<EngineHardware> => {
    const hardware = hardwareSchema.parse((await exchange(setupFrame)).header);
    await hold(partOf(setup.role, setup.model.facts.layers, setup.layers));
    return hardware;
  };
  return {
    ready: orStop(load()),
    hold: (part) => orStop(hold(part)),
    run: async (request) => {
      if (request.call === 'predict') throw new InputError('Only the built-in engine generates text. Use that one.');
      const { call, adapter, tokens, values } = request;
      const { rank, alpha, layers } = adapter;
      const { rows, ids } = tokens;
      const header = { call, rank, alpha, layers: layers.length, rows, tokens: ids.length / rows };
      return decodeReply(await exchange(encodeFrame(header, [ids, ...layers, values])));
    },
    isAlive: () => worker.isRunning,
    stop,
  };
}
