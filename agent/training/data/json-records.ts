// The records of JSON text, one at a time: JSONL, arrays, and either of them pretty-printed or joined.
import { InputError, messageOf } from '../../../shared/base/errors.js';
import { LIMITS } from '../../../shared/base/limits.js';
import { checkNesting } from '../../../shared/base/validation.js';
import { countLineEnds } from './chunks.js';
import { type LocatedRecord, nameOf, type Place } from './data-file.js';

export interface JsonRecord extends LocatedRecord {
  /** Which of the file's outermost arrays holds it, if one does. */
  array?: number;
}

const BETWEEN_RECORDS = /[\s,]/;
const STRING_STOP = /["\\\n]/g;

function parseRecord(text: string, place: Place): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    const position = Number(/ at position (\d+)/.exec(messageOf(error))?.[1] ?? 0);
    const line = (place.line ?? 1) + countLineEnds(text.slice(0, position));
    throw invalid(
      { ...place, line },
      messageOf(error)
        .replace(/ in JSON at position.*/, '')
        .replace(/\s+/g, ' ')
        .slice(0, 200),
    );
  }
}

const invalid = (place: Place, why: string): InputError =>
  new InputError(`${nameOf(place)} is not valid JSON (${why}). Write one record a line, or one array of records.`);

/** Finds where each record ends. Only strings and brackets are followed; `JSON.parse` judges the rest. */
class Scanner {
  private line = 1;
  private arrays = 0;
  private elements = 0;
  private isInArray = false;
  /** Of the record that has begun. */
  private place: Place | undefined;
  private text = '';
  private depth = 0;
  private isInString = false;
  private isEscaped = false;
  private lastSign = '';

  constructor(private readonly file: string) {}

  *take(chunk: string): Generator<JsonRecord> {
    let from = 0;
    for (let at = 0; at < chunk.length; at++) {
      if (!this.place) {
        this.place = this.begin(chunk[at]);
        from = at;
      }
      const { place } = this;
      if (!place) continue;
      if (this.isInString) at = this.skipString(chunk, at, place);
      else this.follow(chunk[at], place);
      if (this.depth > 0 || this.isInString) continue;
      const record = parseRecord(this.text + chunk.slice(from, at + 1), place);
      this.place = undefined;
      this.text = '';
      yield { record, place, array: this.isInArray ? this.arrays : undefined };
    }
    if (!this.place) return;
    this.text += chunk.slice(from);
    if (this.text.length > LIMITS.fileBytes)
      throw new InputError(
        `${nameOf(this.place)} is longer than the limit of ${LIMITS.fileBytes / 2 ** 20} MB. Split it.`,
      );
  }

  end(): void {
    if (this.place) throw invalid(this.place, 'the file ends within this record');
    if (this.isInArray) throw invalid({ file: this.file, line: this.line }, 'it ends within its array');
  }

  /** Between records. Gives the place of the one that this character begins, if it begins one. */
  private begin(character: string): Place | undefined {
    const { file, line } = this;
    if (character === '\n') this.line++;
    else if (character === (this.isInArray ? ']' : '[')) {
      this.isInArray = !this.isInArray;
      this.arrays++;
    } else if ('{["'.includes(character)) {
      this.lastSign = ',';
      return { file, line, record: this.isInArray ? ++this.elements : undefined };
    } else if (!BETWEEN_RECORDS.test(character))
      throw new InputError(
        `${nameOf({ file, line })} is not a record: it has ${JSON.stringify(character)} where one should begin. Write it like {"text": "…"}.`,
      );
    return undefined;
  }

  /** Moves to the next character that matters in a string, or to the chunk's last. */
  private skipString(chunk: string, from: number, place: Place): number {
    if (this.isEscaped) {
      this.isEscaped = false;
      return from;
    }
    STRING_STOP.lastIndex = from;
    if (!STRING_STOP.test(chunk)) return chunk.length - 1;
    const at = STRING_STOP.lastIndex - 1;
    if (chunk[at] === '\n')
      throw invalid(
        { ...place, line: this.line },
        'a string is still open at the end of the line; a line break in one is \\n',
      );
    this.isEscaped = chunk[at] === '\\';
    this.isInString = this.isEscaped;
    return at;
  }

  private follow(character: string, place: Place): void {
    if (character === '\n') this.line++;
    if (character <= ' ') return;
    if (character === '"') this.isInString = true;
    else if (character === ']' || character === '}') this.depth--;
    else if (character === '[' || character === '{') {
      // Or else a line that lacks its last bracket would swallow the rest of the file.
      if (!'[,:'.includes(this.lastSign)) throw invalid(place, 'a bracket or a comma is missing');
      if (++this.depth > LIMITS.nesting) checkNesting('['.repeat(this.depth), nameOf(place));
    }
    this.lastSign = character;
  }
}

export async function* jsonRecords(chunks: AsyncIterable<string>, file: string): AsyncGenerator<JsonRecord> {
  const scanner = new Scanner(file);
  for await (const chunk of chunks) yield* scanner.take(chunk);
  scanner.end();
}
