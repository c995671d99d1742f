// Joins the examples of some data into one run of tokens, and notes where each record lies in it.
import { buildChat, type Chat } from '../models/chat.js';
import { buildTokenizer, type Tokenizer } from '../models/tokenizer.js';
import type { TokenizerFiles } from '../models/tokenizer-files.js';
import type { Place } from './data-file.js';
import { type DataSource, examplesIn } from './examples.js';
import { atPlace, type Example } from './forms.js';
import { GrowingArray } from './growing-array.js';
import { chatTokens, pairTokens } from './record-tokens.js';
import { type DataSummary, emptySummary, type Notify, notifier } from './summary.js';
import { type Text, tokenPieces } from './text-tokens.js';
import { SEGMENT_VALUES, type TokenLayout } from './token-run.js';

export class DataTokenizer {
  private readonly segments = new GrowingArray();
  private readonly notify: Notify;
  private isInTexts = false;
  private chat: Chat | undefined;

  /** `summary` may hold what was noticed before any file was read. */
  constructor(
    private readonly files: TokenizerFiles,
    private readonly source: DataSource,
    private readonly summary: DataSummary = emptySummary(),
  ) {
    this.notify = notifier(summary);
  }

  async *pieces(): AsyncGenerator<number[]> {
    const tokenizer = await buildTokenizer(this.files);
    for await (const [example, place] of examplesIn(this.source, this.notify)) {
      const { files, forms } = this.summary;
      if (files.at(-1)?.name !== place.file)
        files.push({ name: place.file, firstSegment: this.segments.length / SEGMENT_VALUES });
      if (example.kind === 'text') yield* this.textPieces(example.text, place, tokenizer);
      else {
        const ids = await this.recordTokens(example, place, tokenizer);
        if (!ids) continue;
        yield ids;
      }
      forms[example.form] = (forms[example.form] ?? 0) + 1;
    }
  }

  /** Once every piece is taken. */
  layout(): TokenLayout {
    return { segments: new Uint32Array(this.segments.toArray().buffer), summary: this.summary };
  }

  /** Between the model's start and end tokens. Texts that follow each other share a segment. */
  private async *textPieces(
    text: Text,
    place: Place,
    { encode, startOfText, endOfText }: Tokenizer,
  ): AsyncGenerator<number[]> {
    if (this.source.loss === 'answers') this.notify('textCounted', place);
    if (!this.isInTexts) this.segments.append([0, 0, place.line ?? 0, place.record ?? 0]);
    this.isInTexts = true;
    const noted = (ids: number[]): number[] => {
      this.segments.addAt(this.segments.length - SEGMENT_VALUES, ids.length);
      this.summary.countedTokens += ids.length;
      return ids;
    };
    if (startOfText !== undefined) yield noted([startOfText]);
    for await (const ids of tokenPieces(text, encode)) yield noted(ids);
    yield noted([endOfText]);
  }

  private async recordTokens(
    example: Exclude<Example, { kind: 'text' }>,
    place: Place,
    tokenizer: Tokenizer,
  ): Promise<number[] | undefined> {
    let ids: number[];
    if (example.kind === 'pair') ids = pairTokens(example.prompt, example.completion, tokenizer);
    else {
      this.chat ??= await buildChat(this.files, tokenizer);
      const { chat } = this;
      this.summary.template = chat.source;
      ids = atPlace(place, () =>
        chatTokens(example, chat, this.source.loss, (notice, count) => this.notify(notice, place, count)),
      );
    }
    // Nothing comes before a row's first token to predict it from.
    if (ids[0] >= 0) ids[0] = ~ids[0];
    const firstCounted = ids.findIndex((id) => id >= 0);
    if (firstCounted < 0) {
      this.notify('noAnswer', place);
      return undefined;
    }
    this.segments.append([ids.length, firstCounted, place.line ?? 0, place.record ?? 0]);
    this.isInTexts = false;
    for (const id of ids) if (id >= 0) this.summary.countedTokens++;
    return ids;
  }
}
