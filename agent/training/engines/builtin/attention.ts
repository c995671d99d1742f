import type { LayerAttention, Rotation } from '../../models/families/family.js';
import { attentionScratchBytes } from './attention-tasks.js';
import type { KeyValueCache } from './cache.js';
import { cachedScratchBytes } from './cache-tasks.js';
import { featuresOf, PANEL_TOKENS, type Panels } from './layout.js';
import type { Workspace } from './workspace.js';

export type QueriesKeysValues = [Panels, Panels, Panels];

/** Angles are rounded to 32 bits as `transformers` rounds them, which is what the models were trained with. */
function anglesOf(space: Workspace, { radiansPerToken, gain }: Rotation): Panels {
  const pairs = radiansPerToken.length;
  const angles = space.machine.allocatePanels((space.rows * space.paddedTokens) / PANEL_TOKENS, 2 * pairs);
  const values = new Float32Array(2 * pairs);
  for (let position = 0; position < space.paddedTokens; position++) {
    for (let pair = 0; pair < pairs; pair++) {
      const angle = Math.fround((space.firstPosition + position) * Math.fround(radiansPerToken[pair]));
      values[pair] = gain * Math.cos(angle);
      values[pairs + pair] = gain * Math.sin(angle);
    }
    for (let row = 0; row < space.rows; row++)
      space.machine.writeToken(angles, row * space.paddedTokens + position, values);
  }
  return angles;
}

function rotate(
  space: Workspace,
  { rotation }: LayerAttention,
  [queries, keys]: QueriesKeysValues,
  direction: 1 | -1,
): void {
  if (!rotation) return;
  const angles = space.once(rotation, () => anglesOf(space, rotation));
  for (const tensor of [queries, keys])
    space.machine.eachPanel('rotate', tensor.width / angles.width, angles.width / 2, direction, angles, tensor);
}

function eachHead(
  space: Workspace,
  task: 'attend' | 'attendBackward',
  { scale, window }: LayerAttention,
  tensors: Panels[],
): void {
  const { machine, facts, paddedTokens } = space;
  const { headWidth, keyValueHeads } = facts.architecture;
  const scratch = space.once('attention scratch', () =>
    machine.allocate(machine.threads.count * attentionScratchBytes(paddedTokens, headWidth)),
  );
  machine.threads.run(task, space.rows * facts.heads, [
    scratch,
    paddedTokens / PANEL_TOKENS,
    facts.heads,
    facts.heads / keyValueHeads,
    headWidth,
    window ?? paddedTokens,
    scale,
    ...tensors.flatMap(({ address, strideBytes }) => [address, strideBytes]),
  ]);
}

function eachKeyHead(space: Workspace, cache: KeyValueCache, layer: number, tensors: Panels[]): void {
  const { machine, facts, tokens } = space;
  const { headWidth, keyValueHeads, attention } = facts.architecture;
  const allTokens = cache.length + tokens;
  const scratch = space.once('attention scratch', () =>
    machine.allocate(machine.threads.count * cachedScratchBytes(allTokens, headWidth)),
  );
  machine.threads.run('attendCached', keyValueHeads, [
    scratch,
    cache.firstBlockOf(layer),
    cache.blockBytes,
    cache.length,
    tokens,
    facts.heads / keyValueHeads,
    headWidth,
    attention[layer].window ?? allTokens + PANEL_TOKENS,
    attention[layer].scale,
    ...tensors.flatMap(({ address, strideBytes }) => [address, strideBytes]),
  ]);
}

/** Rotates the queries and keys in place. */
export function attend(space: Workspace, layer: number, inputs: QueriesKeysValues, output: Panels): Panels {
  const settings = space.facts.architecture.attention[layer];
  rotate(space, settings, inputs, 1);
  if (space.cache) eachKeyHead(space, space.cache, layer, [...inputs, output]);
  else eachHead(space, 'attend', settings, [...inputs, output]);
  return output;
}

/** Adds up the parts of the query heads that share each key head. */
function sumSharers(space: Workspace, byQueryHead: Panels, sums: Panels): void {
  const { headWidth, keyValueHeads } = space.facts.architecture;
  const sharers = space.facts.heads / keyValueHeads;
  for (let keyHead = 0; keyHead < keyValueHeads; keyHead++) {
    const part = (sharer: number): Panels =>
      featuresOf(byQueryHead, (keyHead * sharers + sharer) * headWidth, headWidth);
    const sum = featuresOf(sums, keyHead * headWidth, headWidth);
    for (let sharer = 1; sharer < sharers; sharer++) space.add(sharer === 1 ? part(0) : sum, part(sharer), sum);
  }
}

/** `inputs` are as `attend` left them. */
export function attendBackward(
  space: Workspace,
  settings: LayerAttention,
  inputs: QueriesKeysValues,
  outputGradient: Panels,
  gradients: QueriesKeysValues,
): void {
  const [queries, ...shared] = gradients;
  const isGrouped = shared[0].width < queries.width;
  const byQueryHead = isGrouped
    ? ['keys', 'values'].map((name) => space.temporary(`${name} by head`, queries.width))
    : shared;
  eachHead(space, 'attendBackward', settings, [...inputs, outputGradient, queries, ...byQueryHead]);
  if (isGrouped) for (const [index, sums] of shared.entries()) sumSharers(space, byQueryHead[index], sums);
  rotate(space, settings, gradients, -1);
}
