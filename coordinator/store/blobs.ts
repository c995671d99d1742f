// A JetStream object store, in the client's format. The client's own reads wait for ever for a damaged chunk.
import { createHash, type Hash, randomUUID } from 'node:crypto';
import { z } from 'zod';
import { EdgesplitError } from '../../shared/base/errors.js';
import { type Broker, encodeMessage } from '../../shared/transport/nats.js';
import { isJetStreamError, lastMessage, managerOf, readStream, SILENCE_MS, subjectsIn } from './jetstream.js';

const CHUNK_BYTES = 128 * 1024;
/** A page stays far below what a broker will queue for one client. */
const PAGE_CHUNKS = 32;

/** What is stored fails its checksum, or part of it is gone. Trying again will not help. */
export class DamagedError extends EdgesplitError {}

/** Another writer got there first. Nothing was changed. */
export class OvertakenError extends EdgesplitError {}

/** Whether a write may replace the object that has this description. Undefined stands for no object. */
export type Precondition = (description: string | undefined) => boolean;

const blobInfoSchema = z.looseObject({
  name: z.string(),
  description: z.string().optional(),
  nuid: z.string().regex(/^\w*$/),
  size: z.int(),
  digest: z.string().optional(),
  deleted: z.boolean().optional(),
});
export type BlobInfo = z.infer<typeof blobInfoSchema>;

const streamOf = (bucket: string): string => `OBJ_${bucket}`;
const infoPrefix = (bucket: string): string => `$O.${bucket}.M.`;
const chunkSubject = (bucket: string, nuid: string): string => `$O.${bucket}.C.${nuid}`;
const paddedBase64Url = (bytes: Buffer): string => bytes.toString('base64').replaceAll('+', '-').replaceAll('/', '_');
const digestOf = (hash: Hash): string => `SHA-256=${paddedBase64Url(hash.digest())}`;
const infoSubject = (bucket: string, name: string): string => infoPrefix(bucket) + paddedBase64Url(Buffer.from(name));

const damaged = (bucket: string, name: string, how: string): DamagedError =>
  new DamagedError(`The object ${name} in ${bucket} is damaged: ${how}. Restore a backup, or delete it.`);

function decodeInfo(data: Uint8Array): BlobInfo | undefined {
  try {
    return blobInfoSchema.parse(JSON.parse(Buffer.from(data).toString()));
  } catch {
    return undefined;
  }
}

/** A bucket is made by the first write to it. */
function ifNoBucket<T>(value: T): (error: unknown) => T {
  return (error) => {
    if (isJetStreamError(error, 'noStream')) return value;
    throw error;
  };
}

async function findInfo(broker: Broker, bucket: string, name: string): Promise<BlobInfo | 'damaged' | undefined> {
  const subject = infoSubject(bucket, name);
  const isIndexed = (await subjectsIn(broker, streamOf(bucket), subject).catch(ifNoBucket(new Map()))).size > 0;
  if (!isIndexed) return undefined;
  const message = await lastMessage(broker, streamOf(bucket), subject);
  const info = message && decodeInfo(message.data);
  return info?.deleted ? undefined : (info ?? 'damaged');
}

/** Undefined when there is no such object. It must not be written meanwhile, which would pass for damage. */
export async function readBlob(
  broker: Broker,
  bucket: string,
  name: string,
  signal?: AbortSignal,
): Promise<Uint8Array | undefined> {
  const info = await findInfo(broker, bucket, name);
  if (info === 'damaged') throw damaged(bucket, name, 'its description cannot be read');
  if (!info) return undefined;
  const chunks: Uint8Array[] = [];
  const hash = createHash('sha256');
  const options = { pageMessages: PAGE_CHUNKS };
  for await (const { data } of readStream(broker, streamOf(bucket), chunkSubject(bucket, info.nuid), options)) {
    signal?.throwIfAborted();
    chunks.push(data);
    hash.update(data);
  }
  const bytes = Buffer.concat(chunks);
  if (bytes.length !== info.size) throw damaged(bucket, name, `only ${bytes.length} of ${info.size} bytes can be read`);
  if (info.digest !== digestOf(hash)) throw damaged(bucket, name, 'it fails its checksum');
  return bytes;
}

/** `damaged` names the objects whose descriptions cannot be read. Their chunks are not checked. */
export async function listBlobs(broker: Broker, bucket: string): Promise<{ blobs: BlobInfo[]; damaged: string[] }> {
  const prefix = infoPrefix(bucket);
  const unread = await subjectsIn(broker, streamOf(bucket), `${prefix}>`).catch(ifNoBucket(new Map<string, number>()));
  const blobs = new Map<string, BlobInfo>();
  if (unread.size > 0)
    for await (const { subject, data } of readStream(broker, streamOf(bucket), `${prefix}>`)) {
      const info = decodeInfo(data);
      if (!info) continue;
      unread.delete(subject);
      blobs.set(subject, info);
    }
  return {
    blobs: [...blobs.values()].filter(({ deleted }) => !deleted),
    damaged: [...unread.keys()].map((subject) => Buffer.from(subject.slice(prefix.length), 'base64url').toString()),
  };
}

/**
 * Makes `info` the object's description, then drops what it replaces. The client has the broker do that ("rollup"),
 * which deletes the new description in place of an old one that is damaged.
 */
async function replaceInfo(broker: Broker, bucket: string, info: BlobInfo, mayReplace?: Precondition): Promise<void> {
  const subject = infoSubject(bucket, info.name);
  const old = await lastMessage(broker, streamOf(bucket), subject);
  const record = { ...info, bucket, mtime: new Date().toISOString() };
  const oldInfo = old && decodeInfo(old.data);
  const overtaken = async (): Promise<never> => {
    await purgeChunks(broker, bucket, info.nuid);
    throw new OvertakenError(`The object ${info.name} in ${bucket} was changed by another writer.`);
  };
  if (mayReplace?.(oldInfo?.description) === false) await overtaken();
  const options = mayReplace && { expect: { lastSubjectSequence: old?.sequence ?? 0 } };
  await broker.connection
    .jetstream()
    .publish(subject, encodeMessage(record), options)
    .catch((error) => (isJetStreamError(error, 'wrongLastSequence') ? overtaken() : Promise.reject(error)));
  if (!old) return;
  const { streams } = await managerOf(broker);
  await streams.deleteMessage(streamOf(bucket), old.sequence, false).catch(() => undefined);
  if (oldInfo?.nuid) await purgeChunks(broker, bucket, oldInfo.nuid);
}

/** Only frees space, so a failure is no reason to fail the write. */
async function purgeChunks(broker: Broker, bucket: string, nuid: string): Promise<void> {
  const { streams } = await managerOf(broker);
  await streams.purge(streamOf(bucket), { filter: chunkSubject(bucket, nuid) }).catch(() => undefined);
}

export async function createBucket(broker: Broker, bucket: string, replicas: number): Promise<void> {
  // The client copies enumerable options into the stream's settings, where a strict broker refuses `replicas`.
  const options = Object.defineProperty({}, 'replicas', { value: replicas });
  await broker.connection.jetstream().views.os(bucket, options);
}

/**
 * The old object stays until the new one is whole. The bucket must exist. One name takes one write at a time, unless
 * `mayReplace` makes the write a compare-and-set, which throws an `OvertakenError` when it loses.
 */
export async function writeBlob(
  broker: Broker,
  bucket: string,
  meta: { name: string; description?: string },
  bytes: Uint8Array,
  mayReplace?: Precondition,
): Promise<void> {
  const nuid = randomUUID().replaceAll('-', '');
  const chunkBytes = Math.min(CHUNK_BYTES, broker.connection.info?.max_payload ?? CHUNK_BYTES);
  const chunks = Array.from({ length: Math.ceil(bytes.length / chunkBytes) }, (_, index) =>
    bytes.subarray(index * chunkBytes, (index + 1) * chunkBytes),
  );
  const client = broker.connection.jetstream({ timeout: SILENCE_MS });
  const hash = createHash('sha256');
  try {
    for (let from = 0; from < chunks.length; from += PAGE_CHUNKS) {
      const page = chunks.slice(from, from + PAGE_CHUNKS);
      for (const chunk of page) hash.update(chunk);
      await Promise.all(page.map((chunk) => client.publish(chunkSubject(bucket, nuid), chunk)));
    }
  } catch (error) {
    await purgeChunks(broker, bucket, nuid);
    throw error;
  }
  const layout = { size: bytes.length, chunks: chunks.length, options: { max_chunk_size: chunkBytes } };
  await replaceInfo(broker, bucket, { ...meta, ...layout, nuid, digest: digestOf(hash) }, mayReplace);
}

/** Deletes a damaged object too, as far as the broker can: it never frees the one record that fails its checksum. */
export async function deleteBlob(broker: Broker, bucket: string, name: string): Promise<void> {
  if (await findInfo(broker, bucket, name))
    await replaceInfo(broker, bucket, { name, nuid: '', size: 0, chunks: 0, digest: '', deleted: true });
}
