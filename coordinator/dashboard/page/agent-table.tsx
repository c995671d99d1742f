import type { ComponentChildren, JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { AgentRow, DeviceRow } from '../../../shared/api/feed.js';
import { compareIds } from '../../../shared/api/feed-rows.js';
import { formatCount, formatSi } from '../../../shared/base/units.js';
import { AgentName, Card, MarkLegend, Measured, State } from './parts.js';
import { formatGain, formatGap, GAP_MEANING, stateOf } from './wording.js';

const PAGE_ROWS = 20;

type Value = string | number | null;
interface Column {
  title: string;
  isText?: boolean;
  value(row: AgentRow): Value;
  cell?(row: AgentRow): ComponentChildren;
}

function deviceColumn(
  title: string,
  value: (row: DeviceRow) => Value,
  cell: (row: DeviceRow) => ComponentChildren,
): Column {
  return {
    title,
    value: (row) => (row.role === 'device' ? value(row) : null),
    cell: (row) => row.role === 'device' && cell(row),
  };
}

function comparedColumns(title: string, key: 'delayS' | 'energyJ', unit: string): Column[] {
  return [
    deviceColumn(
      title,
      (row) => row[key].measured,
      (row) => <Measured figure={row[key]} unit={unit} />,
    ),
    deviceColumn(
      'Predicted',
      (row) => row[key].predicted,
      (row) => <span class="soft">{formatSi(row[key].predicted, unit)}</span>,
    ),
  ];
}

const COLUMNS: Column[] = [
  { title: 'Agent', isText: true, value: ({ id }) => id, cell: ({ id }) => <AgentName id={id} /> },
  { title: 'State', isText: true, value: (row) => stateOf(row).label, cell: (row) => <State row={row} /> },
  {
    title: 'Server',
    isText: true,
    value: (row) => (row.role === 'device' ? row.server : null),
    cell: (row) =>
      row.role === 'server' ? (
        <span class="soft">serves {row.devices}</span>
      ) : row.placement === 'local' ? (
        <span class="soft">local</span>
      ) : (
        row.server !== null && <AgentName id={row.server} />
      ),
  },
  deviceColumn(
    'Cut',
    ({ layers }) => layers,
    ({ layers }) => layers ?? '–',
  ),
  deviceColumn(
    'Link',
    ({ gainDb }) => gainDb,
    ({ gainDb }) => formatGain(gainDb),
  ),
  { title: 'Clock', value: ({ clockHz }) => clockHz, cell: ({ clockHz }) => formatSi(clockHz, 'Hz') },
  ...comparedColumns('Delay', 'delayS', 's'),
  ...comparedColumns('Energy', 'energyJ', 'J'),
  deviceColumn(
    'Loss',
    ({ loss }) => loss,
    ({ loss }) => loss?.toFixed(3) ?? '–',
  ),
  deviceColumn(
    'Gap',
    ({ lossGap }) => lossGap ?? null,
    ({ lossGap }) => <span title={GAP_MEANING}>{formatGap(lossGap)}</span>,
  ),
  { title: 'Steps', value: ({ steps }) => steps },
];

function wordsOf(row: AgentRow): string {
  const own = row.role === 'device' ? `${row.server ?? ''} ${row.placement ?? ''} ${row.pin ? 'pinned' : ''}` : '';
  return `${row.id} ${row.role} ${stateOf(row).label} ${own}`.toLowerCase();
}

/** Missing values go last in either direction. */
function sortRows(rows: AgentRow[], { value }: Column, direction: number): AgentRow[] {
  return rows
    .map((row) => ({ row, key: value(row) }))
    .sort(({ key: a }, { key: b }) => {
      if (a === null || b === null) return Number(a === null) - Number(b === null);
      return direction * (typeof a === 'number' && typeof b === 'number' ? a - b : compareIds(`${a}`, `${b}`));
    })
    .map(({ row }) => row);
}

export function AgentTable({ title, rows }: { title: string; rows: AgentRow[] }): JSX.Element {
  const [search, setSearch] = useState('');
  const [order, setOrder] = useState({ column: COLUMNS[0], direction: 1 });
  const [wantedPage, setPage] = useState(0);
  const words = search.toLowerCase().split(/\s+/).filter(Boolean);
  const found = rows.filter((row) => words.every((word) => wordsOf(row).includes(word)));
  const pages = Math.max(1, Math.ceil(found.length / PAGE_ROWS));
  const page = Math.min(wantedPage, pages - 1);
  const shown = sortRows(found, order.column, order.direction).slice(page * PAGE_ROWS, (page + 1) * PAGE_ROWS);

  const sortBy = (column: Column): void => {
    setOrder({ column, direction: column === order.column ? -order.direction : 1 });
    setPage(0);
  };
  const searchBox = (
    <input
      type="search"
      aria-label="Search agents"
      placeholder="Search by id, server or state"
      value={search}
      onInput={({ currentTarget }) => {
        setSearch(currentTarget.value);
        setPage(0);
      }}
    />
  );
  return (
    <Card title={title} aside={searchBox}>
      <div class="scroller">
        <table class="agents">
          <thead>
            <tr>
              {COLUMNS.map((column, index) => (
                <th
                  key={index}
                  class={column.isText ? '' : 'number'}
                  aria-sort={column === order.column ? (order.direction > 0 ? 'ascending' : 'descending') : undefined}
                >
                  <button type="button" onClick={() => sortBy(column)}>
                    {column.title}
                  </button>
                </th>
              ))}
            </tr>
          </thead>
          <tbody>
            {shown.map((row) => (
              <tr key={row.id}>
                {COLUMNS.map(({ isText, value, cell = value }, index) => (
                  <td key={index} class={isText ? '' : 'number'}>
                    {cell(row)}
                  </td>
                ))}
              </tr>
            ))}
          </tbody>
        </table>
      </div>
      <footer class="card-foot">
        <span>{found.length > 0 || rows.length === 0 ? formatCount(found.length, 'agent') : 'No agent matches.'}</span>
        <MarkLegend rows={shown} />
        {pages > 1 && (
          <nav class="pages" aria-label="Pages">
            <button type="button" disabled={page === 0} onClick={() => setPage(page - 1)}>
              Previous
            </button>
            {page + 1} of {pages}
            <button type="button" disabled={page === pages - 1} onClick={() => setPage(page + 1)}>
              Next
            </button>
          </nav>
        )}
      </footer>
    </Card>
  );
}
