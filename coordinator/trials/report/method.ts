// What a reader needs to judge the trial, and to repeat it.

import { type Arm, startsFresh } from '../../../shared/api/trial.js';
import type { Summary } from '../../../shared/api/trial-findings.js';
import { hasTarget, writeValue } from '../../../shared/api/trial-wording.js';
import { formatCount } from '../../../shared/base/units.js';
import type { Weights } from '../../../shared/planning/scenario.js';
import type { Participant, Setup, StoredTrial } from '../records.js';
import { describeEvent } from '../script.js';
import { html, type Markup, table } from './markup.js';
import { MOST_ROWS } from './results.js';

const CONTROLS: Record<string, string> = { clockHz: 'clock', txPowerW: 'power', bandwidthHz: 'bandwidth' };

const describeWeights = ({ delay, energy, stability }: Weights): string =>
  `delay ${delay}, energy ${energy}, stability ${stability}`;

function describePins({ layers, placement, pins }: Arm): string {
  const each = Object.entries(pins).map(([id, pin]) =>
    [id, pin.placement && `as ${pin.placement}`, pin.server && `on ${pin.server}`, pin.layers && `cut at ${pin.layers}`]
      .filter(Boolean)
      .join(' '),
  );
  const all = layers === undefined ? [] : [`every cut at ${layers === 'middle' ? 'the middle' : layers}`];
  return [...(placement ? [`${placement} wherever it is allowed`] : []), ...all, ...each].join('; ') || 'none';
}

function describeControls({ applied }: Participant): string {
  const controls = Object.entries(applied ?? {}).flatMap(([key, control]) =>
    control ? `${CONTROLS[key] ?? key}: ${control.how}${control.reason ? ` (${control.reason})` : ''}` : [],
  );
  return controls.join('; ') || '–';
}

function describeEngine({ engine, backend }: Participant): string {
  if (!engine) return '–';
  const { name, threads, gpu, weightBits, versions = {} } = engine;
  const parts = [
    backend && backend !== name && backend,
    threads && formatCount(threads, 'thread'),
    gpu,
    weightBits && `${weightBits}-bit weights`,
  ];
  return [name, ...parts, ...Object.entries(versions).map((pair) => pair.join(' '))].filter(Boolean).join(', ');
}

const describeFields = (fields: object): string =>
  Object.entries(fields)
    .map(([key, value]) => `${key} ${typeof value === 'string' ? value : JSON.stringify(value)}`)
    .join(', ');

function runsParagraph({ definition }: Setup, summary: Summary): Markup {
  const { warmUpS, lengthS, seed } = definition;
  const order = `A repetition runs every arm once, back to back, in a balanced order drawn from seed ${seed}.`;
  if (!startsFresh(definition))
    return html`<p><b>Runs.</b> ${order} A run waits until the agents have applied its plan, warms up for ${warmUpS} s,
and counts the steps that begin in the next ${lengthS} s.</p>`;
  return html`<p><b>Runs.</b> ${order} A run has a job of its own${warmUpS > 0 && `, after a warm-up of ${warmUpS} s on another`}.
Its clock starts when every agent has loaded the model and the first plan is made.</p>
${
  summary.goal &&
  html`<p><b>Learning.</b> The fleet's loss is the mean of each device's latest held-out loss.
${hasTarget(summary) && 'A figure to the target has a mean only if every run of its arm reached it.'} Time and energy count
steps, evaluations, checkpoints, rounds, handovers and failed attempts. A device counts until its last step, and a server
while it computes.</p>`
}`;
}

function script({ definition, drainsInPlaceOfFailures }: Setup): Markup | false {
  const rows = [
    ...definition.traces.map(({ device, server, source }) => [
      'throughout',
      `${device} to ${server} follows ${source}`,
    ]),
    ...definition.events
      .toSorted((a, b) => a.atS - b.atS)
      .map((event) => [
        `at ${event.atS} s${event.forS ? `, for ${event.forS} s` : ''}`,
        describeEvent(event, drainsInPlaceOfFailures),
      ]),
  ];
  return rows.length > 0 && table(['When', 'In every run'], rows.slice(0, MOST_ROWS), 2);
}

export function method({ setup, runs }: StoredTrial, summary: Summary): Markup {
  const { definition, weights, scales } = setup;
  const { arms } = definition;
  const order = Array.from({ length: runs.length / arms.length }, (_, index) => [
    index + 1,
    runs
      .filter(({ repetition }) => repetition === index + 1)
      .map(({ arm }) => arm)
      .join(', '),
  ]);
  const armRows = arms.map((arm) => [
    html`<b>${arm.name}</b>`,
    arm.method,
    arm.costModel ?? setup.settings.costModel,
    describeWeights(arm.weights ?? weights),
    describePins(arm),
    describeFields(arm.job ?? {}) || '–',
    arm.calibrate ? 'yes' : 'no',
  ]);
  return html`<h2>Method</h2>
${table(['Arm', 'Method', 'Cost model', 'Plans for', 'Pins', 'Job', 'Calibrated'], armRows, 7)}
${script(setup)}
${runsParagraph(setup, summary)}
<p><b>Figures.</b> Steps are averaged for each device, and devices then weigh the same. Delay includes a device's lost
time, shared over its completed steps, but not its pauses for evaluations, checkpoints and rounds. Energy is the device's and the server's together. Every arm is scored alike:
cost = ${weights.delay} × delay / ${writeValue(scales.delayS, 's')} + ${weights.energy} × energy /
${writeValue(scales.energyJ, 'J')} + ${weights.stability} × stability / ${writeValue(scales.stability)}.</p>
<p><b>Intervals.</b> The repetition is the unit. Differences are paired within a repetition, over the devices that
trained under both arms, with Student's t interval, and Fieller's for percentages. Each is cut off where its figure
would become impossible, such as below 0 s. They are not adjusted for the number
of comparisons. They cover the variation between runs of this fleet, and say nothing of other fleets.</p>
<details><summary>Order of the runs</summary>${table(['Repetition', 'Arms'], order, 2)}</details>`;
}

export function provenance({ setup, progress, runs }: StoredTrial): Markup {
  const { members, software, model, settings, definition } = setup;
  const workload =
    settings.job?.workload === 'lora' ? 'LoRA training' : 'Synthetic: real bytes are sent, and the computing is paced';
  const toldElsewhere = ['id', 'workload', 'steps'];
  const job = Object.entries({ ...settings.job, ...definition.job }).filter(([key]) => !toldElsewhere.includes(key));
  const fingerprints = new Set([...members, ...runs].flatMap(({ fingerprint }) => fingerprint ?? []));
  const engines = new Set(members.filter(({ engine }) => engine).map(describeEngine));
  const facts = [
    ['Trial', html`<code>${progress.id}</code> on site <code>${setup.site}</code>`],
    ['Workload', `${workload}. ${formatCount(model.layers, 'layer')} of width ${model.hidden}.`],
    ...(settings.job?.workload === 'lora' ? [['Job', describeFields(Object.fromEntries(job))]] : []),
    ...[...fingerprints].map((fingerprint) => ["Model's fingerprint", html`<code>${fingerprint}</code>`]),
    ...[...engines].slice(0, MOST_ROWS).map((engine) => ['Engine', engine]),
    ...Object.entries(software).map(([name, value]) => [name === 'host' ? "Coordinator's host" : name, value]),
    ...definition.inputs.map(({ file, sha256 }) => [file, html`<code>SHA-256 ${sha256}</code>`]),
  ];
  const fleet = members
    .slice(0, MOST_ROWS)
    .map((participant) => [
      participant.id,
      participant.role,
      html`${participant.hardware} ${participant.emulated && html`<span class="tag">emulated</span>`}`,
      describeEngine(participant),
      participant.emulated ? '–' : describeControls(participant),
    ]);
  return html`<h2>Provenance</h2>
${table(['What', 'Used'], facts, 2)}
<details><summary>The fleet: ${formatCount(members.length, 'agent')}</summary>${table(['Agent', 'Role', 'Hardware', 'Engine', 'How settings were applied'], fleet, 5)}</details>
<p class="faint">Long tables stop at ${MOST_ROWS} rows. <code>manifest.json</code>, <code>runs.csv</code> and <code>steps.csv</code> hold everything.
Each plot is also an SVG file with its CSV, and <code>table.tex</code> is the main table.</p>`;
}
