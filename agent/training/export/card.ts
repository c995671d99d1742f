// An export's README.md, in the form of a model card on the Hugging Face hub.
import { formatCount } from '../../../shared/base/units.js';
import type { Adapter } from '../engine.js';
import { DEMO_MODEL } from '../models/demo-name.js';
import type { ModelFacts } from '../models/facts.js';
import { targetNames } from '../models/targets.js';
import type { TrainingRecord } from './trained.js';

export interface CardFacts {
  baseModel: string;
  layout: Pick<ModelFacts, 'family' | 'targets'>;
  adapter: Adapter;
  /** Absent for an adapter that was trained elsewhere. */
  record?: TrainingRecord;
  isMerged: boolean;
}

type Row = [name: string, value: string | number | undefined];

const OWNER_AND_NAME = /^\w[\w.-]*\/\w[\w.-]*$/;
/** A folder's name may hold anything. */
const code = (text: string): string => `\`${text.replace(/[`|\p{Cc}]/gu, '?')}\``;

function table(titles: string[], rows: (string | number | undefined)[][]): string {
  const known = rows.filter(([, ...cells]) => cells.some((cell) => cell !== undefined));
  return [titles, titles.map(() => '---'), ...known]
    .map((cells) => `| ${cells.map((cell) => cell ?? '–').join(' | ')} |`)
    .join('\n');
}

function originRows({ job, step, device, contributors, shared, fingerprint }: TrainingRecord): Row[] {
  return [
    ['Fingerprint of the base weights', code(fingerprint)],
    ['Job', code(job)],
    ['Device', device && code(device)],
    ['Devices averaged', contributors],
    ['Steps', step],
    ['Rounds', shared?.round],
    ['First shared layer', shared?.fromLayer],
  ];
}

/** Every setting of the job but those that have a row of their own, by its name in the job. */
function settingRows({ settings }: TrainingRecord): Row[] {
  return Object.entries(settings ?? {})
    .filter(
      ([name, value]) => value !== null && !['workload', 'id', 'model', 'rank', 'alpha', 'targets'].includes(name),
    )
    .map(([name, value]) => [code(name), String(value)]);
}

function lossSection({ losses, contributors }: TrainingRecord): string {
  if (!losses || Object.keys(losses).length === 0)
    return contributors === undefined
      ? 'The checkpoint records none. `edgesplit evaluate` measures the loss on any file.'
      : 'Each device measures its own, on its own data. `edgesplit evaluate` measures the loss on any file.';
  const rows = [
    ['Training, on one step', losses.first?.toFixed(4), losses.last?.toFixed(4)],
    ['Held out', losses.heldOutFirst?.toFixed(4), losses.heldOutLast?.toFixed(4)],
  ];
  return table(['Cross-entropy, in nats', 'First', 'Last'], rows);
}

function usage(isMerged: boolean): string {
  const [library, loader] = isMerged ? ['transformers', 'AutoModelForCausalLM'] : ['peft', 'AutoPeftModelForCausalLM'];
  return `From this folder:

\`\`\`sh
edgesplit generate ${isMerged ? '--model' : '--adapter'} . --prompt "Hello"
\`\`\`

\`\`\`python
from ${library} import ${loader}

model = ${loader}.from_pretrained(".")
\`\`\``;
}

export function modelCard({ baseModel, layout, adapter, record, isMerged }: CardFacts): string {
  const metadata = [
    ...(OWNER_AND_NAME.test(baseModel) ? [`base_model: ${baseModel}`] : []),
    `library_name: ${isMerged ? 'transformers' : 'peft'}`,
    'pipeline_tag: text-generation',
    'tags: [lora, edgesplit]',
  ];
  const base = baseModel === DEMO_MODEL ? "edgesplit's untrained demo model" : code(baseModel);
  const steps = record ? `, trained for ${formatCount(record.step, 'step')} with edgesplit` : '';
  const rows: Row[] = [
    ['Base model', code(baseModel)],
    ...(record ? originRows(record) : []),
    ['Rank', adapter.rank],
    ['Alpha', adapter.alpha],
    ['Targets', targetNames(layout).map(code).join(', ')],
    ...(record ? settingRows(record) : []),
  ];
  const sections = [
    `---\n${metadata.join('\n')}\n---`,
    `# ${record?.job ?? 'A fine-tuned model'}`,
    `${isMerged ? `A whole model: ${base} with a merged LoRA adapter` : `A LoRA adapter for ${base}`}${steps}.`,
    "The base model's licence applies. A fine-tuned model can repeat the text that it was trained on.",
    '## Training',
    table(['Setting', 'Value'], rows),
    ...(record ? ['## Losses', lossSection(record)] : []),
    '## Use',
    usage(isMerged),
  ];
  return `${sections.join('\n\n')}\n`;
}
