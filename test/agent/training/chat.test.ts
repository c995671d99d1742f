import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';
import { Dataset, fittedTokens } from '../../../agent/training/data/dataset.js';
import { tokenizeInMemory } from '../../../agent/training/data/in-memory.js';
import { reportOn } from '../../../agent/training/data/report.js';
import { NO_LABEL } from '../../../agent/training/engine.js';
import { findPython } from '../../../agent/training/engines/pytorch/python.js';
import { loadChat } from '../../../agent/training/models/chat.js';
import { openModelFiles } from '../../../agent/training/models/model.js';
import type { ModelFiles } from '../../../agent/training/models/source.js';
import { loadTokenizer } from '../../../agent/training/models/tokenizer.js';
import { readTokenizerFiles } from '../../../agent/training/models/tokenizer-files.js';
import { formatDataReport } from '../../../cli/data-report.js';
import { packageFile } from '../../../shared/node/paths.js';
import { CONVERSATIONS, STYLES, turns, WITH_TOOLS, withoutMarkers } from '../../support/chat-styles.js';
import { scratchFolder } from '../../support/scratch.js';

const demo = await openModelFiles('demo');
const END = '<|endoftext|>';

const withTemplate = (model: ModelFiles, template: string | null): ModelFiles => ({
  ...model,
  readFile: async (name) => (name === 'chat_template.jinja' && template ? Buffer.from(template) : model.readFile(name)),
});

interface Options {
  model?: ModelFiles;
  name?: string;
  loss?: 'all' | 'answers';
  tokens?: number;
  heldOut?: number;
}

async function open(records: unknown[] | Uint8Array, { model = demo, name = 'a.jsonl', loss, ...size }: Options = {}) {
  const bytes = Array.isArray(records) ? Buffer.from(records.map((each) => JSON.stringify(each)).join('\n')) : records;
  const run = await tokenizeInMemory(model, { files: [{ name, bytes }], loss });
  const dataset = new Dataset(run, { batch: 1, tokens: fittedTokens(run) ?? 64, heldOut: 0, seed: 1, ...size }, name);
  const report = reportOn(dataset, await loadTokenizer(model), 100);
  const rows = report.rows.map(({ parts }) =>
    parts.map(({ text, counted }) => (counted ? `«${text}»` : text)).join(''),
  );
  return { dataset, report, rows, warnings: dataset.warnings.join('\n') };
}

describe('a record', () => {
  const parts = (...texts: string[]) => texts.map((text) => ({ type: 'text', text }));
  const [question, answer] = turns('Who?', 'Me.');
  const plain = `User: Who?\nAssistant:« Me.${END}\n»`;

  test.each([
    ['messages', { messages: [question, answer], prompt: 'Who?' }],
    ['content parts', { messages: [question, { role: 'assistant', content: parts('M', 'e.') }] }],
    ['messages as a string of JSON', { text: null, messages: JSON.stringify([question, answer]) }],
    ['a bare list of messages', [question, answer]],
    ['a prompt and a completion that are lists', { prompt: [question], completion: [answer] }],
    ['a prompt that is a list, with a completion that is text', { prompt: [question], completion: 'Me.' }],
    [
      'ShareGPT',
      {
        conversations: [
          { from: 'human', value: 'Who?' },
          { from: 'gpt', value: 'Me.' },
        ],
      },
    ],
    ['Alpaca', { instruction: 'Who?', input: '', output: 'Me.' }],
    ['a question and an answer', { Question: 'Who?', Answer: 'Me.' }],
  ])('of %s trains on its answer', async (_, record) => {
    expect(await open([record, record])).toMatchObject({ rows: [plain, plain], warnings: '' });
  });

  test('gives its system prompt, history and input', async () => {
    const { rows } = await open([{ system: 'S', history: [['a', 'b']], instruction: 'Add', input: '1 2', output: 3 }]);
    expect(rows).toEqual([`System: S\nUser: a\nAssistant:« b${END}\n»User: Add\n\n1 2\nAssistant:« 3${END}\n»`]);
  });

  test('does not learn an answer in its prompt, or one of weight 0', async () => {
    const [a, b, ...last] = turns('a', 'b', 'Who?', 'Me.');
    const { rows } = await open([
      { prompt: [a, b, question], completion: [answer] },
      { messages: [a, { ...b, weight: 0 }, ...last] },
    ]);
    expect(rows).toEqual(Array(2).fill(`User: a\nAssistant: b${END}\n${plain}`));
  });

  test('counts what the loss setting says, and strings keep their default', async () => {
    const pairs = Array(2).fill({ prompt: 'Who?', completion: ' Me.' });
    expect((await open(pairs)).rows).toEqual([`W«ho? Me.${END}Who? Me.${END}»`]);
    expect((await open(pairs, { loss: 'answers' })).rows).toEqual(Array(2).fill(`Who?« Me.${END}»`));
    expect((await open([[question, answer]], { loss: 'all' })).rows).toEqual([`U«ser: Who?\nAssistant: Me.${END}\n»`]);
    const both = [{ text: 'Whole', instruction: 'Who?', output: 'Me.' }];
    expect(await open(both)).toMatchObject({
      rows: [`W«hole${END}»`],
      warnings: expect.stringMatching(/--loss answers/),
    });
    expect((await open(both, { loss: 'answers' })).rows).toEqual([plain]);
  });

  test('gives its tool calls alike, however they are spelt', async () => {
    const called = { name: 'level', arguments: '{"tank": 2}' };
    const { rows } = await open(
      [
        [question, { role: 'assistant', content: null, tool_calls: [{ id: 'c', type: 'function', function: called }] }],
        [question, { role: 'assistant', function_call: called }],
        {
          conversations: [
            { from: 'human', value: 'Who?' },
            { from: 'function_call', value: JSON.stringify(called) },
          ],
        },
      ],
      { model: withTemplate(demo, withoutMarkers(STYLES.qwen)) },
    );
    expect(rows).toEqual(Array(3).fill(rows[0]));
    expect(rows[0]).toContain('\n\n<call>{"name": "level", "arguments": {"tank": 2}}</call><|im_end|>\n»');
  });

  test.each(['snappy', 'zstd'])('is read from Parquet (%s), over row groups', async (codec) => {
    const { rows, report } = await open(readFileSync(packageFile(`test/fixtures/data/${codec}.parquet`)), {
      name: 'data',
    });
    const call = '<tool_call>\n{"name":"level","arguments":{"tank":2}}\n</tool_call>';
    expect(rows).toEqual([plain, `User: Full?\nAssistant:« ${call}${END}\n»`, plain]);
    expect(report.rows[2].place).toBe('data, record 4');
    expect(report.notices.blank).toEqual({ count: 1, first: 'data, record 3' });
  });
});

describe('what is left out, cut or changed is counted, with its place', () => {
  test('in records', async () => {
    const image = {
      role: 'user',
      content: [
        { type: 'image_url', image_url: { url: 'a.png' } },
        { type: 'text', text: 'So?' },
      ],
    };
    const thought = { role: 'assistant', content: 'Yes.', reasoning_content: 'Surely.' };
    const records = [
      turns('Who?'),
      turns('Who?', ' '),
      { text: null },
      [image, thought],
      WITH_TOOLS,
      { instruction: null, output: 'So.' },
    ];
    const { rows, report } = await open(records, { model: withTemplate(demo, withoutMarkers(STYLES.gemma)) });
    const at = (line: number, count = 1) => ({ count, first: `a.jsonl, line ${line}` });
    expect(report.notices).toEqual({
      noAnswer: at(1, 2),
      blank: at(3),
      noQuestion: at(6),
      otherParts: at(4),
      reasoning: at(4),
      tools: at(5),
      callsAsText: at(5),
      resultsAsUser: at(5),
    });
    expect(report.warnings).toHaveLength(8);
    expect(rows[1]).toMatch(/model\n«<tool_call>[^»]*»<turn>user\n<tool_response>\n40%[^«]*«Under half/);
  });

  test('in a template that skips a role', async () => {
    const model = withTemplate(demo, "{% for m in messages if m.role != 'system' %}{{ m.content }};{% endfor %}");
    const { rows, warnings } = await open([{ system: 'Hush.', messages: turns('a;', 'b;c', 'd', 'e') }], { model });
    expect(rows).toEqual(['a;;«b;c;»d;«e;»']);
    expect(warnings).toBe('Left out 1 message that the chat template does not write (a.jsonl, line 1).');
  });

  test('in rows that are too short', async () => {
    const pairs = [
      ['a', 'bcd'],
      ['a', 'bcdefg'],
      ['abcd', 'e'],
      ['abcde', 'f'],
    ].map(([prompt, completion]) => ({ prompt, completion }));
    const { rows, report, warnings } = await open(pairs, { loss: 'answers', tokens: 4 });
    expect(rows).toEqual([`a«bcd${END}»`, 'a«bcde»', 'abcd«e»']);
    expect(report).toMatchObject({ cutRecords: 2, cutTokens: 4, droppedRecords: 1, lengths: { longest: 8 } });
    expect(warnings).toMatch(
      /Cut 4 tokens .* 2 records .*line 2\).\nLeft out 1 record .*line 4\). The longest record has 8/,
    );
    const printed = formatDataReport({ data: 'a.jsonl', model: 'demo', ...report }, false);
    expect(printed).toContain(warnings);
    expect(printed).toContain('Row 2 (a.jsonl, line 2): 5 tokens, 4 counted\n  a⟦bcde⟧');
    await expect(open(pairs.slice(3), { loss: 'answers', tokens: 4 })).rejects.toThrow(/nothing left to train on/);
  });

  test("and a template's refusal names the line", async () => {
    const model = withTemplate(demo, STYLES.gemma);
    await expect(open([turns('a', 'b'), turns('a', 'b').slice(1)], { model })).rejects.toThrow(
      /a.jsonl, line 2: The chat template of demo refuses these messages \(roles must alternate\)/,
    );
  });
});

test('a record has a row to itself, texts beside it are cut into rows, and a few records are all trained on', async () => {
  const pair = { prompt: 'ab', completion: 'c' };
  const { dataset, rows } = await open([pair, 'one', 'two', pair], { loss: 'answers', heldOut: 0.1 });
  expect(rows).toEqual([`ab«c${END}»`, `o«ne${END}t»`, `t«wo${END}»`, `ab«c${END}»`]);
  const [{ inputs, labels }] = dataset.trainingBatches();
  expect([[...inputs.ids], [...labels.ids]]).toEqual([
    [97, 98, 99, 0],
    [NO_LABEL, 99, 256, NO_LABEL],
  ]);
  expect(dataset.heldOutBatches(4)).toEqual([]);
  expect((await open(Array(25).fill(pair), { loss: 'answers', heldOut: 0.1 })).report).toMatchObject({
    trainingRows: 23,
    heldOutRows: 2,
  });
});

describe('a chat template', () => {
  test.each(Object.entries(STYLES))(
    "in %s's style gives the same masks without its markers",
    async (style, template) => {
      const records = style === 'qwen' ? [...CONVERSATIONS, WITH_TOOLS] : CONVERSATIONS;
      const { rows } = await open(records, { model: withTemplate(demo, withoutMarkers(template)) });
      expect(rows).toEqual((await open(records, { model: withTemplate(demo, template) })).rows);
      expect(rows[0]).toMatch(/orchard[^«]*«[^»]*The blue one\.<\|[^»]*»$/);
    },
  );

  test('is plain for a model that has none', async () => {
    const chat = await loadChat(demo);
    expect([chat.source, chat.endsOfTurn]).toEqual(['plain', [256]]);
    expect(chat.tokenizer.decode(chat.prompt(turns('Où 😀?')))).toBe('User: Où 😀?\nAssistant:');
  });

  const python = findPython();
  /** It downloads a real tokenizer. */
  const isAskedFor = Boolean(process.env.CI || process.env.EDGESPLIT_TEST_DOWNLOADS);

  test.skipIf(!python || !isAskedFor)(
    "gives transformers' ids and masks with SmolLM2's tokenizer",
    { timeout: 120_000 },
    async () => {
      const model = await openModelFiles('HuggingFaceTB/SmolLM2-135M-Instruct');
      const { config, files } = await readTokenizerFiles(model);
      const folder = scratchFolder();
      for (const [name, bytes] of Object.entries({ ...files, 'config.json': JSON.stringify(config) }))
        if (bytes) writeFileSync(join(folder, name), bytes);
      const example = readFileSync(packageFile('examples/chat.jsonl'), 'utf8').trim().split('\n');
      const conversations = [...example.map((line) => JSON.parse(line)), ...CONVERSATIONS, WITH_TOOLS];
      const templates = [null, ...Object.values(STYLES)];
      const asking = promisify(execFile)(python ?? '', [packageFile('test/support/chat_reference.py')]);
      asking.child.stdin?.end(JSON.stringify({ folder, templates, conversations }));
      const answers = JSON.parse((await asking).stdout);
      for (const [index, template] of templates.entries()) {
        // The other templates drop a call, which is kept here.
        const records = template === STYLES.qwen ? conversations : conversations.slice(0, -1);
        const { report } = await open(records, { model: withTemplate(model, template && withoutMarkers(template)) });
        expect(report.rows.map(({ ids, counted }) => ({ ids, counted }))).toEqual(
          answers[index].slice(0, records.length),
        );
      }
      expect((await loadChat(withTemplate(model, STYLES.gemma))).endsOfTurn).toEqual([2, 0]);
    },
  );
});
