import type { JSX } from 'preact';
import type { View } from '../messages.js';
import { Invited } from './invited.js';
import { Joined } from './joined.js';
import { type Controls, Headline, Problem } from './parts.js';

function Screen({ update, send }: Controls): JSX.Element {
  const { view, busy } = update;
  const action = (label: string, act: () => void): JSX.Element => (
    <button type="button" class="primary" disabled={busy !== undefined} onClick={act}>
      {label}
    </button>
  );
  switch (view.phase) {
    case 'invited':
      return <Invited view={view} update={update} send={send} />;
    case 'joined':
      return <Joined view={view} update={update} send={send} />;
    case 'opening':
      return <Headline title="Opening…" />;
    case 'no-invitation':
      return (
        <Headline title="You need an invitation">
          Scan the code that the operator shows you. They make one with <code>edgesplit invite</code>.
        </Headline>
      );
    case 'refused':
      return (
        <>
          <Headline title="This invitation does not work">{view.reason}</Headline>
          {action('Try again', () => location.reload())}
        </>
      );
    case 'other-tab':
      return (
        <>
          <Headline title="Already open in another tab">
            One tab trains at a time. This one takes over when the other is closed.
          </Headline>
          {action('Use this tab', () => send({ kind: 'take-over' }))}
        </>
      );
    case 'removed':
      return (
        <>
          <Headline title="This device was removed">
            {view.reason} Your text and the model are still in this browser. Delete them, and a new invitation will
            work.
          </Headline>
          {action('Delete them', () => send({ kind: 'leave' }))}
          <Problem update={update} of={['leave']} />
        </>
      );
    case 'left':
      return (
        <Headline title="You have left">
          Your text and the model are deleted from this browser. The coordinator keeps the adapter that was trained,
          until its operator deletes it.
        </Headline>
      );
    case 'broken':
      return (
        <>
          <Headline title="This page cannot train">{view.reason}</Headline>
          {action('Reload', () => location.reload())}
        </>
      );
  }
}

function TopBar({ view }: { view: View }): JSX.Element {
  return (
    <header>
      <span class="logo" />
      <b>edgesplit</b>
      {'site' in view && <span class="site soft">site {view.site}</span>}
      {view.phase === 'joined' && (
        <span class={view.isOnline ? 'link good' : 'link warn'}>{view.isOnline ? 'Connected' : 'Offline'}</span>
      )}
    </header>
  );
}

export function App({ update, send }: Controls): JSX.Element {
  const { view } = update;
  return (
    <>
      <TopBar view={view} />
      <main key={view.phase} class={'site' in view ? undefined : 'notice'}>
        <Screen update={update} send={send} />
      </main>
    </>
  );
}
