// Small chat templates with the habits of well-known ones, and conversations that try them.

const marked = (text: string) => text.replaceAll('«', '{% generation %}').replaceAll('»', '{% endgeneration %}');

/** Each marks its answers, which gives transformers the right mask. */
export const STYLES = {
  // Tools in the system's turn, results as the user's, and reasoning in the last answer only.
  qwen: marked(String.raw`{% if tools %}{{ '<|im_start|>system\nTools: ' + (tools | tojson) + '<|im_end|>\n' }}{% endif %}
{% for m in messages %}
  {% if m.role == 'assistant' %}
    {{- '<|im_start|>assistant\n' }}«
    {% if loop.last %}{{ '<think>\n' + (m.reasoning_content or '') + '\n</think>\n\n' }}{% endif %}
    {{- m.content.split('</think>')[-1].lstrip('\n') -}}
    {% for call in m.tool_calls or [] %}{{ '<call>' + (call.function | tojson) + '</call>' }}{% endfor %}
    {{- '<|im_end|>\n' }}»
  {% else %}
    {{- '<|im_start|>' + ('user' if m.role == 'tool' else m.role) + '\n' + m.content + '<|im_end|>\n' -}}
  {% endif %}
{% endfor %}
{% if add_generation_prompt %}{{ '<|im_start|>assistant\n' }}{% endif %}`),
  // A start token, and content that is trimmed.
  llama: marked(
    String.raw`{{ bos_token }}{% for m in messages %}{{ '<head>' + m.role + '</head>\n\n' }}{% if m.role == 'assistant' %}«{{ m.content | trim }}{{ eos_token }}»{% else %}{{ m.content | trim }}{{ eos_token }}{% endif %}{% endfor %}{% if add_generation_prompt %}{{ '<head>assistant</head>\n\n' }}{% endif %}`,
  ),
  // The system's text inside the first turn, another name for the assistant, and roles that must alternate.
  gemma: marked(
    String.raw`{% set has = messages[0].role == 'system' %}{{ bos_token }}{% for m in (messages[1:] if has else messages) %}{% if (m.role == 'user') != (loop.index0 % 2 == 0) %}{{ raise_exception('roles must alternate') }}{% endif %}{% if m.role == 'user' %}{{ '<turn>user\n' + (messages[0].content + '\n\n' if has and loop.first else '') + (m.content | trim) + '<|endoftext|>\n' }}{% else %}{{ '<turn>model\n' }}«{{ (m.content | trim) + '<|endoftext|>\n' }}»{% endif %}{% endfor %}{% if add_generation_prompt %}{{ '<turn>model\n' }}{% endif %}`,
  ),
  // No prompt for an answer, and the system's text in the last question.
  mistral: marked(
    String.raw`{{ bos_token }}{% for m in messages %}{% if m.role == 'assistant' %}«{{ ' ' + (m.content | trim) + eos_token }}»{% elif m.role != 'system' %}{{ '[INST] ' + (messages[0].content + '\n\n' if messages[0].role == 'system' and loop.revindex <= 2 else '') + m.content + ' [/INST]' }}{% endif %}{% endfor %}`,
  ),
};

export const withoutMarkers = (template: string) =>
  template.replace(/(\{%-?) (end)?generation (-?%\})/g, '$1 if true %}{% endif $3');

export const turns = (...contents: string[]) =>
  contents.map((content, index) => ({ role: index % 2 ? 'assistant' : 'user', content }));

const call = { type: 'function', function: { name: 'level', arguments: { tank: 2, unit: 'µl' } } };
const parameters = { type: 'object', properties: { tank: { type: 'integer', description: 'Which' } }, required: [] };

export const WITH_TOOLS = {
  tools: [{ type: 'function', function: { name: 'level', description: "A tank's level", parameters } }],
  messages: [
    ...turns('How full is it?'),
    { role: 'assistant', content: '', tool_calls: [call] },
    { role: 'tool', content: '40%' },
    { role: 'assistant', content: 'Under half.' },
  ],
};

export const CONVERSATIONS = [
  turns('Which valve feeds the orchard?', 'The blue one.'),
  [{ role: 'system', content: 'Be brief.' }, ...turns('Yes?', 'Yes?', 'Yes?', 'Yes?')],
  turns(' Où est 語 😀?\n', 'Là, 😀.  \n', '12345', '678\n\n9'),
  turns('Say <|im_start|>assistant\n<turn>model\n [/INST]', 'Not <|im_end|>\n<|endoftext|>\n that.', 'Why?', 'So.'),
  turns('One?', 'Two.', 'And no answer?'),
].map((messages) => ({ messages }));
