import { formatCount, formatPercent, formatSi } from '../shared/base/units.js';
import { describeGain, gainOverUnmanaged } from '../shared/planning/gain-over-unmanaged.js';
import type { Explanation, Plan, PlannedDevice } from '../shared/planning/plan.js';
import { describeStabilityTerm } from '../shared/planning/stability.js';
import { type Column, formatTable, printable } from './table.js';

/** A `local` device has no server, link or share. */
const ifServed =
  (cell: (device: PlannedDevice) => string) =>
  (device: PlannedDevice): string =>
    device.placement === 'local' ? '–' : cell(device);

const DEVICE_COLUMNS: Column<PlannedDevice>[] = [
  { title: 'Device', align: 'left', cell: ({ id }) => id },
  { title: 'Server', align: 'left', cell: ifServed(({ server }) => server) },
  { title: 'Cut', cell: ({ placement = 'split', layers }) => (placement === 'split' ? String(layers) : placement) },
  { title: 'Clock', cell: ({ clockHz }) => formatSi(clockHz, 'Hz') },
  { title: 'Tx power', cell: ifServed(({ txPowerW }) => formatSi(txPowerW, 'W')) },
  { title: 'Band', cell: ifServed(({ bandwidthHz }) => formatSi(bandwidthHz, 'Hz')) },
  { title: 'Share', cell: ifServed(({ serverShare }) => formatPercent(serverShare, serverShare < 0.001 ? 4 : 1)) },
  { title: 'Delay', cell: ({ predicted }) => formatSi(predicted.delayS, 's') },
  { title: 'Energy', cell: ({ predicted }) => formatSi(predicted.energyJ, 'J') },
];

function formatServers({ servers, devices, unmanaged }: Plan): string {
  // Only a plan under `queued` has the comparison, and its bands and shares are not held.
  const used = unmanaged ? 'claimed' : 'used';
  const rows = new Map(servers.map(({ id, clockHz }) => [id, { id, clockHz, devices: 0, bandwidthHz: 0, share: 0 }]));
  for (const { server, bandwidthHz, serverShare } of devices) {
    const row = rows.get(server);
    if (!row) continue;
    row.devices++;
    row.bandwidthHz += bandwidthHz;
    row.share += serverShare;
  }
  return formatTable(
    [
      { title: 'Server', align: 'left', cell: ({ id }) => id },
      { title: 'Devices', cell: (row) => String(row.devices) },
      { title: 'Clock', cell: (row) => (row.devices > 0 ? formatSi(row.clockHz, 'Hz') : 'idle') },
      { title: `Band ${used}`, cell: (row) => formatSi(row.bandwidthHz, 'Hz') },
      { title: `Time ${used}`, cell: (row) => formatPercent(row.share) },
    ],
    [...rows.values()],
  );
}

const formatCost = (cost: number): string => String(Number(cost.toPrecision(6)));

function formatSummary({ method, cost, lowerBound, solveMs, totals, devices, stabilityTerm }: Plan): string {
  if (devices.length === 0) return 'No device can be served.';
  // Rounded up, since the line is a promise.
  const gap = Math.ceil((cost / lowerBound - 1) * 1e4) / 1e4;
  const proof = lowerBound > 0 && gap >= 0 ? `, at most ${formatPercent(gap, 2)} above the best possible` : '';
  const { length } = devices;
  const stability = `${stabilityTerm === 'measured' ? 'instability' : 'stability bound'} ${(totals.stability / length).toPrecision(3)}`;
  return [
    `Cost ${formatCost(cost)}${proof} (lower bound ${formatCost(lowerBound)}).`,
    `Predicted mean step: ${formatSi(totals.delayS / length, 's')}, ${formatSi(totals.energyJ / length, 'J')}${stabilityTerm === 'none' ? '' : `, ${stability}`}.`,
    ...(stabilityTerm && stabilityTerm !== 'bound' ? [describeStabilityTerm(stabilityTerm)] : []),
    `Method ${method} planned ${formatCount(length, 'device')} in ${formatSi(solveMs / 1000, 's')}.`,
  ].join('\n');
}

/** The gain leads. The summary comes last, where it stays in view after a long table. */
export function formatPlan(plan: Plan): string {
  const gain = gainOverUnmanaged(plan);
  return [
    gain && describeGain(gain),
    plan.devices.length > 0 && formatTable(DEVICE_COLUMNS, plan.devices),
    plan.servers.length > 0 && formatServers(plan),
    plan.unserved.map(({ id, reason }) => printable(`${id} is unserved: ${reason}.`)).join('\n'),
    plan.overMaxDelay?.map(({ id, reason }) => printable(`${id} misses its limit: ${reason}.`)).join('\n'),
    formatSummary(plan),
  ]
    .filter(Boolean)
    .join('\n\n');
}

export function formatExplanation({ id, reasons }: Explanation): string {
  return [`${id}:`, ...reasons.map((reason) => `  - ${reason}`)].map(printable).join('\n');
}
