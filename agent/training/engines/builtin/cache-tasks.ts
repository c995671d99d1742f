// Attention during generation: the new tokens' keys and values join the cache, and their queries read all of it.
import type { TaskThread } from './kernels/index.js';
import { ROW_STEP_BYTES } from './kernels/one-token.js';
import { FEATURE_BYTES, FLOAT_BYTES, PANEL_TOKENS, roundUp } from './layout.js';

export const cachedRowBytes = (headWidth: number): number => roundUp(headWidth * FLOAT_BYTES, ROW_STEP_BYTES);

/** For each thread: one row, and a panel of scores. */
export function cachedScratchBytes(allTokens: number, headWidth: number): number {
  return cachedRowBytes(headWidth) + (allTokens + PANEL_TOKENS) * FEATURE_BYTES;
}

/** One key head, and the query heads that share it. */
export function attendCached({ kernels, index }: TaskThread, keyHead: number, given: Float64Array): void {
  const [scratch, firstBlock, blockBytes, cached, tokens, sharers, width, window, scale] = given;
  const [queries, keys, values, attended] = [9, 11, 13, 15].map(
    (at) => (head: number, panel: number) => given[at] + panel * given[at + 1] + head * width * FEATURE_BYTES,
  );
  const rowBytes = cachedRowBytes(width);
  const keyRows = firstBlock + 2 * keyHead * blockBytes;
  const valueRows = keyRows + blockBytes;
  const row = scratch + index * cachedScratchBytes(cached + tokens, width);
  const weights = row + rowBytes;
  const together = tokens === 1 ? 1 : PANEL_TOKENS;

  for (let panel = 0; panel * PANEL_TOKENS < tokens; panel++) {
    const position = cached + panel * PANEL_TOKENS;
    for (const [from, rows] of [
      [keys(keyHead, panel), keyRows + position * rowBytes],
      [values(keyHead, panel), valueRows + position * rowBytes],
    ]) {
      // A single token's kernels read a row's padding too.
      kernels.clear(rows, PANEL_TOKENS * rowBytes);
      kernels.panelToRows(from, width, rows, rowBytes);
    }
    const first = Math.max(0, position - window + 1);
    const count = position + together - first;
    const [seenKeys, seenValues] = [keyRows + first * rowBytes, valueRows + first * rowBytes];
    for (let head = keyHead * sharers; head < (keyHead + 1) * sharers; head++) {
      const [query, output] = [queries(head, panel), attended(head, panel)];
      if (tokens === 1) {
        kernels.firstToken(query, width, row, rowBytes);
        kernels.tokenDots(seenKeys, rowBytes, count, row, rowBytes, weights);
        kernels.causalSoftmax(weights, count, count - 1, window + PANEL_TOKENS, scale);
        kernels.tokenMix(seenValues, rowBytes, count, weights, row, width, output);
      } else {
        kernels.product(
          seenKeys,
          rowBytes,
          FLOAT_BYTES,
          query,
          FEATURE_BYTES,
          weights,
          FEATURE_BYTES,
          count,
          width,
          1,
          0,
        );
        kernels.causalSoftmax(weights, count, count - PANEL_TOKENS, window, scale);
        kernels.product(
          seenValues,
          FLOAT_BYTES,
          rowBytes,
          weights,
          FEATURE_BYTES,
          output,
          FEATURE_BYTES,
          width,
          count,
          1,
          0,
        );
      }
    }
  }
}
