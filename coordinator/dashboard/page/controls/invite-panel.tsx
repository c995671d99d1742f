import '../styles/invite.css';
import type { JSX } from 'preact';
import { useEffect, useMemo, useState } from 'preact/hooks';
import { encode } from 'uqr';
import type { Invitation, NewInvitation } from '../../../../shared/api/joining.js';
import { isLoopback } from '../../../../shared/api/loopback.js';
import { messageOf } from '../../../../shared/base/errors.js';
import type { LiveSite } from '../live-site.js';
import { Action, Card } from '../parts.js';

const REFRESH_MS = 3000;
const LIFETIMES_S = { '1 hour': 3600, '1 day': 86_400, '1 week': 604_800 };

/** Dark on light in either theme, since some scanners read nothing else. */
function QrCode({ text }: { text: string }): JSX.Element {
  const { size, data } = useMemo(() => encode(text, { border: 4 }), [text]);
  const squares = data.flatMap((row, y) => row.map((isDark, x) => (isDark ? `M${x} ${y}h1v1h-1z` : '')));
  return (
    <svg class="qr-code" viewBox={`0 0 ${size} ${size}`} role="img" aria-label="QR code of the invitation">
      <path d={squares.join('')} />
    </svg>
  );
}

function Link({ invitation: { url, commands } }: { invitation: NewInvitation }): JSX.Element {
  return (
    <div class="stack invitation">
      <QrCode text={url} />
      <input
        aria-label="Invitation link"
        readOnly
        value={url}
        onFocus={({ currentTarget }) => currentTarget.select()}
      />
      {isLoopback(new URL(url).hostname) ? (
        <p class="hint">
          <a href={url} target="_blank" rel="noopener">
            It opens on this machine only.
          </a>{' '}
          For a phone, start the coordinator with <code>--host 0.0.0.0</code>, or the demo with <code>--invite</code>.
        </p>
      ) : (
        <p class="hint">Scan it with a phone. Whoever has the link can use it, and it is shown only now.</p>
      )}
      <details>
        <summary>For a board with Node</summary>
        <pre>{commands.join('\n')}</pre>
      </details>
    </div>
  );
}

function OpenInvitation(props: { site: LiveSite; invitation: Invitation; onWithdrawn(): void }): JSX.Element {
  const { id, uses, joined, expiresAtMs } = props.invitation;
  const until = new Date(expiresAtMs).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' });
  return (
    <li>
      <span class="hint">
        <code>{id}</code> {joined.length} of {uses} used, until {until}
      </span>
      <Action site={props.site} method="DELETE" path={`/invitations/${id}`} onDone={props.onWithdrawn}>
        Withdraw
      </Action>
    </li>
  );
}

/** Undefined until they have loaded, which they never do from a coordinator that takes no invitations. */
function useInvitations(site: LiveSite): [Invitation[] | undefined, () => Promise<void>] {
  const [invitations, setInvitations] = useState<Invitation[] | undefined>(undefined);
  const refresh = (): Promise<void> =>
    site.request<{ invitations: Invitation[] }>('GET', '/invitations').then(
      (answer) => setInvitations(answer.invitations),
      () => undefined,
    );
  const hasOpen = invitations?.some(({ state }) => state === 'open');
  useEffect(() => void (site.canOperate && refresh()), [site.canOperate]);
  useEffect(() => {
    const timer = hasOpen ? setInterval(refresh, REFRESH_MS) : undefined;
    return () => clearInterval(timer);
  }, [hasOpen]);
  return [invitations, refresh];
}

/** For the operator alone. */
export function InvitePanel({ site }: { site: LiveSite }): JSX.Element | null {
  const [invitations, refresh] = useInvitations(site);
  const [made, setMade] = useState<NewInvitation | undefined>(undefined);
  if (!invitations) return null;

  const invite = async (event: Event & { currentTarget: HTMLFormElement }): Promise<void> => {
    event.preventDefault();
    const form = new FormData(event.currentTarget);
    const body = {
      uses: Number(form.get('uses')),
      expiresInS: Number(form.get('lifetime')),
      // The address that this browser reached is likely one that a phone reaches too.
      origin: isLoopback(location.hostname) ? undefined : location.origin,
    };
    try {
      setMade(await site.request<NewInvitation>('POST', '/invitations', body));
      await refresh();
    } catch (error) {
      site.report(messageOf(error));
    }
  };
  const { state, joined = [] } = invitations.find(({ id }) => id === made?.id) ?? { ...made };
  const open = invitations.filter((invitation) => invitation.state === 'open');
  return (
    <Card title="Invite a device">
      <form onSubmit={invite}>
        <fieldset class="invite-form" disabled={!site.canOperate}>
          <label>
            Devices <input name="uses" type="number" min="1" max="1000" required defaultValue="1" />
          </label>
          <select name="lifetime" aria-label="How long it lasts">
            {Object.entries(LIFETIMES_S).map(([label, seconds]) => (
              <option key={label} value={seconds}>
                {label}
              </option>
            ))}
          </select>
          <button type="submit">Invite</button>
        </fieldset>
      </form>
      {made && state === 'open' && <Link invitation={made} />}
      {made && (state !== 'open' || joined.length > 0) && (
        <p class="hint" role="status">
          {joined.length > 0 && `Joined: ${joined.join(', ')}. `}
          {state !== 'open' && `The invitation is ${state}.`}
        </p>
      )}
      {open.length > 0 && (
        <ul class="open-invitations">
          {open.map((invitation) => (
            <OpenInvitation key={invitation.id} site={site} invitation={invitation} onWithdrawn={refresh} />
          ))}
        </ul>
      )}
    </Card>
  );
}
