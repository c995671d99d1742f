// The screen of a device that has joined.
import type { JSX } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import { formatSi } from '../../../shared/base/units.js';
import { type JoinedView, MIN_BATTERY_PERCENT, type OwnerText, PASTED_TEXT_NAME } from '../messages.js';
import { Adapter } from './adapter.js';
import { Card, type Controls, Headline, Problem } from './parts.js';
import { Progress } from './progress.js';
import { LEAVING, situationOf } from './situation.js';
import { canReadBattery, isHandheld, useWakeLock } from './surroundings.js';
import { KeepText, TextInput, WhoSees } from './text-choice.js';

type Props = Controls & { view: JoinedView };

function ConfirmLeaving({ update, send, stay }: Controls & { stay(): void }): JSX.Element {
  const safeChoice = useRef<HTMLButtonElement>(null);
  useEffect(() => safeChoice.current?.focus(), []);
  const isLeaving = update.busy === 'leave';
  return (
    <Card title="Leave this site?">
      <p>This deletes your text and the model from this browser. Download your adapter first, if you want it.</p>
      <div class="row">
        <button type="button" ref={safeChoice} disabled={isLeaving} onClick={stay}>
          Stay
        </button>
        <button type="button" class="danger" disabled={isLeaving} onClick={() => send({ kind: 'leave' })}>
          {isLeaving ? 'Leaving…' : 'Leave and delete'}
        </button>
      </div>
    </Card>
  );
}

function PauseAndLeave({ view, update, send }: Props): JSX.Element {
  const [isAsking, setAsking] = useState(false);
  const isPaused = view.rest?.cause === 'paused';
  if (isAsking) return <ConfirmLeaving update={update} send={send} stay={() => setAsking(false)} />;
  return (
    <div class="row">
      {view.job?.state !== 'finished' && (
        <button type="button" class="primary" onClick={() => send({ kind: 'pause', isPaused: !isPaused })}>
          {isPaused ? 'Resume' : 'Pause'}
        </button>
      )}
      <button type="button" onClick={() => setAsking(true)}>
        Leave
      </button>
    </div>
  );
}

function YourText({ view: { job, text, keepsText }, update, send }: Props): JSX.Element {
  const [isChanging, setChanging] = useState(false);
  const [next, setNext] = useState<OwnerText>();
  const isBusy = update.busy !== undefined;
  const use = (): void => {
    if (next) send({ kind: 'set-text', text: next });
    setChanging(false);
  };
  const none = job?.model ? "The demo's own" : 'None yet';
  return (
    <Card title="Your text">
      {isChanging || (job?.needsText && !text) ? (
        <>
          <TextInput onChange={setNext} />
          <button type="button" class="primary" disabled={isBusy || !(next || isChanging)} onClick={use}>
            {next || !isChanging ? 'Use this text' : 'Cancel'}
          </button>
        </>
      ) : (
        <div class="with-button">
          <span>
            <b>{text?.name === PASTED_TEXT_NAME ? 'Pasted text' : (text?.name ?? none)}</b>{' '}
            {text && <span class="soft">{formatSi(text.bytes, 'B')}</span>}
          </span>
          <button
            type="button"
            disabled={isBusy}
            onClick={() => {
              setNext(undefined);
              setChanging(true);
            }}
          >
            Change
          </button>
        </div>
      )}
      <Problem update={update} of={['set-text', 'keep-text']} />
      <WhoSees keepsText={keepsText} />
      <KeepText
        job={job}
        keepsText={keepsText}
        isBusy={isBusy}
        onChange={(keeps) => send({ kind: 'keep-text', keepsText: keeps })}
      />
    </Card>
  );
}

function About({ view, isScreenKeptOn }: { view: JoinedView; isScreenKeptOn: boolean }): JSX.Element {
  const rows = {
    Name: view.id,
    Engine: view.engine ?? 'Not started',
    Connection: view.via ?? 'None',
    Storage: view.isStorageLasting ? 'Kept across reloads' : 'In memory, so a reload downloads the model again',
    Screen: isScreenKeptOn ? 'Kept on' : 'May turn off',
    Battery: canReadBattery ? `Rests below ${MIN_BATTERY_PERCENT}%` : 'This browser hides it, so pause when it is low',
  };
  return (
    <Card title="This device">
      <dl class="facts">
        {Object.entries(rows).map(([name, value]) => (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ))}
      </dl>
      {isHandheld && <p class="hint">Training rests while this page is out of sight.</p>}
    </Card>
  );
}

export function Joined(props: Props): JSX.Element {
  const { view, update } = props;
  const { title, detail, isWorking = false } = update.busy === 'leave' ? LEAVING : situationOf(view);
  const isScreenKeptOn = useWakeLock(isWorking || update.busy !== undefined);
  return (
    <>
      <Headline title={title}>{detail}</Headline>
      <Progress view={view} />
      <PauseAndLeave {...props} />
      <Problem update={update} of={['pause', 'leave']} />
      {view.hasAdapter && <Adapter {...props} />}
      <YourText {...props} />
      <About view={view} isScreenKeptOn={isScreenKeptOn} />
    </>
  );
}
