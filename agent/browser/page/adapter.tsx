// Trying the model with this device's adapter, and taking the adapter away.
import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { JoinedView } from '../messages.js';
import { Card, type Controls, Problem } from './parts.js';

function TryForm({ update: { attempt, busy }, send }: Controls): JSX.Element {
  const [prompt, setPrompt] = useState('');
  const isRunning = attempt?.isRunning ?? false;
  const submit = (event: Event): void => {
    event.preventDefault();
    send(isRunning ? { kind: 'stop-trying' } : { kind: 'try', prompt });
  };
  return (
    <>
      <form class="with-button" onSubmit={submit}>
        <input
          aria-label="Prompt"
          placeholder="Type a prompt"
          spellcheck={false}
          autocomplete="off"
          value={prompt}
          onInput={({ currentTarget }) => setPrompt(currentTarget.value)}
        />
        <button type="submit" disabled={!isRunning && (busy !== undefined || !prompt.trim())}>
          {isRunning ? 'Stop' : 'Try'}
        </button>
      </form>
      {attempt && (isRunning || !attempt.detail) && (
        <output aria-busy={isRunning}>
          <span class="soft">{attempt.detail || attempt.start}</span>
          <samp>{attempt.text}</samp>
          {!isRunning && !attempt.text.trim() && <p class="hint">It wrote no word. More steps may teach it some.</p>}
        </output>
      )}
    </>
  );
}

export function Adapter({ view, update, send }: Controls & { view: JoinedView }): JSX.Element {
  const { job } = view;
  const { busy } = update;
  let note = 'It runs here, with your latest adapter.';
  if (job?.needsText && !view.keepsText) note += ' The first try downloads the rest of the model.';
  if (job?.fitsWhole === false) note = 'The whole model does not fit here. Download the adapter to use it elsewhere.';
  if (job?.fitsWhole === undefined) note = 'Its model is not loaded now, but you can download the adapter.';
  return (
    <Card title={job?.fitsWhole ? 'Try the model' : 'Your adapter'}>
      {job?.fitsWhole && <TryForm update={update} send={send} />}
      <p class="hint">{note}</p>
      <button type="button" disabled={busy !== undefined} onClick={() => send({ kind: 'download' })}>
        {busy === 'download' ? 'Collecting the adapter…' : 'Download the adapter'}
      </button>
      <Problem update={update} of={['try', 'download']} />
    </Card>
  );
}
