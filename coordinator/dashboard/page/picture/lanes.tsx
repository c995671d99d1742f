// A small fleet: one lane for each device, running into its server.
import type { JSX } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import type { Compared, DeviceRow } from '../../../../shared/api/feed.js';
import { AgentName, Deviation, Measured, Sentence, State } from '../parts.js';
import type { Group, PictureProps } from './groups.js';
import { ServerBadge } from './server-badge.js';
import { SplitModel } from './split-model.js';

const GLIDE = { duration: 700, easing: 'ease-in-out' };

/** Lets a lane glide from its old place, so that the eye can follow a move. */
function useGliding(): { current: HTMLDivElement | null } {
  const container = useRef<HTMLDivElement>(null);
  const tops = useRef(new Map<string | undefined, number>());
  useLayoutEffect(() => {
    const lanes = [...(container.current?.querySelectorAll<HTMLElement>('[data-device]') ?? [])];
    const before = tops.current;
    tops.current = new Map(lanes.map((lane) => [lane.dataset.device, lane.offsetTop]));
    if (matchMedia('(prefers-reduced-motion: reduce)').matches) return;
    for (const lane of lanes) {
      const shift = (before.get(lane.dataset.device) ?? lane.offsetTop) - lane.offsetTop;
      if (shift !== 0) lane.animate({ transform: [`translateY(${shift}px)`, 'none'] }, GLIDE);
    }
  });
  return container;
}

function Outcome({ label, figure, unit }: { label: string; figure: Compared; unit: string }): JSX.Element {
  return (
    <span class="outcome" data-label={label}>
      <Measured figure={figure} unit={unit} />
      <Deviation figure={figure} />
    </span>
  );
}

function Lane({ device, totalLayers, moves }: { device: DeviceRow } & Omit<PictureProps, 'groups'>): JSX.Element {
  const move = moves.get(device.id);
  return (
    <li class={move ? 'lane moved' : 'lane'} data-device={device.id}>
      <span class="who">
        <AgentName id={device.id} />
        {move ? <span class="tag move">{move.text}</span> : device.pin && <span class="tag">pinned</span>}
        {device.unmetLimit && (
          <span class="tag unmet" title={device.unmetLimit}>
            too slow
          </span>
        )}
      </span>
      {device.layers === null ? (
        <span class="idle">
          <State row={device} />{' '}
          {device.online && <Sentence text={device.waitingFor?.replace(/^It is resting: /, 'because ') ?? ''} />}
        </span>
      ) : (
        <>
          <Outcome label="delay" figure={device.delayS} unit="s" />
          <Outcome label="energy" figure={device.energyJ} unit="J" />
          <SplitModel layers={device.layers} total={totalLayers} gainDb={device.gainDb} />
        </>
      )}
    </li>
  );
}

function emptyText({ server }: Group): string {
  if (!server?.online) return 'Offline, so it has no devices.';
  if (server.state === 'resting') return server.waitingFor ?? '';
  return server.drained ? 'Drained, so it is given no devices.' : 'No devices at present.';
}

export function Lanes({ groups, ...rest }: PictureProps): JSX.Element {
  const container = useGliding();
  return (
    <div class="lanes" ref={container}>
      {groups.some(({ server, isLocal, devices }) => (server || isLocal) && devices.length > 0) && (
        <div class="group lane-titles" aria-hidden="true">
          <div class="lane">
            <span>Device</span>
            <span class="outcome">Delay vs plan</span>
            <span class="outcome">Energy vs plan</span>
            <span class="indented">Cut and link</span>
          </div>
          <span class="indented">Server</span>
        </div>
      )}
      {groups.map((group) => (
        <div class="group" key={group.key} data-server={group.server?.id}>
          <ul>
            {group.devices.map((device) => (
              <Lane key={device.id} device={device} {...rest} />
            ))}
            {group.devices.length === 0 && <li class="lane vacant">{emptyText(group)}</li>}
          </ul>
          <ServerBadge group={group} />
        </div>
      ))}
    </div>
  );
}
