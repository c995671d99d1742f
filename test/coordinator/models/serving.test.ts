// @module-tag long
import { EventEmitter, once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openModel } from '../../../agent/training/models/model.js';
import { modelFrom } from '../../../agent/training/models/source.js';
import { pieceCache } from '../../../agent/training/models/source-cache.js';
import { CoordinatorSource } from '../../../agent/training/models/source-coordinator.js';
import { loadTokenizer } from '../../../agent/training/models/tokenizer.js';
import { startModels } from '../../../coordinator/models/index.js';
import type { Site } from '../../../coordinator/site/site.js';
import { sum } from '../../../shared/base/statistics.js';
import { readFileBytes } from '../../../shared/hub/file-bytes.js';
import { readValues, type StoredTensor, tensorsInFile } from '../../../shared/models/safetensors.js';
import { MODEL_CALLS } from '../../../shared/protocol/model.js';
import { Link, LinkError } from '../../../shared/transport/link.js';
import { Broker } from '../../../shared/transport/nats.js';
import { COORDINATOR } from '../../../shared/transport/subjects.js';
import { testBroker } from '../../support/broker.js';
import { startRelay } from '../../support/relay.js';
import { HUB_MODEL, startHub } from '../../support/stand-in-hub.js';

const LAYER = ['h.0.mlp.c_fc.weight', 'h.0.mlp.c_proj.weight'];

/** The coordinator's side over a real broker, and the link of a device called `phone` through a relay. */
async function setUp() {
  const hub = await startHub();
  const broker = await testBroker();
  const relay = await startRelay(broker.port);
  onTestFinished(relay.close);
  const connect = async (name: string, url: string) => {
    const connection = await Broker.connect({ ...broker.access, url }, { name, log: broker.log, patienceS: 5 });
    onTestFinished(() => connection.close());
    return connection;
  };
  let job: object | null = { workload: 'lora', model: HUB_MODEL };
  const site = {
    broker: await connect('coordinator', broker.url),
    log: broker.log,
    emitter: new EventEmitter(),
    settings: () => ({ job }),
    agent: (id: string) => (id === 'phone' ? { role: 'device' } : undefined),
  };
  const start = async () => {
    const extension = await startModels(site as unknown as Site, undefined);
    onTestFinished(extension.stop);
    await site.broker.flush();
    return extension;
  };
  const extension = await start();
  const linkOf = async (id: string) => {
    const link = new Link(await connect(id, relay.url), id, {
      accepts: () => false,
      answer: async () => ({}),
      malformed: () => {},
    });
    onTestFinished(() => link.close());
    return link;
  };
  const link = await linkOf('phone');
  const reads: { bytes: number; fromByte: number }[] = [];
  const counting: Pick<Link, 'call'> = {
    async call(to, method, packet, options) {
      const answer = await link.call(to, method, packet, options);
      if (method === MODEL_CALLS.read) reads.push(packet.header as never);
      await rig.afterRead?.(answer.body);
      return answer;
    },
  };
  const rig = {
    hub,
    relay,
    link,
    linkOf,
    extension,
    start,
    reads,
    afterRead: undefined as ((body: Uint8Array) => unknown) | undefined,
    readBytes: () => sum(reads.splice(0).map(({ bytes }) => bytes)),
    // Both sides share this process and its caches, so the agent must not look at the hub's cache.
    open: (name = HUB_MODEL) => modelFrom(name, new CoordinatorSource(name, counting, pieceCache()), {}),
    setJob(next: object | null) {
      job = next;
      site.emitter.emit('settings');
    },
  };
  return rig;
}

async function expectSameValues(fetched: Awaited<ReturnType<typeof openModel>>, folder: string, names: string[]) {
  const original = await openModel(folder);
  expect(fetched.fingerprint).toBe(original.fingerprint);
  for (const name of names) {
    const { path } = fetched.weights.get(name) as StoredTensor;
    const [tensor] = await tensorsInFile(path, statSync(path).size, readFileBytes);
    expect(fetched.weights.get(name)).toMatchObject(tensor);
    const values = [
      await readValues(tensor, readFileBytes),
      await readValues(original.weights.get(name) as StoredTensor, readFileBytes),
    ];
    expect(Buffer.compare(Buffer.from(values[0].buffer), Buffer.from(values[1].buffer))).toBe(0);
  }
}

test('an agent fetches just the tensors that it asks for, once, and again if its disk spoils one', async () => {
  const { open, readBytes, hub } = await setUp();
  const model = await open();
  expect(readBytes()).toBe(statSync(join(hub.folder, 'config.json')).size);
  await Promise.all([model.fetchTensors(LAYER), (await open()).fetchTensors(LAYER)]);
  expect(readBytes()).toBe(2 * 64 * 256 * 4);
  await expectSameValues(model, hub.folder, LAYER);
  expect((await loadTokenizer(model)).encode('a')).toEqual([97]);

  readBytes();
  const { path } = model.weights.get(LAYER[0]) as StoredTensor;
  writeFileSync(path, readFileSync(path).fill(1, 5000, 5001));
  await (await open()).fetchTensors(LAYER);
  expect(readBytes()).toBe(64 * 256 * 4);
  await expectSameValues(model, hub.folder, LAYER);
});

test('a fetch that is cancelled carries on from its last byte, and wrong bytes are never kept', async () => {
  const rig = await setUp();
  const model = await rig.open();
  const stopping = new AbortController();
  rig.afterRead = () => stopping.abort(new Error('the job was stopped'));
  await expect(model.fetchTensors(LAYER, { signal: stopping.signal })).rejects.toThrow('the job was stopped');
  const heldBytes = rig.reads[1].bytes;
  rig.reads.length = 0;
  rig.afterRead = (body) => body.fill(7, 0, 1);
  await expect(model.fetchTensors(LAYER)).rejects.toThrow(/c_fc.weight .* with a wrong hash/);
  expect(rig.reads[0].fromByte).toBe(heldBytes);
  rig.afterRead = undefined;
  await model.fetchTensors(LAYER);
  await expectSameValues(model, rig.hub.folder, LAYER);
});

test('tensors arrive over a slow link that is reset, from a coordinator that restarts', async () => {
  const rig = await setUp();
  const model = await rig.open();
  rig.relay.shape({ bitsPerS: 400_000, delayS: 0.15 });
  rig.afterRead = async () => {
    rig.afterRead = undefined;
    await rig.extension.stop();
    await rig.start();
    setTimeout(rig.relay.reset, 700);
  };
  const details: string[] = [];
  await model.fetchTensors(LAYER, { progress: (detail) => details.push(detail) });
  await expectSameValues(model, rig.hub.folder, LAYER);
  expect(details.at(-1)).toMatch(/^Fetching weights from the coordinator: .* of 131 kB/);
});

test("nothing is served but the job's model, and only to the site's agents", async () => {
  const { hub, link, linkOf, setJob } = await setUp();
  writeFileSync(join(hub.folder, 'notes.txt'), 'private');
  const call = (method: string, header: object, by = link) =>
    by.call(
      COORDINATOR,
      method,
      { header: { model: hub.folder, part: 'files', fromByte: 0, bytes: 4, ...header } },
      {},
    );
  const notServed = { code: 'model-not-served' };
  await expect(call(MODEL_CALLS.list, {})).rejects.toMatchObject(notServed);
  setJob({ workload: 'lora', model: hub.folder });
  const listed = await vi.waitFor(() => call(MODEL_CALLS.list, {}), 20_000);
  expect(Buffer.from(listed.body).toString()).not.toMatch(/notes|\//);
  expect((await call(MODEL_CALLS.read, { name: 'config.json' })).body).toHaveLength(4);
  for (const name of ['notes.txt', '../notes.txt', join(hub.folder, 'config.json'), 'model.safetensors'])
    await expect(call(MODEL_CALLS.read, { name })).rejects.toMatchObject(notServed);
  await expect(call(MODEL_CALLS.read, { name: 'config.json', bytes: 9999 })).rejects.toMatchObject(notServed);
  await expect(call(MODEL_CALLS.list, {}, await linkOf('stranger'))).rejects.toMatchObject({ code: 'not-accepted' });
  setJob(null);
  await expect(call(MODEL_CALLS.read, { name: 'config.json' })).rejects.toMatchObject(notServed);
});

test("agents hear that the coordinator is downloading, and the job's end cancels it", async () => {
  const { hub, link, setJob } = await setUp();
  let hungUp: Promise<unknown> | undefined;
  hub.interfere = ({ file, response }) => {
    if (file === 'model.safetensors') hungUp = once(response, 'close');
    return hungUp;
  };
  const stopping = new AbortController();
  const progress = (detail: string) => hungUp && stopping.abort(new Error(detail));
  await expect(openModel(HUB_MODEL, { link, signal: stopping.signal, progress })).rejects.toThrow(
    /^On the coordinator: /,
  );
  setJob(null);
  await hungUp;
});

test.each([
  ['a released coordinator, to a device', 'unknown-method'],
  ['a released coordinator, to a server', 'not-accepted'],
  ['a coordinator with no hub', 'model-unavailable'],
])('an agent goes to the hub itself after the answer of %s', async (_, code) => {
  await startHub();
  const link = { call: vi.fn(() => Promise.reject(new LinkError(code, 'It is offline.'))) };
  await expect(openModel('team/other', { link })).rejects.toThrow(
    /has no config.json.* The coordinator does not hand out team\/other/,
  );
  expect((await openModel(HUB_MODEL, { link })).folder).toContain('snapshots');
  link.call.mockClear();
  await openModel(HUB_MODEL, { link });
  expect(link.call).not.toHaveBeenCalled();
});

test('a coordinator that cannot get the model says why', async () => {
  const { open } = await setUp();
  vi.stubEnv('HF_HUB_OFFLINE', '1');
  await expect(open()).rejects.toThrow(/does not hand out team\/small: config.json .* HF_HUB_OFFLINE/);
});
