// One decoder layer of any family, with its derivative. Each forward function returns its own way back.
import type { Adapter } from '../../engine.js';
import { loraMatrices } from '../../models/adapter.js';
import type { Linear } from '../../models/families/family.js';
import { layerName } from '../../models/shapes.js';
import { attend, attendBackward, type QueriesKeysValues } from './attention.js';
import { featuresOf, type Panels } from './layout.js';
import { LinearPass } from './linear.js';
import type { Workspace } from './workspace.js';

export interface LayerPass {
  output: Panels;
  /**
   * Gives the adapter's gradient, and turns `gradient` from the output's into the input's. The model's first layer
   * can save that work, since the embeddings are frozen.
   */
  backward(gradient: Panels, wantsInputGradient: boolean): Promise<Float32Array>;
}

interface Layer {
  space: Workspace;
  index: number;
  name: string;
  linear(shape: Linear): LinearPass;
}

/** Attention or the feed-forward part, between its norms. */
interface Block {
  /** The maps that read the block's input. */
  entries: LinearPass[];
  exit: LinearPass;
  /** Gives the input of `exit`, and a function from its gradient to those of the entries' outputs. */
  forward(input: Panels): Promise<{ inner: Panels; backward(innerGradient: Panels): Panels[] }>;
}

function attentionBlock({ space, index, name, linear }: Layer): Block {
  const { projections, attentionOutput, norms, headWidth, attention } = space.facts.architecture;
  const entries = projections.map(linear);
  const exit = linear(attentionOutput);
  const width = attentionOutput.inputs;
  const separated = ([first, ...others]: Panels[]): QueriesKeysValues =>
    others.length > 0
      ? [first, others[0], others[1]]
      : [featuresOf(first, 0, width), featuresOf(first, width, width), featuresOf(first, 2 * width, width)];
  const headNorms = [norms.query, norms.key].flatMap((norm) => (norm ? [`${name}.${norm}`] : []));
  const forward: Block['forward'] = async (input) => {
    const projected: Panels[] = [];
    for (const entry of entries)
      projected.push(await entry.forward(input, space.kept(entry.shape.module, entry.shape.outputs)));
    const raw = separated(projected);
    const inputs: QueriesKeysValues = [...raw];
    for (const [at, norm] of headNorms.entries())
      inputs[at] = space.normalise(norm, raw[at], space.kept(`normalised ${at}`, raw[at].width), headWidth);
    return {
      inner: attend(space, index, inputs, space.kept('attended', width, exit.needsInput)),
      backward(attendedGradient) {
        const entryGradients = projections.map(({ module, outputs }) => space.temporary(`${module} gradient`, outputs));
        const gradients = separated(entryGradients);
        attendBackward(space, attention[index], inputs, attendedGradient, gradients);
        for (const [at, norm] of headNorms.entries())
          space.normaliseBackward(norm, raw[at], gradients[at], gradients[at], headWidth);
        return entryGradients;
      },
    };
  };
  return { entries, exit, forward };
}

function feedForwardBlock({ space, linear }: Layer): Block {
  const { gate, up, down } = space.facts.architecture;
  const entries = (gate ? [gate, up] : [up]).map(linear);
  const exit = linear(down);
  const width = up.outputs;
  const forward: Block['forward'] = async (input) => {
    const widened: Panels[] = [];
    for (const entry of entries) widened.push(await entry.forward(input, space.kept(entry.shape.module, width)));
    const gateAndUp = [widened[0], widened[widened.length - 1]];
    const inner = space.kept('activated', width, exit.needsInput);
    space.machine.eachPanel('activate', width, ...gateAndUp, inner);
    return {
      inner,
      backward(innerGradient) {
        space.machine.eachPanel('activateBackward', width, ...gateAndUp, innerGradient);
        return widened;
      },
    };
  };
  return { entries, exit, forward };
}

/** input + after(block(before(input))), where `before` and `after` are norms. */
async function residual(
  { space, name }: Layer,
  block: Block,
  before: string,
  after: string | undefined,
  input: Panels,
) {
  const { entries, exit } = block;
  const { width } = input;
  const isInputNeeded = entries.some((entry) => entry.needsInput);
  const normalised = space.normalise(`${name}.${before}`, input, space.kept('normalised', width, isInputNeeded));
  const pass = await block.forward(normalised);
  const change = await exit.forward(pass.inner, space.kept('change', width, after !== undefined));
  const added = after ? space.normalise(`${name}.${after}`, change, space.temporary('added', width)) : change;
  return {
    output: space.add(input, added, space.kept('residual', width)),
    async backward(gradient: Panels, wantsInputGradient: boolean): Promise<void> {
      const changeGradient = after
        ? space.normaliseBackward(`${name}.${after}`, change, gradient, space.temporary('added', width))
        : gradient;
      const innerGradient = space.temporary('inner gradient', pass.inner.width);
      await exit.backward(changeGradient, innerGradient);
      const entryGradients = pass.backward(innerGradient);
      const branch = wantsInputGradient ? space.temporary('branch gradient', width) : undefined;
      for (const [at, entry] of entries.entries()) await entry.backward(entryGradients[at], branch, at > 0);
      if (branch) space.add(gradient, space.normaliseBackward(`${name}.${before}`, input, branch, branch), gradient);
    },
  };
}

/** `lora` is this layer's part of the adapter. Without it the layer is the base model's. */
export async function runLayer(
  space: Workspace,
  index: number,
  { rank, alpha }: Pick<Adapter, 'rank' | 'alpha'>,
  lora: Float32Array | undefined,
  input: Panels,
): Promise<LayerPass> {
  const { facts } = space;
  const { norms } = facts.architecture;
  const name = layerName(facts, index);
  const loraGradient = new Float32Array(space.trains && lora ? lora.length : 0);
  const gradients = loraMatrices(facts, rank, loraGradient);
  const loras = new Map(
    (lora ? loraMatrices(facts, rank, lora) : []).map((weights, at) => [
      weights.target.module,
      { rank, scale: alpha / rank, weights, gradient: gradients[at] },
    ]),
  );
  const layer: Layer = {
    space,
    index,
    name,
    linear: (shape) => new LinearPass(space, name, shape, loras.get(shape.module)),
  };
  const first = await residual(layer, attentionBlock(layer), norms.beforeAttention, norms.afterAttention, input);
  const second = await residual(
    layer,
    feedForwardBlock(layer),
    norms.beforeFeedForward,
    norms.afterFeedForward,
    first.output,
  );
  return {
    output: second.output,
    async backward(gradient, wantsInputGradient) {
      await second.backward(gradient, true);
      await first.backward(gradient, wantsInputGradient);
      return loraGradient;
    },
  };
}
