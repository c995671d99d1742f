// The loss, and its gradient, in one pass over the vocabulary with a running softmax. Only a slab of the logits
// exists at any time, and only for the tokens that have a label.
import { NO_LABEL } from '../../engine.js';
import { headName } from '../../models/shapes.js';
import { EXCLUDED } from './kernels/panel.js';
import { FEATURE_BYTES, FLOAT_BYTES, featuresOf, PANEL_TOKENS, type Panels, TILE, tokenAddress } from './layout.js';
import type { Workspace } from './workspace.js';

const SLAB_ROWS = 32 * TILE;
const ONE_TOKEN_SLAB_ROWS = 256 * TILE;

/** A token that has a label. Its logit is kept apart from the others, so that a small loss keeps its digits. */
interface Labelled {
  place: number;
  label: number;
  logit: number;
}

/** Over all but each token's label: the `state` of `foldLogits`, and the head's rows summed by those exponentials. */
async function foldVocabulary(
  space: Workspace,
  input: Panels,
  tokens: Labelled[],
  wantsGradient: boolean,
  progressed: () => void,
) {
  const { machine, facts } = space;
  const matrix = space.weights.matrix(headName(facts));
  const slab = machine.allocatePanels(input.count, Math.min(SLAB_ROWS, facts.vocabulary));
  const state = machine.allocatePanels(input.count, 2);
  const weighted = machine.allocatePanels(input.count, wantsGradient ? facts.hidden : 0);
  machine.clear(weighted);
  const start = Float32Array.of(EXCLUDED, 0);
  for (let token = 0; token < input.count * PANEL_TOKENS; token++) machine.writeToken(state, token, start);

  for (let firstRow = 0; firstRow < facts.vocabulary; firstRow += SLAB_ROWS) {
    const logits = featuresOf(slab, 0, Math.min(SLAB_ROWS, facts.vocabulary - firstRow));
    await matrix.multiply({ input, output: logits, outputsAre: 'rows', firstRow });
    for (const [index, token] of tokens.entries()) {
      const row = token.label - firstRow;
      if (row < 0 || row >= logits.width) continue;
      const at = (tokenAddress(logits, index) + row * FEATURE_BYTES) / FLOAT_BYTES;
      token.logit = machine.floats[at];
      machine.floats[at] = EXCLUDED;
    }
    machine.eachPanel('foldLogits', logits.width, weighted.width, logits, state, weighted);
    if (wantsGradient)
      await matrix.multiply({ input: logits, output: weighted, outputsAre: 'columns', firstRow, accumulates: true });
    progressed();
  }
  return { state, weighted };
}

/** Gives the mean loss. With `gradient`, fills that with the loss's gradient at `input`. */
export async function runHead(
  space: Workspace,
  input: Panels,
  labels: Int32Array,
  gradient: Panels | undefined,
  progressed: () => void,
): Promise<number> {
  const { machine, facts } = space;
  const { finalNorm } = facts.architecture;
  const normalised = space.normalise(finalNorm, input, space.temporary('normalised', facts.hidden));
  const tokens = [...labels.entries()]
    .filter(([, label]) => label !== NO_LABEL)
    .map(([token, label]) => ({ place: space.placeOf(token), label, logit: 0 }));
  const values = new Float32Array(facts.hidden);
  const gathered = machine.allocatePanels(Math.ceil(tokens.length / PANEL_TOKENS), facts.hidden);
  machine.clear(gathered);
  for (const [index, { place }] of tokens.entries()) {
    machine.readToken(normalised, place, values);
    machine.writeToken(gathered, index, values);
  }
  const { state, weighted } = await foldVocabulary(space, gathered, tokens, gradient !== undefined, progressed);

  const folded = new Float32Array(2);
  let loss = 0;
  const softmaxes = tokens.map(({ logit }, index) => {
    machine.readToken(state, index, folded);
    const [largestOther, others] = folded;
    const largest = Math.max(largestOther, logit);
    const otherScale = Math.exp(largestOther - largest);
    const total = others * otherScale + Math.exp(logit - largest);
    loss += (Math.log(total) + largest - logit) / tokens.length;
    return { others, share: otherScale / total / tokens.length };
  });
  if (!gradient) return loss;

  machine.clear(gradient);
  await space.weights.matrix(headName(facts)).readRows(
    tokens.map(({ label }) => label),
    (labelRow, index) => {
      const { others, share } = softmaxes[index];
      machine.readToken(weighted, index, values);
      for (let feature = 0; feature < values.length; feature++)
        values[feature] = share * (values[feature] - others * labelRow[feature]);
      machine.writeToken(gradient, tokens[index].place, values);
    },
  );
  space.normaliseBackward(finalNorm, input, gradient, gradient);
  return loss;
}

/** Every logit of the last token of a single row. */
export async function lastLogits(space: Workspace, hidden: Panels): Promise<Float32Array> {
  const { machine, facts } = space;
  const values = new Float32Array(facts.hidden);
  const input = machine.allocatePanels(1, facts.hidden);
  machine.readToken(hidden, space.tokens - 1, values);
  machine.clear(input);
  machine.writeToken(input, 0, values);
  space.normalise(facts.architecture.finalNorm, input, input);

  const matrix = space.weights.matrix(headName(facts));
  const slab = machine.allocatePanels(1, Math.min(ONE_TOKEN_SLAB_ROWS, facts.vocabulary));
  const logits = new Float32Array(facts.vocabulary);
  for (let firstRow = 0; firstRow < facts.vocabulary; firstRow += slab.width) {
    const output = featuresOf(slab, 0, Math.min(slab.width, facts.vocabulary - firstRow));
    await matrix.multiply({ input, output, outputsAre: 'rows', firstRow, isOneToken: true });
    machine.readToken(output, 0, logits.subarray(firstRow));
  }
  return logits;
}
