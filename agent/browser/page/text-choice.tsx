// The owner's text, and who gets to see it.
import type { JSX } from 'preact';
import { useId, useState } from 'preact/hooks';
import { formatSi } from '../../../shared/base/units.js';
import { type JobView, type OwnerText, PASTED_TEXT_NAME } from '../messages.js';

export function TextInput({ onChange }: { onChange(text: OwnerText | undefined): void }): JSX.Element {
  const [pasted, setPasted] = useState('');
  const [file, setFile] = useState<File>();
  const choose = (nextPasted: string, nextFile: File | undefined): void => {
    setPasted(nextPasted);
    setFile(nextFile);
    if (nextFile) onChange({ name: nextFile.name, contents: nextFile });
    else onChange(nextPasted.trim() ? { name: PASTED_TEXT_NAME, contents: new Blob([nextPasted]) } : undefined);
  };
  if (file)
    return (
      <div class="with-button">
        <span>
          <b>{file.name}</b> <span class="soft">{formatSi(file.size, 'B')}</span>
        </span>
        <button type="button" onClick={() => choose(pasted, undefined)}>
          Remove
        </button>
      </div>
    );
  // A spelling checker may send what it reads to its maker.
  return (
    <>
      <textarea
        aria-label="Text to train on"
        placeholder="Paste text here"
        rows={3}
        spellcheck={false}
        value={pasted}
        onInput={({ currentTarget }) => choose(currentTarget.value, undefined)}
      />
      <label class="button">
        Or pick a file
        <input class="unseen" type="file" onChange={({ currentTarget }) => choose(pasted, currentTarget.files?.[0])} />
      </label>
    </>
  );
}

export function KeepText(props: {
  job: JobView | null;
  keepsText: boolean;
  isBusy: boolean;
  onChange(keepsText: boolean): void;
}): JSX.Element {
  const { job, keepsText, isBusy, onChange } = props;
  const id = useId();
  const isTooLarge = job?.fitsWhole === false;
  return (
    <div class="choice">
      <label>
        <input
          type="checkbox"
          aria-describedby={id}
          checked={keepsText}
          disabled={isBusy || (isTooLarge && !keepsText)}
          onChange={({ currentTarget }) => onChange(currentTarget.checked)}
        />
        Keep my text on this device
      </label>
      <p id={id} class="hint">
        {isTooLarge
          ? 'The whole model does not fit in the memory that this browser allows.'
          : 'This device then runs the whole model, which is slower and takes more battery.'}
      </p>
    </div>
  );
}

const SERVERS_NAMED = 3;

export function WhoSees({ keepsText, servers = [] }: { keepsText: boolean; servers?: string[] }): JSX.Element {
  const named = new Intl.ListFormat('en-GB', { type: 'disjunction' }).format(servers.slice(0, SERVERS_NAMED));
  return (
    <p>
      {keepsText ? (
        <>
          <b class="good">Your text stays on this device.</b> From now on, no server is sent any of it.
        </>
      ) : (
        <>
          <b class="warn">This site's operator and its servers can read your text.</b> It goes through the coordinator
          to whichever server trains with you{named && `, such as ${named}`}.
        </>
      )}{' '}
      The operator {keepsText ? 'still' : 'also'} gets the adapter that you train, which may memorise parts of the text,
      and may share it with other devices.
    </p>
  );
}
