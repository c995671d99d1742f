// One page with no script and nothing from outside, so that it can be mailed, archived and printed.
import type { Summary } from '../../../shared/api/trial-findings.js';
import { describeGoal, figuresOf, hasTarget } from '../../../shared/api/trial-wording.js';
import { formatCount } from '../../../shared/base/units.js';
import type { StoredTrial } from '../records.js';
import { type Plots, plotsOf } from './charts.js';
import { figure, html, Markup, STYLE } from './markup.js';
import { method, provenance } from './method.js';
import {
  armsTables,
  computedTable,
  devicesTable,
  differencesTable,
  findings,
  predictionTable,
  serviceTables,
} from './results.js';

function header({ setup, progress }: StoredTrial, summary: Summary): Markup {
  const { members, definition } = setup;
  const emulated = members.filter((participant) => participant.emulated).length;
  const facts = [
    ...(['device', 'server'] as const).map((role) =>
      formatCount(members.filter((each) => each.role === role).length, role),
    ),
    `${formatCount(definition.arms.length, 'arm')} × ${formatCount(summary.repetitions, 'repetition')} of ${hasTarget(summary) ? 'at most ' : ''}${definition.lengthS} s`,
    `${new Date(progress.startedAtMs).toISOString().slice(0, 16).replace('T', ' ')} UTC`,
  ];
  const notice =
    emulated === members.length
      ? html`<b>Emulated fleet.</b> These figures come from edgesplit's emulator, and were not measured on real hardware.`
      : html`<b>Partly emulated fleet.</b> ${emulated} of ${members.length} agents were emulated, and the means include them.`;
  return html`<header><div class="faint">edgesplit trial report</div><h1>${definition.name}</h1>
${definition.description && html`<p>${definition.description}</p>`}<p class="faint">${facts.join(' · ')}</p></header>
${emulated > 0 && html`<p class="notice">${notice}</p>`}
${summary.goal && html`<p>Every run starts from a fresh adapter. ${describeGoal(summary)}</p>`}
${findings(summary)}
${summary.cautions.length > 0 && html`<div class="notice"><b>Before you quote these figures</b><ul>${summary.cautions.map((caution) => html`<li>${caution}</li>`)}</ul></div>`}`;
}

function apart(summary: Summary): Markup {
  const { apart } = figuresOf(summary);
  return html`<h2>Computed and estimated</h2>
<p>Nothing measured these. Stability is worked out from the cuts, and cost weighs it with delay and energy, so cost can
differ where nothing measured does.${summary.goal && ' Idle energy is what the servers in use would draw between steps, at their stated idle power. It is no part of the energy above.'}</p>
${computedTable(summary)}
${summary.comparisons.length > 0 && html`<details><summary>Their differences between arms</summary>${differencesTable(summary, apart)}</details>`}`;
}

function results(trial: StoredTrial, summary: Summary): Markup {
  const plots = plotsOf(trial, summary);
  const shown = (section: keyof Plots): Markup[] => plots[section].map((plot) => figure(plot.svg()));
  const differences =
    summary.comparisons.length > 0 &&
    html`<h2>Differences between arms</h2>${shown('differences')}${differencesTable(summary, figuresOf(summary).measured)}`;
  return html`<h2>Results</h2>
<p>Means over the repetitions, with 95% intervals beneath. Lower is better. A step's figures are for one device.
${hasTarget(summary) && "Time and energy to the target are the whole fleet's, with all traffic and pauses counted."}</p>
${armsTables(summary)}${shown('results')}${differences}
${apart(summary)}
<h2>Within and between runs</h2>
${shown('withinRun')}
<details><summary>Delay, energy and cut of each device</summary>${devicesTable(trial, summary)}</details>
<h2>Prediction error</h2>
<p>Each step against what its plan predicted. Error is the mean size of the miss, as a share of the figure recorded. Bias
keeps the sign: below zero, the plan promised less than the step took.</p>
${predictionTable(summary)}
<h2>Failed, dropped and unserved</h2>
<p>Totals over all repetitions. A dropped step ran, but its record was lost to a full spool. A device is unserved while
the plan leaves it out.</p>
${serviceTables(trial, summary)}${shown('service')}`;
}

export function renderReport(trial: StoredTrial, summary: Summary): string {
  return html`<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>${trial.setup.definition.name} · edgesplit trial</title><style>${new Markup(STYLE)}</style></head>
<body>${header(trial, summary)}
<main>${trial.runs.length > 0 && results(trial, summary)}${method(trial, summary)}${provenance(trial)}</main></body></html>
`.text;
}
