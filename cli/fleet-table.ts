import type { AgentRow, Compared, DeviceRow, ServerRow } from '../shared/api/feed.js';
import { compareIds, reasonOf, rowOf, stateOf } from '../shared/api/feed-rows.js';
import type { FleetView } from '../shared/api/fleet-view.js';
import { formatCount, formatPercent, formatSi } from '../shared/base/units.js';
import { describeGain } from '../shared/planning/gain-over-unmanaged.js';
import { describeStabilityTerm } from '../shared/planning/stability.js';
import { type Column, formatTable, printable } from './table.js';

type Heading = Omit<FleetView, 'agents'>;

const MARKS = { sensor: ' ', estimated: '~', emulated: '*' };
const MEANINGS = { estimated: '~ estimated from a model', emulated: '* emulated, not real hardware' };

const formatMeasured = ({ measured, source }: Compared, unit: string): string =>
  formatSi(measured, unit) + MARKS[source ?? 'sensor'];

function describeState(row: AgentRow): string {
  const held = row.role === 'server' ? row.drained && 'drained' : row.pin && 'pinned';
  return [stateOf(row), held, row.isOlder && 'older release'].filter(Boolean).join(', ');
}

const SERVER_COLUMNS: Column<ServerRow>[] = [
  { title: 'server', align: 'left', cell: ({ id }) => id },
  { title: 'state', align: 'left', cell: describeState },
  { title: 'devices', cell: ({ devices }) => String(devices) },
  { title: 'clock', cell: ({ clockHz }) => formatSi(clockHz, 'Hz') },
  { title: 'load', cell: ({ load }) => formatPercent(load) },
  { title: 'steps', cell: ({ steps }) => String(steps) },
];

const DEVICE_COLUMNS: Column<DeviceRow>[] = [
  { title: 'device', align: 'left', cell: ({ id }) => id },
  { title: 'state', align: 'left', cell: describeState },
  {
    title: 'server',
    align: 'left',
    cell: ({ server, placement }) => server ?? (placement === 'local' ? '(local)' : '–'),
  },
  { title: 'cut', cell: ({ layers, placement }) => (placement === 'local' ? 'all' : String(layers ?? '–')) },
  { title: 'predicted delay', cell: ({ delayS }) => formatSi(delayS.predicted, 's') },
  { title: 'measured ', cell: ({ delayS }) => formatMeasured(delayS, 's') },
  { title: 'predicted energy', cell: ({ energyJ }) => formatSi(energyJ.predicted, 'J') },
  { title: 'measured ', cell: ({ energyJ }) => formatMeasured(energyJ, 'J') },
  { title: 'loss', cell: ({ loss }) => loss?.toFixed(3) ?? '–' },
  { title: 'steps', cell: ({ steps }) => String(steps) },
];

/** One line for each reason, however many agents share it. */
function describeReasons(rows: AgentRow[], fleetReason: string | null): string[] {
  const idsByReason = new Map<string, string[]>();
  for (const row of rows) {
    const reason = reasonOf(row) ?? (row.role === 'device' ? row.unmetLimit : undefined);
    if (!row.online || reason === undefined || reason === fleetReason) continue;
    if (!idsByReason.get(reason)?.push(row.id)) idsByReason.set(reason, [row.id]);
  }
  return Array.from(idsByReason, ([reason, ids]) => {
    const others = ids.length > 3 ? ` and ${ids.length - 3} more` : '';
    return printable(`${ids.slice(0, 3).join(', ')}${others}: ${reason}`);
  });
}

export function formatRows(heading: Heading, unsorted: Iterable<AgentRow>): string {
  const { site, epoch, waitingFor, dropped, gain, storage, stabilityTerm, methodFailure } = heading;
  const rows = [...unsorted].sort((a, b) => compareIds(a.id, b.id));
  const servers = rows.filter((row) => row.role === 'server');
  const devices = rows.filter((row) => row.role === 'device');
  const countOnline = (group: AgentRow[], noun: string): string =>
    `${group.filter(({ online }) => online).length} of ${formatCount(group.length, noun)}`;
  const sources = new Set(devices.flatMap(({ delayS, energyJ }) => [delayS.source, energyJ.source]));
  const legend = (['estimated', 'emulated'] as const).filter((each) => sources.has(each)).map((each) => MEANINGS[each]);
  const { malformed, overLimit, refused } = dropped;

  const blocks = [
    [
      `Site ${site}, epoch ${epoch}: ${countOnline(devices, 'device')} and ${countOnline(servers, 'server')} online`,
      waitingFor && printable(`Nothing is training. ${waitingFor}`),
      !waitingFor && gain && `${describeGain(gain)}${gain.emulated ? ' The hardware is emulated.' : ''}`,
      !waitingFor && stabilityTerm && stabilityTerm !== 'bound' && describeStabilityTerm(stabilityTerm),
      methodFailure?.split('\n').map(printable).join('\n'),
      storage?.failure && printable(storage.failure),
      ...(storage?.damage ?? []).map((sentence) => printable(sentence)),
    ],
    [servers.length > 0 && formatTable(SERVER_COLUMNS, servers)],
    [devices.length > 0 && formatTable(DEVICE_COLUMNS, devices), legend.join('   ')],
    [
      ...describeReasons(rows, waitingFor),
      malformed + overLimit + refused > 0 &&
        `Messages dropped: ${malformed} malformed, ${overLimit} over a limit, ${refused} refused`,
    ],
  ];
  return blocks
    .map((lines) => lines.filter(Boolean).join('\n'))
    .filter(Boolean)
    .join('\n\n');
}

/** Each device's latest step beside its prediction, and whatever is being waited for. No line break at the end. */
export function formatFleet(fleet: FleetView): string {
  return formatRows(fleet, fleet.agents.map(rowOf));
}
