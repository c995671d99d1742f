// A sweep makes one arm of each arm for each value of one field.
import { basename } from 'node:path';
import { type Arm, type FileArm, fileArmSchema, TRIAL_LIMITS, type TrialFile } from '../../shared/api/trial.js';
import { InputError } from '../../shared/base/errors.js';
import { parseInput } from '../../shared/base/validation.js';
import type { Weights } from '../../shared/planning/scenario.js';

type SweptArm = FileArm & Pick<Arm, 'swept'>;

function labelOf(field: string, value: unknown): string | number {
  if (typeof value === 'number') return value;
  if (typeof value === 'string') return field === 'method' ? basename(value) : value;
  return Array.isArray(value) ? value.join('+') : JSON.stringify(value);
}

/** `weights` are those that an arm with none of its own plans for, where they are known before the trial starts. */
export function expandSweep({ arms, sweep }: TrialFile, weights: Weights | undefined, path: string): SweptArm[] {
  const bases = arms ?? [fileArmSchema.parse({ name: 'optimal' })];
  if (!sweep) return bases;
  const { field, values } = sweep;
  const refuse = (message: string): InputError => new InputError(`${path}: sweep: ${message}`);
  if (bases.length * values.length > TRIAL_LIMITS.arms)
    throw refuse(
      `makes ${bases.length * values.length} arms, and the limit is ${TRIAL_LIMITS.arms}. Use fewer values.`,
    );
  const labels = values.map((value) => labelOf(field, value));
  const twice = labels.find((label, index) => labels.indexOf(label) < index);
  if (twice !== undefined) throw refuse(`has the value ${twice} twice. Keep one.`);

  const [key, inner] = field.split('.');
  return bases.flatMap((arm) => {
    const around = key === 'weights' ? (arm.weights ?? weights) : (arm.job ?? {});
    if (!around) throw refuse(`${field} needs the other two weights. Give the trial its weights.`);
    return values.map((value, index) => {
      const setting = `${inner ?? key} ${labels[index]}`;
      const name = bases.length > 1 ? `${arm.name}, ${setting}` : setting;
      const fields = { ...arm, name, [key]: inner ? { ...around, [inner]: value } : value };
      return {
        ...parseInput(fileArmSchema, fields, `${path}: sweep.values[${index}]`),
        swept: { arm: arms ? arm.name : field, value: labels[index] },
      };
    });
  });
}
