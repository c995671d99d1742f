import {
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { openDataset, openTokens } from '../../../agent/node/tokens.js';
import { decodeChunks } from '../../../agent/training/data/chunks.js';
import { Dataset } from '../../../agent/training/data/dataset.js';
import { demoTexts } from '../../../agent/training/data/demo-text.js';
import { checkData, examplesIn, sourceOf } from '../../../agent/training/data/examples.js';
import { jsonRecords } from '../../../agent/training/data/json-records.js';
import { NO_LABEL } from '../../../agent/training/engine.js';
import { openModel } from '../../../agent/training/models/model.js';
import { InputError } from '../../../shared/base/errors.js';
import { testWithRelease } from '../../promises/with-release.js';
import { scratchFolder } from '../../support/scratch.js';

async function* inChunks(bytes: Uint8Array, size: number) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

async function all<T>(items: AsyncIterable<T>) {
  const taken: T[] = [];
  for await (const item of items) taken.push(item);
  return taken;
}

async function read(name: string, content: string | Uint8Array, textField?: string) {
  const texts: unknown[] = [];
  const source = sourceOf({ files: [{ name, bytes: Buffer.from(content) }], textField });
  for await (const [example] of examplesIn(source, () => undefined))
    if (example.kind !== 'text') texts.push(example);
    else texts.push(typeof example.text === 'string' ? example.text : (await all(example.text)).join(''));
  return texts;
}

describe('a data file', () => {
  const jsonl = '{"text": "Ölkanne"}\n\n{"id": 2, "text": "two\\nlines"}\n';
  const savings = {
    plain: (text: string) => text,
    'a byte-order mark and CRLF': (text: string) => `\ufeff${text.replaceAll('\n', '\r\n')}`,
    'UTF-16': (text: string) => Buffer.from(`\ufeff${text}`, 'utf16le'),
    'no last line end': (text: string) => text.trimEnd(),
    gzip: (text: string) => gzipSync(text),
    'two gzip files that were joined': (text: string) =>
      Buffer.concat([gzipSync(text.slice(0, 9)), gzipSync(text.slice(9))]),
  };
  it.each(Object.entries(savings))('reads the same with %s', async (_, save) => {
    expect(await read('a.jsonl', save(jsonl))).toEqual(['Ölkanne', 'two\nlines']);
    expect(await read('a.txt', save('Ölkanne\n\ntwo lines\n'))).toEqual(['Ölkanne\n\ntwo lines']);
    expect(await read('a.csv', save('id,text\n1,Ölkanne\n\n2,"two\nlines"\n'))).toEqual(['Ölkanne', 'two\nlines']);
  });

  it.each([
    ['JSONL under another name', 'a.txt', '{"text": "one"}\n{"text": "two"}'],
    ['files that were joined', 'a.jsonl', '\ufeff{"text": "one"}\n\ufeff{"text": "two"}'],
    ['a JSON array', 'a.json', '[\n  {"text": "one"},\n  "two"\n]'],
    ['lines that are strings', 'a.jsonl', '"one"\n"two"'],
    ['a null text beside a prompt', 'a.jsonl', '{"text": null, "prompt": "o", "completion": "ne"}\n"two"'],
    ['prompts with completions', 'a.jsonl', '{"prompt": "o", "completion": "ne"}\n{"text": "two"}'],
    ['records that are pretty-printed', 'a.jsonl', '{\n  "text": "one"\n}\n{\n  "text": "two"\n}'],
    ['an array that was pasted', 'Pasted text', '[\n {"text": "one"},\n {"text": "two"}\n]'],
    ['arrays that were joined', 'a.json', '["one"]\n["two"]'],
    ['a list inside an object', 'a.json', '{"version": 1, "data": [{"text": "one"}, {"Text": "two"}]}'],
    ['semicolons under a title', 'a.csv', 'My notes\n\nid;Text\n1;one\n;\n2;two'],
    ['a table in a Markdown fence', 'a.csv', '```csv\ntext\none\ntwo\n```'],
    ['tabs', 'a.tsv', 'prompt\tcompletion\no\tne\nt\two'],
    ['a space after each comma', 'a.csv', 'id, text\n1, "one"\n2, two'],
    [
      'empty cells, and a header that is repeated',
      'a.csv',
      'text,prompt,completion\n,o,ne\ntext,prompt,completion\ntwo,,',
    ],
  ])('reads %s', async (_, name, content) => expect(await read(name, content)).toEqual(['one', 'two']));

  it('reads the field that the settings name', async () => {
    expect(await read('a.jsonl', '{"text": "no", "body": "yes"}', 'body')).toEqual(['yes']);
    expect(await read('a.csv', 'text,body\nno,yes', 'body')).toEqual(['yes']);
  });

  it('keeps the spaces in a cell, and the commas under a single heading', async () => {
    expect(await read('a.csv', 'prompt,completion\nOne, two')).toEqual(['One two']);
    expect(await read('a.csv', 'text\nOne, two; three\n"5"" pipe"')).toEqual(['One, two; three', '5" pipe']);
  });

  it('takes prose that starts with a brace for text', async () => {
    expect(await read('a.txt', '{aside} He left.')).toEqual(['{aside} He left.']);
    expect(await read('a.txt', '[1] Notes')).toEqual(['[1] Notes']);
  });

  it.each([
    ['a.jsonl', '{"text": "one"}\n\n{"text": "tw', /line 3 is not valid JSON/],
    ['a.jsonl', '{"body": "one"}', /line 1 has no fields to train on; it has "body".*training.textField/],
    ['a.jsonl', '{"text": "one"}\n5', /line 2 is not a record/],
    ['a.jsonl', '['.repeat(100_000), /nests deeper/],
    ['a.json', '[{"text": "one"},\n {"text": two}]', /line 2, record 2 is not valid JSON/],
    ['a.json', '[{"text": "one"}, "two"', /ends within its array/],
    ['a.json', '[\n {\n  "id": 1\n  "text": "one"\n }\n]', /line 4, record 1 is not valid JSON/],
    ['a.jsonl', '{"text": "one"\n{"text": "two"}', /line 1 is not valid JSON \(a bracket or a comma is missing/],
    ['a.jsonl', '"one"\n{"text": "two\nlines"}', /line 2 is not valid JSON \(a string is still open/],
    ['a.jsonl', '"one"\n{"messages": [{"role": "usr", "content": "a"}]}', /line 2: message 1 .* has the role "usr"/],
    ['a.jsonl', '{"messages": [{"role": "user", "text": "a"}]}', /line 1: message 1 .* has no content/],
    ['a.jsonl', '{"prompt": "a", "chosen": "b", "rejected": "c"}', /no fields to train on; it has "prompt", "chosen"/],
    ['a.jsonl.gz', gzipSync('"one"\n"two"').subarray(0, -9), /damaged gzip file/],
    ['a.parquet', 'version https://git-lfs.github.com/spec/v1', /Cannot read a.parquet as Parquet/],
    ['a.csv', 'id,text\n1,"a\nb"\n\n2,one, two', /line 5: 3 cells under 2 headings/],
    ['a.csv', 'id,text\n1,one\n2,"two\n3,three', /line 3: a quote in this row is not closed/],
    ['a.csv', 'id,body\n1,one', /line 1 has no columns to train on; it has "id", "body"/],
    ['a.csv', 'text,Text\none,two', /two columns are headed text/],
    ['a.csv', `messages\n"[{'role': 'user'}]"`, /line 2: "messages" is not a list of messages in JSON/],
    ['a.txt', 'text\u0000\u0001', /binary data/],
    ['a.txt', Buffer.from('fine\ncaf\xe9', 'latin1'), /line 2: this is not UTF-8/],
    ['a.xlsx', 'PK', /not a file of text, JSONL, JSON, CSV or Parquet/],
  ])('is refused with its cause (%#)', async (name, content, message) => {
    await expect(read(name, content)).rejects.toThrow(message);
  });

  const awkward = fc.string({ unit: fc.constantFrom(...'"\\[]{},; \né😀') });

  it('reads any array as JSON.parse does, wherever its chunks end', async () => {
    const lists = fc.array(fc.oneof(awkward, fc.record({ other: fc.jsonValue({ maxDepth: 2 }), text: awkward })), {
      maxLength: 4,
    });
    const check = async (list: unknown[], indent: number, chunkBytes: number) => {
      const json = JSON.stringify(list, null, indent);
      const found = await all(jsonRecords(decodeChunks(inChunks(Buffer.from(json), chunkBytes), 'a'), 'a'));
      expect(found.map(({ record }) => record)).toEqual(JSON.parse(json));
    };
    await fc.assert(fc.asyncProperty(lists, fc.nat(2), fc.integer({ min: 2, max: 9 }), check), { seed: 1 });
  });

  it('reads any quoted cell as it was written', async () => {
    const check = async (texts: string[], delimiter: string) => {
      const rows = texts.map((text, id) => `${id}${delimiter}"${text.replaceAll('"', '""')}"`);
      const filled = texts.filter((text) => text.trim());
      expect(await read('a.csv', [`id${delimiter}text`, ...rows].join('\r\n'))).toEqual(filled);
    };
    const property = fc.asyncProperty(fc.array(awkward, { maxLength: 4 }), fc.constantFrom(',', ';', '\t'), check);
    await fc.assert(property, { seed: 1, numRuns: 40 });
  });

  it.each([
    ['a.txt', 'Some words. ', ''],
    ['a.jsonl', '{"text": "one"}\n', ''],
    ['a.json', '{"text": "one"},', '['],
    ['a.csv', 'one\n', 'text\n'],
    ['a.jsonl.gz', '{"text": "one"}\n', ''],
  ])('gives the start of a long %s before it reads the rest', async (name, repeated, start) => {
    const text = Buffer.from(start + repeated.repeat(1e6 / repeated.length));
    const bytes = name.endsWith('.gz') ? gzipSync(text, { level: 0 }) : text;
    let readBytes = 0;
    const read = async (from: number, to: number) => {
      readBytes += to - from;
      return new Uint8Array(bytes.subarray(from, to));
    };
    const examples = examplesIn({ files: [{ name, sizeBytes: bytes.length, read }] }, () => undefined);
    expect((await examples.next()).value[0].kind).toBe('text');
    await new Promise((resolve) => setTimeout(resolve, 20));
    expect(readBytes).toBeLessThan(3e5);
  });

  it('gives texts or an input error, whatever it holds', async () => {
    const field = fc.constantFrom(
      'text',
      'messages',
      'prompt',
      'completion',
      'instruction',
      'output',
      'tools',
      'history',
    );
    const record = fc.dictionary(field, fc.jsonValue({ maxDepth: 2 })).map((each) => JSON.stringify(each));
    const line = fc.oneof(fc.json(), fc.string({ unit: 'binary' }), record, record);
    const check = (lines: string[], name: string) =>
      checkData({ files: [{ name, bytes: Buffer.from(lines.join('\n')) }] }).then(
        (records) => void expect(records).toBeGreaterThan(0),
        (error) => void expect(error).toBeInstanceOf(InputError),
      );
    const names = fc.constantFrom('a.txt', 'a.jsonl', 'a.jsonl', 'a.csv');
    await fc.assert(fc.asyncProperty(fc.array(line, { maxLength: 3 }), names, check), { seed: 1, numRuns: 200 });
  });
});

describe('tokenizing', () => {
  it('ends each text, and counts the blank ones that it skips', async () => {
    const run = await openTokens(await openModel('demo'), { texts: ['a', ' ', 'b'.repeat(40_000)] });
    expect([...run.subarray(0, run.length)]).toEqual([97, 256, ...Array(40_000).fill(98), 256]);
    expect(run.summary?.notices.blank?.count).toBe(1);
  });

  it('gives each demo device a text of its own', () => {
    expect(demoTexts('phone-1')).toEqual(demoTexts('phone-1'));
    expect(new Set(demoTexts('phone-1'))).not.toEqual(new Set(demoTexts('phone-2')));
  });
});

describe('the token cache', () => {
  async function setUp(content = '{"text": "one", "body": "two"}') {
    const [cache, folder] = [scratchFolder(), scratchFolder()];
    vi.stubEnv('EDGESPLIT_CACHE', cache);
    onTestFinished(() => void vi.unstubAllEnvs());
    const file = join(folder, 'data.jsonl');
    writeFileSync(file, content);
    const model = await openModel('demo');
    const text = async (textField?: string, options = {}) => {
      const run = await openTokens(model, { file, textField }, options);
      onTestFinished(run.close);
      return Buffer.from(run.subarray(0, run.length - 1)).toString();
    };
    const cached = () => readdirSync(join(cache, 'tokens')).map((name) => join(cache, 'tokens', name));
    return { cache, folder, file, model, text, cached };
  }

  it('is read in place of the data, until the data or the way to read it changes', async () => {
    const { file, text, cached } = await setUp();
    expect(await text()).toBe('one');
    const [path] = cached();
    if (process.platform !== 'win32') expect(statSync(path).mode & 0o777).toBe(0o600);
    writeFileSync(path, readFileSync(path).fill('O', 24, 25));
    expect(await text()).toBe('One');
    truncateSync(path, 32);
    expect(await text()).toBe('one');
    const { atime, mtime } = statSync(file);
    writeFileSync(file, '{"text": "six", "body": "two"}');
    utimesSync(file, atime, mtime);
    expect(await text()).toBe('six');
    expect(cached()).toHaveLength(1);
    expect(await text('body')).toBe('two');
  });

  it("keeps a folder's masks, rows and warnings, apart for each kind of loss", async () => {
    const { folder, model } = await setUp('{"prompt": "a", "completion": "b"}\n{"text": " "}');
    mkdirSync(join(folder, 'train'));
    const files = {
      'train/part-10.csv': 'prompt,completion\ne,f',
      'train/part-2.json.gz': gzipSync('[{"prompt": "c", "completion": "d"}]'),
      'test.jsonl': '"unseen"',
      'README.md': 'About',
      '.hidden.txt': 'Hidden',
    };
    for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
    const seen = async (loss?: 'answers') => {
      const dataset = await openDataset(model, { file: folder, loss });
      onTestFinished(() => dataset.close());
      return {
        rows: Array.from({ length: dataset.samples }, (_, row) => dataset.row(row)),
        warnings: dataset.warnings,
      };
    };
    const first = await seen('answers');
    expect(first.rows.map(({ ids }) => ids[0])).toEqual([...Buffer.from('ace')]);
    const place = { file: join(folder, 'train/part-10.csv'), line: 2 };
    expect(first.rows[2]).toEqual({ ids: [101, 102, 256], counted: [false, true, true], place });
    expect(first.warnings.join(' ')).toMatch(
      /README.md.*validation split.*test.jsonl.*1 blank record.*data.jsonl, line 2/,
    );
    expect((await seen()).rows.map(({ ids }) => ids)).toEqual([[97, 98, 256, 99, 100, 256, 101, 102, 256]]);
    expect(await seen('answers')).toEqual(first);
  });

  it('keeps nothing of bad data or of cancelled work', async () => {
    const { file, text, cached } = await setUp('"one"\n{"te');
    await expect(text()).rejects.toThrow(InputError);
    writeFileSync(file, '"one"\n'.repeat(3e6));
    const stopping = new AbortController();
    const progress = () => stopping.abort(new Error('the job was stopped'));
    await expect(text(undefined, { signal: stopping.signal, progress })).rejects.toThrow('the job was stopped');
    expect(cached()).toEqual([]);
    truncateSync(file, 300e6);
    await expect(text()).rejects.toThrow(/larger than the limit/);
    rmSync(file);
    await expect(text()).rejects.toThrow(/there is no such file/);
  });

  it('is done without when it cannot be written', async () => {
    const { cache, text } = await setUp();
    writeFileSync(join(cache, 'tokens'), '');
    expect(await text()).toBe('one');
  });
});

testWithRelease("batches are the release's, so that its checkpoints resume on the same data", async (release) => {
  const load = (name: string) => import(pathToFileURL(release.file(`dist/agent/training/${name}.js`)).href);
  const [{ Dataset: Released }, texts, pieces, tokenizers] = await Promise.all(
    ['data/dataset', 'data/texts', 'data/tokenize', 'models/tokenizer'].map(load),
  );
  vi.stubEnv('EDGESPLIT_CACHE', scratchFolder());
  onTestFinished(() => void vi.unstubAllEnvs());
  const model = await openModel('demo');
  const file = join(scratchFolder(), 'notes.txt');
  const content = `\n ${'Ölkanne 語 😀, two  lines.\n'.repeat(3000)}`;
  writeFileSync(file, content);
  const ids = await pieces.tokenize(
    texts.textsIn(content, file),
    await tokenizers.loadTokenizer(model),
    new AbortController().signal,
  );
  const run = await openTokens(model, { file });
  onTestFinished(run.close);
  const options = { batch: 7, tokens: 250, heldOut: 0.1, seed: 3 };
  const seen = (dataset: Dataset) =>
    JSON.stringify([dataset.heldOutBatches(4), [1, 2, 50, 51, 52, 400].map((step) => dataset.batchAt(step))]);
  expect(seen(new Dataset(run, options, file))).toBe(seen(new Released(ids, options, file)));
});

describe('a dataset', () => {
  const counting = (length: number) => Int32Array.from({ length }, (_, index) => index);
  const counted = (ids: Int32Array) => [...ids].filter((id) => id !== NO_LABEL);
  const options = { batch: 1, tokens: 4, heldOut: 0.2, seed: 1 };

  it('trains on each token once a pass, and never on a held-out one', () => {
    const check = (length: number, tokens: number) => {
      const dataset = new Dataset(counting(length), { ...options, tokens }, 'data');
      const pass = Array.from({ length: dataset.samples }, (_, index) => dataset.batchAt(index + 1));
      const trained = pass.flatMap(({ labels }) => counted(labels.ids)).sort((a, b) => a - b);
      const heldOut = dataset.heldOutBatches(length);
      const firstHeldOut = heldOut[0].inputs.ids[0];
      expect(firstHeldOut).toBe(length - Math.max(2, Math.round(0.2 * length)));
      expect(trained).toEqual([...counting(firstHeldOut)].slice(1));
      for (const { inputs, labels } of [...pass, ...heldOut])
        expect(counted(labels.ids)).toEqual([...inputs.ids].slice(0, counted(labels.ids).length).map((id) => id + 1));
    };
    fc.assert(fc.property(fc.integer({ min: 4, max: 90 }), fc.integer({ min: 1, max: 12 }), check), { seed: 1 });
  });

  it('gives the same batch for a step whatever came before, and another for another seed', () => {
    const open = (seed: number) => new Dataset(counting(200), { ...options, batch: 3, seed }, 'data');
    const used = open(1);
    for (let step = 1; step <= 40; step++) used.batchAt(step);
    expect(used.batchAt(14)).toEqual(open(1).batchAt(14));
    expect(used.batchAt(14)).not.toEqual(open(2).batchAt(14));
  });

  it('holds nothing out when told not to', () => {
    expect(new Dataset(counting(9), { ...options, heldOut: 0 }, 'data').heldOutBatches(4)).toEqual([]);
  });

  it('refuses data that is empty or too short', () => {
    expect(() => new Dataset(counting(0), options, 'a.txt')).toThrow('a.txt holds no text');
    expect(() => new Dataset(counting(3), options, 'a.txt')).toThrow('a.txt has only 3 tokens');
  });
});
