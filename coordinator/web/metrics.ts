// Prometheus metrics. Counters follow the steps as they are stored; everything else is read at the scrape.

import { Counter, exponentialBuckets, Gauge, Histogram, Registry } from 'prom-client';
import { AGENT_STATES, type AgentState } from '../../shared/api/agent-state.js';
import { rowOf, stateOf } from '../../shared/api/feed-rows.js';
import type { AgentView, LivePlan } from '../../shared/api/fleet-view.js';
import { mean } from '../../shared/base/statistics.js';
import { SOURCES, type Source, type StoredStep } from '../../shared/protocol/measurement.js';
import { RawAnswer } from '../site/extension.js';
import type { Site } from '../site/site.js';
import { outlookOf, provenGapOf } from './outlook.js';

/** A larger fleet has no series for each agent, which would swamp Prometheus. */
const MOST_LABELLED = { device: 100, server: 500 };
const PHASES = {
  local: 'localS',
  uplink: 'uplinkS',
  service: 'serviceS',
  wait: 'waitS',
  downlink: 'downlinkS',
} as const;
const PHASE_ENTRIES = Object.entries(PHASES);

type Series = [value: number | null | undefined, labels?: Record<string, string>];
type Family = [name: string, help: string, series: Series[]];
/** Measured, estimated and emulated figures are never added together. */
type BySource = Partial<Record<Source, number>>;

function add(totals: BySource, source: Source, value: number): void {
  totals[source] = (totals[source] ?? 0) + value;
}

function bySource(totals: BySource, labels = {}): Series[] {
  return SOURCES.map((source) => [totals[source], { ...labels, source }]);
}

function planGauges(plan: LivePlan): Family[] {
  const weights = Object.entries(plan.weights).map(([objective, weight]): Series => [weight, { objective }]);
  return [
    ['plan_epoch', 'Epoch of the present plan.', [[plan.epoch]]],
    ['plan_cost', 'Cost of the present plan.', [[plan.cost]]],
    ['plan_gap_ratio', 'The most by which the plan can cost more than the best.', [[provenGapOf(plan)]]],
    ['plan_solve_seconds', 'Time that the latest solve took.', [[plan.solveMs / 1000]]],
    ['plan_unserved_devices', 'Devices that the plan could not place.', [[plan.unserved.length]]],
    ['plan_stability_bound', "The plan's mean stability bound; lower is better.", [[outlookOf(plan).mean?.stability]]],
    ['plan_weight', 'Weights of the present plan.', weights],
  ];
}

function agentGauges(agents: AgentView[]): Family[] {
  const states: Series[] = [];
  const counts: Series[] = [];
  const labelled = (['device', 'server'] as const).flatMap((role) => {
    const group = agents.filter((agent) => agent.role === role);
    const countOf = (wanted: AgentState): number => group.filter((agent) => stateOf(agent) === wanted).length;
    for (const state of AGENT_STATES) states.push([countOf(state), { role, state }]);
    const [working, offline] = [countOf('training'), countOf('offline')];
    for (const [state, count] of Object.entries({ working, waiting: group.length - working - offline, offline }))
      counts.push([count, { role, state }]);
    return group.length <= MOST_LABELLED[role] ? group.filter(({ online }) => online).map(rowOf) : [];
  });
  const servers = labelled.filter((row) => row.role === 'server');
  const devices = labelled.filter((row) => row.role === 'device');
  const measured = (key: 'delayS' | 'energyJ'): Series[] =>
    devices.map((row) => [row[key].measured, { device: row.id, source: row[key].source ?? '' }]);
  const losses = agents.flatMap(({ role, online, loss }) => (role === 'device' && online && loss !== null ? loss : []));
  return [
    ['agents', 'Known agents: working, offline, or waiting in any other state.', counts],
    ['agent_states', 'Known agents, by the state that the dashboard shows.', states],
    ['loss', 'Mean recent training loss of the online devices.', [[losses.length > 0 ? mean(losses) : null]]],
    ['server_load_ratio', 'Planned fraction of time computing.', servers.map((row) => [row.load, { server: row.id }])],
    ['server_devices', 'Devices assigned.', servers.map((row) => [row.devices, { server: row.id }])],
    ['device_cut_layers', 'Layers that the device keeps.', devices.map((row) => [row.layers, { device: row.id }])],
    ['device_delay_seconds', 'Delay of the latest step.', measured('delayS')],
    ['device_energy_joules', 'Energy of the latest step.', measured('energyJ')],
  ];
}

function register(registry: Registry, kind: typeof Gauge | typeof Counter, [name, help, series]: Family): void {
  const known = series.filter(([value]) => Number.isFinite(value));
  // prom-client shows a metric that was never set as 0, and a missing figure is not 0.
  if (known.length === 0) return;
  const labelNames = Object.keys(known[0][1] ?? {});
  const metric: Counter | Gauge = new kind({ name, help, labelNames, registers: [registry] });
  for (const [value, labels = {}] of known) metric.inc(labels, value ?? 0);
}

export class Metrics {
  private site?: Site;
  private plans = 0;
  private readonly steps = { completed: 0, failed: 0 };
  private readonly linkBytes = { uplink: 0, downlink: 0 };
  private readonly phasesS = PHASE_ENTRIES.map((): BySource => ({}));
  private readonly predictedDelayS: BySource = {};
  private readonly energy: Record<'steps' | 'measuredJ' | 'predictedJ', BySource> = {
    steps: {},
    measuredJ: {},
    predictedJ: {},
  };
  private readonly delays = new Histogram({
    name: 'edgesplit_step_delay_seconds',
    help: 'Measured delay of completed steps.',
    labelNames: ['source'],
    buckets: exponentialBuckets(1 / 32, 2, 14),
    registers: [],
  });

  /** Returns the function that ends it. Counters carry on from one term to the next. */
  follow(site: Site): () => void {
    const countSteps = (steps: StoredStep[]): void => {
      for (const step of steps) this.count(step);
    };
    const countPlan = (): void => void this.plans++;
    this.site = site;
    site.emitter.on('steps', countSteps).on('plan', countPlan);
    return () => {
      site.emitter.off('steps', countSteps).off('plan', countPlan);
      this.site = undefined;
    };
  }

  async scrape(): Promise<RawAnswer> {
    const { site } = this;
    const fleet = site?.fleet();
    const byName = (totals: Record<string, number>, label: string): Series[] =>
      Object.entries(totals).map(([name, value]) => [value, { [label]: name }]);
    const phases = PHASE_ENTRIES.flatMap(([phase], index) => bySource(this.phasesS[index], { phase }));
    const counters: Family[] = [
      ['plans_total', 'Plans published.', [[this.plans]]],
      ['steps_total', 'Steps recorded.', byName(this.steps, 'outcome')],
      ['step_predicted_delay_seconds_total', 'Predicted delay of the timed steps.', bySource(this.predictedDelayS)],
      ['step_phase_seconds_total', 'Measured time in each phase.', phases],
      ['metered_steps_total', 'Steps whose energy is known.', bySource(this.energy.steps)],
      ['step_energy_joules_total', 'Energy of the metered steps.', bySource(this.energy.measuredJ)],
      ['step_predicted_energy_joules_total', 'Predicted energy of the same.', bySource(this.energy.predictedJ)],
      ['link_bytes_total', 'Activations and gradients carried.', byName(this.linkBytes, 'direction')],
      ['dropped_messages_total', 'Messages dropped in this term.', byName(fleet?.dropped ?? {}, 'cause')],
    ];
    const gauges: Family[] = [
      ['leader', '1 while this coordinator leads its site.', [[site ? 1 : 0]]],
      ...(site && fleet ? [...planGauges(site.plan()), ...agentGauges(fleet.agents)] : []),
    ];

    const registry = new Registry();
    for (const [name, ...rest] of counters) register(registry, Counter, [`edgesplit_${name}`, ...rest]);
    for (const [name, ...rest] of gauges) register(registry, Gauge, [`edgesplit_${name}`, ...rest]);
    registry.registerMetric(this.delays);
    const { user, system } = process.cpuUsage();
    register(registry, Counter, ['process_cpu_seconds_total', 'User and system CPU time.', [[(user + system) / 1e6]]]);
    register(registry, Gauge, ['process_resident_memory_bytes', 'Resident memory.', [[process.memoryUsage.rss()]]]);
    return new RawAnswer(registry.contentType, await registry.metrics());
  }

  private count({ failure, measured, predicted, uplinkBytes, downlinkBytes }: StoredStep): void {
    this.steps[failure === null ? 'completed' : 'failed']++;
    this.linkBytes.uplink += uplinkBytes;
    this.linkBytes.downlink += downlinkBytes;
    for (const [index, [, key]] of PHASE_ENTRIES.entries()) {
      const figure = measured[key];
      if (figure) add(this.phasesS[index], figure.source, figure.value);
    }
    const { delayS, energyJ } = measured;
    if (delayS) {
      this.delays.observe({ source: delayS.source }, delayS.value);
      add(this.predictedDelayS, delayS.source, Math.max(0, predicted.delayS));
    }
    if (!energyJ) return;
    add(this.energy.steps, energyJ.source, 1);
    add(this.energy.measuredJ, energyJ.source, energyJ.value);
    add(this.energy.predictedJ, energyJ.source, Math.max(0, predicted.energyJ));
  }
}
