// The page's end of the worker that runs the agent.

import type { WorkerPort } from '../../../shared/async/worker-client.js';
import type { Command, Notice, Update, View } from '../messages.js';
import { startOnPage } from '../thread.js';
import { watchSurroundings } from './surroundings.js';

/** Safari reads a download some time after the click. */
const DOWNLOAD_KEPT_MS = 60_000;

function obstacle(): string | undefined {
  if (!isSecureContext)
    return 'A browser can train only on a secure page. Ask the operator for a link that starts with https.';
  if (typeof WebAssembly === 'undefined' || !navigator.locks)
    return 'This browser lacks what training needs. Use Safari 16.4, Chrome 111 or later, without Lockdown Mode.';
}

function offerDownload(name: string, contents: Blob): void {
  const link = Object.assign(document.createElement('a'), { href: URL.createObjectURL(contents), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), DOWNLOAD_KEPT_MS);
}

export class WorkerLink {
  private readonly worker: WorkerPort<Command> | undefined;

  constructor(private readonly show: (update: Update) => void) {
    const reason = obstacle();
    this.showOnly(reason ? { phase: 'broken', reason } : { phase: 'opening' });
    if (reason) return;
    this.worker = startOnPage<Command, Notice>('agent', 'agent', {
      replied: (notice) => this.take(notice),
      died: ({ message }) => {
        void this.worker?.terminate();
        this.showOnly({ phase: 'broken', reason: message });
      },
    });
    void this.open();
  }

  send(command: Command): void {
    this.worker?.post(command);
  }

  private async open(): Promise<void> {
    const { processor, threads } = Object.fromEntries(new URLSearchParams(location.search));
    this.send({
      kind: 'open',
      link: location.hash ? location.href : undefined,
      engine: { processor, threads: threads === undefined ? undefined : Number(threads) },
      surroundings: await watchSurroundings((surroundings) => this.send({ kind: 'surroundings', surroundings })),
    });
  }

  private take(notice: Notice): void {
    if (notice.kind === 'file') offerDownload(notice.name, notice.contents);
    else {
      const { view } = notice;
      // An invitation may have uses left, so it does not stay in the address bar.
      if (view.phase === 'joined' && view.isOnline && location.hash)
        history.replaceState(null, '', location.pathname + location.search);
      this.show(notice);
    }
  }

  private showOnly(view: View): void {
    this.show({ view, busy: undefined, problem: undefined, attempt: undefined });
  }
}
