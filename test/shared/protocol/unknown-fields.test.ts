import { readdirSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { tolerant } from '../../../shared/base/tolerant.js';
import { packageFile } from '../../../shared/node/paths.js';
import { scenarioSchema } from '../../../shared/planning/scenario.js';
import { DEMO_JOB, jobSchema } from '../../../shared/protocol/job.js';
import { assignmentSchema } from '../../../shared/protocol/messages.js';
import { settingsSchema } from '../../../shared/protocol/settings.js';
import { deviceReport, JOB } from '../../support/samples.js';

const MESSAGE_FILES = [
  ...['shared/protocol', 'shared/api', 'shared/transport'].flatMap((room) =>
    readdirSync(packageFile(room), { recursive: true, encoding: 'utf8' })
      .filter((file) => file.endsWith('.ts'))
      .map((file) => `${room}/${file}`),
  ),
  'agent/training/lora/protocol.ts',
  'agent/training/synthetic.ts',
];

/** Every other schema that those files export is taken to be a message, so a new one is checked without being listed. */
const TYPED_BY_USERS = [
  'fileArmSchema',
  'gainsBodySchema',
  'inviteBodySchema',
  'jobSchema',
  'loraJobSchema',
  'methodBodySchema',
  'settingsSchema',
  'syntheticJobSchema',
  'trialDefinitionSchema',
  'trialFileSchema',
  'weightsBodySchema',
];

/** Read from the JSON Schema, so that it shares no code with `tolerant`. */
function placesThatRefuseUnknownFields(schema: z.ZodType) {
  const visit = (node: unknown, path: string): string[] => {
    if (typeof node !== 'object' || node === null) return [];
    const refuses = Reflect.get(node, 'additionalProperties') === false || Reflect.get(node, 'propertyNames')?.enum;
    return [
      ...(refuses ? [path] : []),
      ...Object.entries(node).flatMap(([key, child]) => visit(child, `${path}/${key}`)),
    ];
  };
  return visit(z.toJSONSchema(schema, { io: 'input', unrepresentable: 'any' }), '');
}

describe('an unknown field', () => {
  it('is refused by what users type, and by no message at any depth', async () => {
    const modules = await Promise.all(MESSAGE_FILES.map((file) => import(packageFile(file))));
    const refusing = modules
      .flatMap((module) => Object.entries(module))
      .filter(([, schema]) => schema instanceof z.ZodType && placesThatRefuseUnknownFields(schema).length > 0)
      .map(([name]) => name);
    expect(refusing.sort()).toEqual(TYPED_BY_USERS);
  });

  it('is dropped from an assignment and a report', () => {
    const assignment = { version: 1, store: 'store', epoch: 1, task: null };
    const later = { ...JOB, added: 1, model: { ...JOB.model, added: 1 } };
    expect(assignmentSchema.parse({ ...assignment, job: later }).job).toEqual(JOB);
    expect(jobSchema.safeParse(later).error?.issues).toHaveLength(2);
    const point = { clockHz: 1e9, flopsPerS: 1e9, powerW: 1 };
    expect(deviceReport({ clockTable: [{ ...point, added: 1 }] }).facts.clockTable).toEqual([point]);
  });
});

describe('a tolerant schema', () => {
  it('refuses unknown fields nowhere, and leaves the original strict', () => {
    expect(placesThatRefuseUnknownFields(tolerant(scenarioSchema))).toEqual([]);
    expect(placesThatRefuseUnknownFields(scenarioSchema).length).toBeGreaterThan(5);
  });

  it('keeps the defaults, ranges and refinements', () => {
    const schema = tolerant(settingsSchema);
    expect(schema.parse({ added: 1 })).toEqual(settingsSchema.parse({}));
    expect(schema.safeParse({ job: { ...DEMO_JOB, rank: 0 } }).success).toBe(false);
    expect(schema.safeParse({ weights: { delay: 0, energy: 0, stability: 0 } }).success).toBe(false);
  });
});
