import { InputError, messageOf } from '../../../shared/base/errors.js';
import { LIMITS } from '../../../shared/base/limits.js';
import { chunksOf, type DataFile } from './data-file.js';

export const MOST_UNPACKED_BYTES = 4 * LIMITS.fileBytes;
/** No stream of deflate unpacks to more than this many times its size. */
const MOST_RATIO = 1032;

export const unpacksTooLarge = (name: string): InputError =>
  new InputError(`${name} unpacks to more than the limit of ${MOST_UNPACKED_BYTES / 2 ** 20} MB. Split it.`);

/** A file's last four bytes give its unpacked size, unless it was cut short. */
async function checkStatedSize({ name, sizeBytes, read }: DataFile): Promise<void> {
  if (sizeBytes * MOST_RATIO < MOST_UNPACKED_BYTES) return;
  const statedBytes = new DataView((await read(sizeBytes - 4, sizeBytes)).buffer).getUint32(0, true);
  if (statedBytes <= MOST_UNPACKED_BYTES || statedBytes > sizeBytes * MOST_RATIO) return;
  throw new InputError(`${unpacksTooLarge(name).message} If it should not, it was cut short: copy it again.`);
}

export async function* gunzipped(file: DataFile): AsyncGenerator<Uint8Array> {
  await checkStatedSize(file);
  const { readable, writable } = new DecompressionStream('gzip');
  const reader = readable.getReader();
  const writer = writable.getWriter();
  const chunks = chunksOf(file);
  const damaged = (error: unknown): never => {
    throw new InputError(`${file.name} is a damaged gzip file (${messageOf(error)}). Copy or pack it again.`);
  };
  // Node's streams queue thousands of chunks, so one goes in only while nothing waits to come out.
  let writing: Promise<void> | undefined;
  let hasEnded = false;
  const feed = async (): Promise<void> => {
    const { value, done } = await chunks.next();
    hasEnded = Boolean(done);
    // The reader hears of a failure too.
    await (done ? writer.close() : writer.write(value)).catch(() => undefined);
    writing = undefined;
  };
  try {
    for (let bytes = 0; ; ) {
      const reading = reader.read();
      // A chunk that is waiting wins this race.
      let result = await Promise.race([reading, writing ?? Promise.resolve()]).catch(damaged);
      while (!result) {
        if (!hasEnded) writing ??= feed();
        result = await Promise.race([reading, writing ?? reading]).catch(damaged);
      }
      if (result.done) return;
      bytes += result.value.length;
      if (bytes > MOST_UNPACKED_BYTES) throw unpacksTooLarge(file.name);
      yield result.value;
    }
  } finally {
    await reader.cancel().catch(() => undefined);
  }
}
