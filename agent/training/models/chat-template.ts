// A model's chat template, rendered as transformers' `apply_chat_template` does.
import { z } from 'zod';
import { InputError, messageOf } from '../../../shared/base/errors.js';
import { decodeText } from '../../../shared/base/text.js';
import { parseModelJson } from './source.js';
import type { Tokenizer } from './tokenizer.js';
import type { TokenizerFiles } from './tokenizer-files.js';

export interface ToolCall {
  id?: string;
  type: 'function';
  function: { name: string; arguments: unknown };
}

/** Templates read these fields by these names. */
export interface ChatMessage {
  role: string;
  content: string;
  name?: string;
  tool_calls?: ToolCall[];
  tool_call_id?: string;
  reasoning_content?: string;
}

export interface Conversation {
  messages: ChatMessage[];
  tools?: unknown[];
  /** Further variables for the template, such as `enable_thinking`. */
  variables?: Record<string, unknown>;
}

export interface ChatTemplate {
  /** `plain` stands in for a model that has no template. */
  source: 'model' | 'plain';
  /** In Jinja. */
  template: string;
  /** Whether the template for this conversation reads a variable or a field of that name. */
  reads(name: string, conversation: Conversation): boolean;
  /** `asksForAnswer` ends the text with the start of the assistant's turn. */
  render(conversation: Conversation, asksForAnswer?: boolean): string;
  /** With `marks` around each `{% generation %}` block. Undefined if the template has none. */
  renderGenerated(conversation: Conversation, marks: [string, string]): string | undefined;
}

const settingsSchema = z.object({
  chat_template: z.union([z.string(), z.array(z.object({ name: z.string(), template: z.string() }))]).nullish(),
});
const GENERATION_TAG = /\{%([-+]?)\s*(end)?generation\s*([-+]?)%\}/g;

function plainTemplate({ decode, startOfText, endOfText }: Tokenizer): string {
  const literal = (id?: number): string => JSON.stringify(id === undefined ? '' : decode([id], { keepsSpecial: true }));
  return [
    `{{ ${literal(startOfText)} }}`,
    "{% if tools %}{{ 'Tools: ' + (tools | tojson) + '\\n' }}{% endif %}",
    '{% for message in messages %}',
    "{{ (message.role | capitalize) + ': ' + message.content }}",
    `{% if message.role == 'assistant' %}{{ ${literal(endOfText)} }}{% endif %}`,
    "{{ '\\n' }}",
    '{% endfor %}',
    '{% if add_generation_prompt %}Assistant:{% endif %}',
  ].join('');
}

/** Some models have a second template for conversations with tools. */
function templatesIn({ model, files }: TokenizerFiles): { usual?: string; withTools?: string } {
  const { 'chat_template.jinja': own, 'tokenizer_config.json': settings } = files;
  if (own?.length) return { usual: decodeText(own, `chat_template.jinja of ${model}`) };
  const stated =
    settings && parseModelJson(settings, settingsSchema, `tokenizer_config.json of ${model}`).chat_template;
  if (!Array.isArray(stated)) return { usual: stated || undefined };
  const named = (name: string): string | undefined => stated.find((each) => each.name === name)?.template;
  return { usual: named('default') ?? stated[0]?.template, withTools: named('tool_use') };
}

export async function buildChatTemplate(files: TokenizerFiles, tokenizer: Tokenizer): Promise<ChatTemplate> {
  const { Template } = await import('@huggingface/jinja');
  const { usual, withTools } = templatesIn(files);
  const template = usual ?? plainTemplate(tokenizer);
  const templateFor = ({ tools }: Conversation): string => (tools && withTools) || template;

  const compile = (text: string): InstanceType<typeof Template> => {
    try {
      const withMarks = text.replace(
        GENERATION_TAG,
        (_, before, end, after) => `{%${before} if true %}{{ generation_marks[${end ? 1 : 0}] }}{% endif ${after}%}`,
      );
      return new Template(withMarks);
    } catch (error) {
      throw new InputError(
        `Cannot read the chat template of ${files.model}: ${messageOf(error)}. Put a simpler one in its chat_template.jinja.`,
      );
    }
  };
  const compiled = new Map([template, withTools ?? template].map((text) => [text, compile(text)]));
  const run = (conversation: Conversation, asksForAnswer: boolean, marks: string[]): string => {
    const { messages, tools = null, variables } = conversation;
    try {
      const own = { messages, tools, documents: null, add_generation_prompt: asksForAnswer, generation_marks: marks };
      return compiled.get(templateFor(conversation))?.render({ ...tokenizer.namedTokens, ...variables, ...own }) ?? '';
    } catch (error) {
      throw new InputError(
        `The chat template of ${files.model} refuses these messages (${messageOf(error).slice(0, 300)}). Change them to fit it.`,
      );
    }
  };
  return {
    source: usual ? 'model' : 'plain',
    template,
    reads: (name, conversation) => new RegExp(`\\b${name}\\b`).test(templateFor(conversation)),
    render: (conversation, asksForAnswer = false) => run(conversation, asksForAnswer, ['', '']),
    renderGenerated: (conversation, marks) =>
      templateFor(conversation).search(GENERATION_TAG) < 0 ? undefined : run(conversation, false, marks),
  };
}
