import { execFile } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { openTokens } from '../../../agent/node/tokens.js';
import { tokenPieces } from '../../../agent/training/data/text-tokens.js';
import { findPython } from '../../../agent/training/engines/pytorch/python.js';
import { byteCharacters, bytePairTokenizer } from '../../../agent/training/models/byte-pairs.js';
import { writeDemoModel } from '../../../agent/training/models/demo-model.js';
import { openModel } from '../../../agent/training/models/model.js';
import { buildTokenizer, loadTokenizer, type Tokenizer } from '../../../agent/training/models/tokenizer.js';
import { readTokenizerFiles } from '../../../agent/training/models/tokenizer-files.js';
import { seededRandom } from '../../../shared/base/random.js';
import { MODEL_FILES } from '../../../shared/models/file-names.js';
import { packageFile } from '../../../shared/node/paths.js';
import { scratchFolder } from '../../support/scratch.js';

const load = async (name: string) => loadTokenizer(await openModel(name));

function fromFiles(folder: string) {
  const present = MODEL_FILES.filter((name) => existsSync(join(folder, name)));
  const files = Object.fromEntries(present.map((name) => [name, readFileSync(join(folder, name))]));
  return buildTokenizer({ model: folder, vocabulary: 1e6, config: JSON.parse(String(files['config.json'])), files });
}

function demoWith(files: Record<string, unknown>) {
  const folder = scratchFolder();
  writeDemoModel(folder);
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), JSON.stringify(content));
  return folder;
}

async function inPieces(text: string, { encode }: Tokenizer) {
  async function* fragments() {
    yield* text.match(/.{1,77}/gs) ?? [];
  }
  const ids: number[] = [];
  for await (const piece of tokenPieces(fragments(), encode, 200)) ids.push(...piece);
  return ids;
}

describe('a tokenizer', () => {
  test("of the demo model gives a text's bytes", async () => {
    const { encode, endOfText } = await load('demo');
    expect(endOfText).toBe(256);
    const property = fc.property(fc.string({ unit: 'binary' }), (text) => {
      expect(encode(text)).toEqual([...Buffer.from(text)]);
    });
    fc.assert(property, { seed: 1, examples: [['constructor'], ['__proto__'], ['toString'], ['\ufeff']] });
  });

  test('gives the text back as its tokens come, and never part of a character', async () => {
    const { encode, decode, decoder, endOfText } = await load('demo');
    const property = fc.property(fc.string({ unit: fc.constantFrom(...'aé語😀\ufeff \n') }), (text) => {
      const { push, flush } = decoder();
      const parts = [...encode(text), endOfText].map((id) => push(id));
      expect([...parts, flush()].filter(Boolean)).toEqual([...text]);
    });
    fc.assert(property, { seed: 1 });
    expect(decode([97, 256, 0xe8], { keepsSpecial: true })).toBe('a<|endoftext|>\ufffd');
  });

  test('loads from vocab.json and merges.txt, and must fit the model', async () => {
    const model = await openModel('demo');
    const files: Record<string, string> = {};
    const readFile = async (name: string) => (name in files ? Buffer.from(files[name]) : undefined);
    const open = () => loadTokenizer({ ...model, facts: { ...model.facts, vocabulary: 258 }, readFile });
    await expect(open()).rejects.toThrow(/has no tokenizer.json or vocab.json.*tokenizer.model is converted/);
    const tokens = [...byteCharacters(), '<|endoftext|>', 'hi', 'ho'];
    files['vocab.json'] = JSON.stringify(Object.fromEntries(tokens.map((each, id) => [each, id])));
    files['merges.txt'] = '\ufeff#version: 0.2\r\nh i\r\nh o\r\n';
    const { encode, endOfText } = await open();
    expect([encode('hi!'), endOfText]).toEqual([[257, 33], 256]);
    expect(() => encode('ho')).toThrow(/outside the model's vocabulary of 258/);
    files['tokenizer.json'] = '{}';
    await expect(open()).rejects.toThrow(/Cannot load the tokenizer/);
  });

  test('tells the token that a model wants before a text', async () => {
    const single = [{ SpecialToken: { id: '<|endoftext|>', type_id: 0 } }, { Sequence: { id: 'A', type_id: 0 } }];
    const post_processor = { type: 'TemplateProcessing', single, pair: single };
    const definition = { ...bytePairTokenizer({ a: 97, '<|endoftext|>': 256 }, []), post_processor };
    const { encode, startOfText } = await load(demoWith({ 'tokenizer.json': definition }));
    expect([encode('a'), startOfText]).toEqual([[97], 256]);
  });

  test('does not end texts with an ordinary token that config.json names by oversight', async () => {
    const config = { ...((await openModel('demo')).config as object), eos_token_id: 2 };
    expect((await load(demoWith({ 'config.json': config }))).endOfText).toBe(256);
  });

  test.each([
    ['added-tokens', 17],
    ['long-text', 1602],
  ])('gives %s its %i tokens, with the end token', async (name, count) => {
    const folder = packageFile(`test/fixtures/models/${name}`);
    const model = await openModel(join(folder, 'model'));
    const text = readFileSync(join(folder, 'data.txt'), 'utf8').trim();
    expect((await openTokens(model, { texts: [text] })).length).toBe(count);
    const tokenizer = await loadTokenizer(model);
    expect(await inPieces(text, tokenizer)).toEqual(tokenizer.encode(text));
  });
});

const PARTS = [
  ...['the', 'mill', 'miller', 'river', 'two words', "it's", "I'LL", '.', ',', '!?', '1', '23', '4567', '(', '_'],
  ...[' ', ' ', ' ', ' ', '  ', '\n', '\n\n', '\t', '\r\n', '\ufeff', '\u0085', '\u00a0', '\u3000', '▁'],
  ...['٣', '४२', '²', '½', 'é', 'e\u0301', '語', '😀', 'ß'],
];
const TOKENS = ['<ask>', '<left>', '<right>', '</s>', '<|endoftext|>', '<pad>', '<|im_end|>'];

function drawn(parts: string[], count: number, seed: number) {
  const random = seededRandom('text', seed);
  return Array.from({ length: count }, () => parts[Math.floor(random() * parts.length)]).join('');
}

const python = findPython();
const REAL_MODELS = ['distilbert/distilgpt2', 'HuggingFaceTB/SmolLM2-135M-Instruct'];
/** It is slow, and downloads the real models. */
const isAskedFor = Boolean(process.env.CI || process.env.EDGESPLIT_TEST_DOWNLOADS);

test.skipIf(!python || !isAskedFor)(
  "tokens are AutoTokenizer's in every family, whole or in pieces",
  { timeout: 300_000 },
  async () => {
    const corpus = Array.from({ length: 300 }, (_, seed) => drawn(PARTS, 30, seed));
    const texts = [
      ...Array.from({ length: 150 }, (_, seed) => drawn([...PARTS, ...TOKENS], 1 + (seed % 25), -seed)),
      drawn([...PARTS, ...TOKENS], 1500, 0.5),
      drawn(['語', '😀', '.\n', '\n\n', 'the'], 400, 0.5),
      drawn(['1', '23', '4567'], 400, 0.5),
    ];
    const models = ['added-tokens', 'long-text'].map((name) => packageFile(`test/fixtures/models/${name}/model`));
    for (const name of REAL_MODELS) {
      const { config, files } = await readTokenizerFiles(await openModel(name));
      const folder = scratchFolder();
      models.push(folder);
      for (const [fileName, bytes] of Object.entries({ ...files, 'config.json': JSON.stringify(config) }))
        if (bytes) writeFileSync(join(folder, fileName), bytes);
    }
    const asking = promisify(execFile)(python ?? '', [packageFile('test/support/tokenizer_reference.py')], {
      maxBuffer: 1e8,
    });
    asking.child.stdin?.end(JSON.stringify({ folder: scratchFolder(), corpus, texts, models }));
    const answers: Record<string, { ids: number[][]; start: number[]; decoded?: string[] }> = JSON.parse(
      (await asking).stdout,
    );
    expect(Object.keys(answers).length).toBeGreaterThan(18);
    for (const [folder, { ids, start, decoded }] of Object.entries(answers)) {
      const tokenizer = await fromFiles(folder);
      const wrong = (found: unknown[], right: unknown[]) =>
        texts
          .filter((_, index) => String(found[index]) !== String(right[index]))
          .map((text) => text.slice(0, 60))
          .slice(0, 4);
      expect.soft(wrong(texts.map(tokenizer.encode), ids), basename(folder)).toEqual([]);
      const pieced = await Promise.all(texts.map((text) => inPieces(text, tokenizer)));
      expect.soft(wrong(pieced, ids), `${basename(folder)} in pieces`).toEqual([]);
      const ours = ids.map((each) => tokenizer.decode(each, { keepsSpecial: true }));
      if (decoded) expect.soft(wrong(ours, decoded), `${basename(folder)} decoded`).toEqual([]);
      expect.soft(tokenizer.startOfText, basename(folder)).toBe(start[0]);
    }
  },
);
