// What the owner reads and chooses before joining.
import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import { formatSi } from '../../../shared/base/units.js';
import type { InvitedView, OwnerText } from '../messages.js';
import { Card, type Controls, Headline, Problem } from './parts.js';
import { KeepText, TextInput, WhoSees } from './text-choice.js';

function Downloads({ job, keepsText }: { job: InvitedView['job']; keepsText: boolean }): JSX.Element {
  const later = 'If the operator starts another model, that is downloaded too, which can be hundreds of megabytes.';
  if (!job?.needsText)
    return (
      <p>
        <b>Nothing but this page.</b> {job?.model ? 'The demo model is made on this device.' : 'No model is in use.'}{' '}
        {later}
      </p>
    );
  const { bytes } = job;
  let size = keepsText ? 'The whole model.' : 'The layers that this device runs.';
  if (bytes)
    size = `${keepsText ? '' : `${formatSi(bytes.least, 'B')} to `}${formatSi(bytes.whole, 'B')} of the model.`;
  return (
    <p>
      <b>{size}</b> {!bytes && 'Its size is not known yet, and may be hundreds of megabytes. '}
      It comes from {location.host}, once, and stays in this browser until you leave.{' '}
      {!keepsText && 'Every step also sends and receives data, so use Wi-Fi. '}
      {later}
    </p>
  );
}

export function Invited({ view: { job, servers }, update, send }: Controls & { view: InvitedView }): JSX.Element {
  const [text, setText] = useState<OwnerText>();
  const [keepsText, setKeepsText] = useState(false);
  const isBusy = update.busy !== undefined;
  const lacksText = Boolean(job?.needsText) && !text;
  return (
    <>
      <Headline title="Train a model on this device">
        {job?.model ? (
          <>
            You are invited to fine-tune the model <b>{job.model}</b>.
          </>
        ) : (
          'You are invited to lend it to a fleet. No model is being trained yet.'
        )}
      </Headline>
      <Card title="Your text">
        {!job?.needsText && (
          <p class="hint">Optional{job?.model ? ': the demo has a text of its own.' : ' for now.'}</p>
        )}
        <TextInput onChange={setText} />
      </Card>
      <Card title="Who will see it">
        <WhoSees keepsText={keepsText} servers={servers} />
        <KeepText job={job} keepsText={keepsText} isBusy={isBusy} onChange={setKeepsText} />
      </Card>
      <Card title="What will be downloaded">
        <Downloads job={job} keepsText={keepsText} />
      </Card>
      <Problem update={update} of={['join']} />
      <button
        type="button"
        class="primary"
        disabled={isBusy || lacksText}
        onClick={() => send({ kind: 'join', text, keepsText })}
      >
        {isBusy ? 'Joining…' : 'Join'}
      </button>
      <p class="hint centred">
        {lacksText ? 'Paste a text or pick a file first.' : 'You can pause or leave at any time.'}
      </p>
    </>
  );
}
