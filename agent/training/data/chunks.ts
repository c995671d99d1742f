// A file's text, a chunk at a time, so that no more of it is in memory than one record.
import { InputError } from '../../../shared/base/errors.js';
import { encodingOf } from '../../../shared/base/text.js';

export function countLineEnds(text: string): number {
  let count = 0;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) count++;
  return count;
}

/** UTF-8 or UTF-16, with or without a byte-order mark. Line ends become `\n`. The first chunk tells the encoding. */
export async function* decodeChunks(chunks: AsyncIterable<Uint8Array>, what: string): AsyncGenerator<string> {
  let decoders: Record<'strict' | 'lenient', InstanceType<typeof TextDecoder>> | undefined;
  let line = 1;
  let endedInReturn = false;
  const decode = (bytes: Uint8Array, stream: boolean): string => {
    decoders ??= {
      strict: new TextDecoder(encodingOf(bytes), { fatal: true }),
      lenient: new TextDecoder(encodingOf(bytes)),
    };
    const raw = decoders.lenient.decode(bytes, { stream });
    const text = (endedInReturn ? raw.replace(/^\n/, '') : raw).replace(/\r\n?/g, '\n');
    if (raw !== '') endedInReturn = raw.endsWith('\r');
    try {
      decoders.strict.decode(bytes, { stream });
    } catch {
      // A legacy code page cannot be told from its bytes, and a guess would silently change tokens.
      const at = line + countLineEnds(text.split('\ufffd')[0]);
      throw new InputError(`${what}, line ${at}: this is not UTF-8 or UTF-16 text. Save the file as UTF-8.`);
    }
    if (text.includes('\u0000'))
      throw new InputError(`${what} holds binary data. Save it as text, JSONL, JSON, CSV or Parquet.`);
    line += countLineEnds(text);
    return text;
  };
  for await (const bytes of chunks) yield decode(bytes, true);
  yield decode(new Uint8Array(), false);
}

/** Lets a reader look at the start of the text, and then read it from that start. */
export class Lookahead {
  private readonly seen: string[] = [];
  private readonly rest: AsyncIterator<string>;
  private failure: unknown;

  constructor(chunks: AsyncIterable<string>) {
    this.rest = chunks[Symbol.asyncIterator]();
  }

  async *peek(): AsyncGenerator<string> {
    yield* [...this.seen];
    for (let next = await this.next(); !next.done; next = await this.next()) {
      this.seen.push(next.value);
      yield next.value;
    }
  }

  async *read(): AsyncGenerator<string> {
    yield* this.seen.splice(0);
    for (let next = await this.next(); !next.done; next = await this.next()) yield next.value;
  }

  /** A generator that has thrown would seem to have ended, so a failure that was met while looking is met again. */
  private async next(): Promise<IteratorResult<string>> {
    if (this.failure) throw this.failure;
    return this.rest.next().catch((error) => {
      this.failure = error;
      throw error;
    });
  }
}

/** Without the white space at either end of the whole. No chunk is empty. */
export async function* trimmed(chunks: AsyncIterable<string>): AsyncGenerator<string> {
  let heldSpace: string | undefined;
  for await (const chunk of chunks) {
    const body = chunk.trimEnd();
    if (body !== '') {
      yield heldSpace === undefined ? body.trimStart() : heldSpace + body;
      heldSpace = '';
    }
    if (heldSpace !== undefined) heldSpace += chunk.slice(body.length);
  }
}
