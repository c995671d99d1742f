// Which linear maps of each layer get LoRA.
import { InputError } from '../../../shared/base/errors.js';
import { closestName } from '../../../shared/base/validation.js';
import { ALL_LINEAR } from '../../../shared/protocol/job.js';
import { type LoraTarget, linearsOf, type ModelFacts } from './facts.js';
import { FAMILIES } from './families/table.js';
import type { ModelData } from './source.js';

const lastName = (module: string): string => module.slice(module.lastIndexOf('.') + 1);

/**
 * A name is the end of a module's path, as `peft` reads it: `q_proj`, or `attn.c_proj`. The result is in the model's
 * order, whatever that of `names`. Without names it is the family's default.
 */
export function resolveTargets(
  { name: model, facts }: Pick<ModelData, 'name' | 'facts'>,
  names: readonly string[] = FAMILIES[facts.family].targets,
): LoraTarget[] {
  const linears = linearsOf(facts.architecture);
  const matches = (name: string, module: string): boolean => name === ALL_LINEAR || `.${module}`.endsWith(`.${name}`);
  const unknown = names.find((name) => !linears.some(({ module }) => matches(name, module)));
  if (unknown !== undefined || names.length === 0) {
    const known = [...new Set(linears.map(({ module }) => lastName(module)))];
    const meant = unknown && closestName(unknown, [...known, ALL_LINEAR]);
    throw new InputError(
      `The layers of ${model} have no linear map ${JSON.stringify((unknown ?? '').slice(0, 80))} to take as a target. ${meant ? `Did you mean "${meant}"? ` : ''}Choose from ${known.join(', ')}, or ${ALL_LINEAR}.`,
    );
  }
  return linears
    .filter(({ module }) => names.some((name) => matches(name, module)))
    .map(({ module, inputs, outputs }) => ({ module, inputs, outputs }));
}

/** The same model with other targets. Adapters' shapes, the work and an engine that is opened on it all follow. */
export function withTargets<Model extends Pick<ModelData, 'name' | 'facts'>>(
  model: Model,
  names: readonly string[] | undefined,
): Model {
  const facts: ModelFacts = { ...model.facts, targets: resolveTargets(model, names) };
  return Object.assign(Object.create(Object.getPrototypeOf(model)), model, { facts });
}

/** The shortest names that choose exactly these targets. */
export function targetNames({ family, targets }: Pick<ModelFacts, 'family' | 'targets'>): string[] {
  const { repeatedNames = [] } = FAMILIES[family];
  return targets.map(({ module }) => (repeatedNames.includes(lastName(module)) ? module : lastName(module)));
}
