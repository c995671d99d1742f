import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openAdapted } from '../../../agent/tools/adapter-source.js';
import { exportMerged } from '../../../agent/tools/export-adapter.js';
import { ExportFolder } from '../../../agent/tools/export-folder.js';
import { adapterFiles } from '../../../agent/training/export/adapter-files.js';
import type { TrainingRecord } from '../../../agent/training/export/trained.js';
import { adapterLayerLength } from '../../../agent/training/models/adapter.js';
import { layersThatFit } from '../../../agent/training/models/memory.js';
import { openModel } from '../../../agent/training/models/model.js';
import { targetNames, withTargets } from '../../../agent/training/models/targets.js';
import { DEMO_JOB } from '../../../shared/protocol/job.js';
import { randomAdapter, TINY_GPT2, TINY_LLAMA, writeRandomModel } from '../../support/engines.js';
import { scratchFolder } from '../../support/scratch.js';

/** Exports a random adapter of the demo model. */
async function exported(folder = scratchFolder(), changes: Partial<TrainingRecord> = {}, force = false) {
  const model = withTargets(await openModel('demo'), ['c_attn', 'mlp.c_proj']);
  const adapter = randomAdapter(model.facts);
  const { family, layers, targets } = model.facts;
  const record: TrainingRecord = {
    ...{ version: 1, job: 'notes', step: 40, model: 'demo', device: 'phone', fingerprint: model.fingerprint },
    ...{ rank: adapter.rank, alpha: adapter.alpha, layout: { family, layers, targets }, settings: DEMO_JOB },
    ...changes,
  };
  const files = await adapterFiles({ trained: { adapter, record }, model, folder });
  const leftAlone = (await ExportFolder.open(folder, { force })).write(files, record);
  return { folder, adapter, record, leftAlone, text: (name: string) => readFileSync(join(folder, name), 'utf8') };
}

describe('targets', () => {
  const modulesOf = async (config: object, names?: string[]) =>
    targetNames(withTargets(await openModel(writeRandomModel(scratchFolder(), config)), names).facts);

  test("are named as in peft, and come in the model's order", async () => {
    expect(await modulesOf(TINY_LLAMA)).toEqual(['q_proj', 'v_proj']);
    expect(await modulesOf(TINY_LLAMA, ['mlp.down_proj', 'k_proj', 'k_proj'])).toEqual(['k_proj', 'down_proj']);
    expect(await modulesOf(TINY_GPT2, ['c_proj'])).toEqual(['attn.c_proj', 'mlp.c_proj']);
    expect(await modulesOf(TINY_GPT2, ['all-linear'])).toEqual(['c_attn', 'attn.c_proj', 'c_fc', 'mlp.c_proj']);
    await expect(modulesOf(TINY_LLAMA, ['qproj'])).rejects.toThrow(/"qproj".*Did you mean "q_proj".*or all-linear/);
    await expect(modulesOf(TINY_LLAMA, ['proj'])).rejects.toThrow(/no linear map "proj"/);
    await expect(modulesOf(TINY_LLAMA, ['lm_head'])).rejects.toThrow(/no linear map "lm_head"/);
  });

  test('make the adapter, and what a device must hold, larger', async () => {
    const model = await openModel('demo');
    const { facts } = withTargets(model, ['all-linear']);
    expect(adapterLayerLength(facts, 1)).toBe(64 + 192 + (64 + 64) + 2 * (64 + 256));
    const budget = { kind: 'builtin', memoryBytes: 64 * 2 ** 20 + 5e6, rows: 1, tokens: 256 } as const;
    expect(layersThatFit(facts, budget)).toBeLessThan(layersThatFit(model.facts, budget));
  });
});

describe('an export', () => {
  test('reads back as it was, and its card tells how it was trained', async () => {
    const losses = { first: 5.5, last: 1.25, heldOutLast: 2 };
    const { folder, adapter, record, text } = await exported(undefined, { losses });
    expect(await openAdapted({ adapter: folder })).toMatchObject({ adapter, record, model: { name: 'demo' } });
    expect(JSON.parse(text('adapter_config.json')).target_modules).toEqual(['c_attn', 'mlp.c_proj']);
    for (const row of ['Base model | `demo`', 'Steps | 40', '`learningRate` | 0.003', '5.5000 | 1.2500', '– | 2.0000'])
      expect(text('README.md')).toContain(`| ${row} |`);
  });

  test("replaces its own files, and nobody else's", async () => {
    const folder = scratchFolder();
    writeFileSync(join(folder, 'README.md'), 'mine');
    expect((await exported(folder, { isChat: true })).leftAlone).toEqual(['README.md']);
    expect(existsSync(join(folder, 'chat_template.jinja'))).toBe(true);
    await expect(exported(folder)).rejects.toThrow(/holds an adapter already.*--force/);
    const { text, leftAlone } = await exported(folder, {}, true);
    expect([text('README.md'), leftAlone]).toEqual(['mine', ['README.md']]);
    expect(existsSync(join(folder, 'chat_template.jinja'))).toBe(false);
  });

  test('is never merged over an adapter, another model or the wrong weights', async () => {
    const { folder } = await exported();
    const mergeInto = (out: string, adapter = folder) => exportMerged(adapter, { folder: out, force: true });
    await expect(mergeInto(folder)).rejects.toThrow(/holds an adapter, which transformers would load/);
    await expect(mergeInto(join(folder, 'base'))).rejects.toThrow(/holds a config.json that no export wrote/);
    const out = scratchFolder();
    const other = await exported(undefined, { fingerprint: 'other' });
    await expect(mergeInto(out, other.folder)).rejects.toThrow(/trained on other weights/);
    expect(readdirSync(out)).toEqual([]);
    await mergeInto(out);
    await expect(exportMerged(folder, { folder: out })).rejects.toThrow(/merged model already.*--force/);
    await expect(exportMerged(folder, { folder: out, model: out, force: true })).rejects.toThrow(/base model itself/);
    await expect(exported(out, {}, true)).rejects.toThrow(/holds a merged model/);
    await expect(openAdapted({ adapter: out })).rejects.toThrow(/whole model.*--model/);
  });

  test.each([
    [{ peft_type: 'IA3' }, 'peft_type'],
    [{ use_dora: true }, 'use_dora'],
    [{ bias: 'all' }, 'bias'],
    [{ modules_to_save: ['lm_head'] }, 'modules_to_save'],
    [{ init_lora_weights: 'pissa_niter_4' }, 'init_lora_weights'],
    [{ alpha_pattern: { '(': 2 } }, 'alpha_pattern'],
  ])('with %j is refused by the name of that field', async (change, field) => {
    const { folder, text } = await exported();
    writeFileSync(
      join(folder, 'adapter_config.json'),
      JSON.stringify({ ...JSON.parse(text('adapter_config.json')), ...change }),
    );
    await expect(openAdapted({ adapter: folder })).rejects.toThrow(new RegExp(`${field}.*merge_and_unload`, 's'));
  });

  test('is refused for a model that it does not fit', async () => {
    const { folder } = await exported();
    const on = (config: object) => openAdapted({ adapter: folder, model: writeRandomModel(scratchFolder(), config) });
    await expect(on(TINY_LLAMA)).rejects.toThrow(/has the tensor \S+c_attn.lora_A.weight.*--model/);
    await expect(on({ ...TINY_GPT2, n_layer: 6 })).rejects.toThrow(/does not fit.*8 columns.*--model/);
  });
});
