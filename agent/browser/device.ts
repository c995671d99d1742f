// A tab from its invitation to its leaving. It carries out the page's commands, and gives the page its view.
import { parseInvitationLink } from '../../shared/api/joining.js';
import { SerialQueue } from '../../shared/async/serial-queue.js';
import { pause, unlessAborted } from '../../shared/async/time.js';
import { EdgesplitError, InputError, messageOf } from '../../shared/base/errors.js';
import { formatSi } from '../../shared/base/units.js';
import { JoinError, leaveSite, previewInvitation, redeemInvitation } from '../../shared/client/joining.js';
import { empty, openFolder } from './files/folder.js';
import { browserName } from './hardware.js';
import { jobViewOf, Member, type MemberParts } from './member.js';
import type { Attempt, Command, Opening, OwnerText, Surroundings, Update, View } from './messages.js';
import { type Profile, readProfile, readText, type StoredText, store } from './profile.js';
import { TabLock } from './tab-lock.js';
import { checkText } from './text.js';
import { mayFitWhole } from './training.js';

/** A tab holds its text and its tokens in memory. */
const MOST_TEXT_BYTES = 16e6;
/** The job may change while its owner reads, and the model's size may become known. */
const PREVIEW_EVERY_S = 5;

async function textOf({ name, contents }: OwnerText): Promise<StoredText> {
  if (contents.size > MOST_TEXT_BYTES)
    throw new InputError(
      `${name} has ${formatSi(contents.size, 'B')}, and a tab takes at most ${formatSi(MOST_TEXT_BYTES, 'B')}. Choose a part of it.`,
    );
  const bytes = new Uint8Array(await contents.arrayBuffer());
  await checkText({ name, bytes });
  return { version: 1, name, bytes };
}

export class TabDevice {
  private readonly lock = new TabLock();
  private readonly queue = new SerialQueue();
  private phase: View = { phase: 'opening' };
  private member: Member | undefined;
  private folders: MemberParts['folders'] | undefined;
  private busy: Update['busy'];
  private problem: Update['problem'];
  private attempt: Attempt | undefined;
  /** Ends the command that is under way, and the previews. */
  private interrupting = new AbortController();

  constructor(
    private readonly opening: Opening,
    private readonly offerFile: (name: string, contents: Blob) => void,
  ) {
    void this.lock.run(
      (wanted) => this.hold(wanted),
      () => {
        this.phase = { phase: 'other-tab' };
      },
    );
  }

  update(): Update {
    const { busy, problem, attempt } = this;
    return { view: this.member?.view() ?? this.phase, busy, problem, attempt };
  }

  async take(command: Command): Promise<void> {
    const { kind } = command;
    try {
      if (kind === 'surroundings') {
        this.opening.surroundings = command.surroundings;
        this.member?.applyRest();
      } else if (kind === 'pause') await this.member?.setPaused(command.isPaused);
      else if (kind === 'take-over') this.lock.askForIt();
      else await this.inTurn(kind, (signal) => this.carryOut(command, signal));
    } catch (error) {
      if (!(error instanceof Error && error.name === 'AbortError'))
        this.problem = { of: kind, message: messageOf(error) };
    }
  }

  private inTurn(kind: Command['kind'], work: (signal: AbortSignal) => Promise<void>): Promise<void> {
    this.interrupting.abort();
    this.interrupting = new AbortController();
    const { signal } = this.interrupting;
    return this.queue.run(async () => {
      this.busy = kind;
      this.problem = undefined;
      try {
        await work(signal);
      } finally {
        this.busy = undefined;
      }
    });
  }

  private async carryOut(command: Command, signal: AbortSignal): Promise<void> {
    const { member } = this;
    if (command.kind === 'join' && this.phase.phase === 'invited' && !member) return this.join(command);
    if (!member) return;
    switch (command.kind) {
      case 'set-text':
        return member.setText(await textOf(command.text));
      case 'keep-text':
        return member.setKeepsText(command.keepsText);
      case 'try':
        return this.tryModel(member, command.prompt, signal);
      case 'download': {
        const { archiveOf } = await import('./adapter.js');
        const { id } = member.profile.membership;
        const archive = await member.withCheckpoint((saved, training) => archiveOf(saved, training, id), signal);
        return this.offerFile(`${id}-adapter.zip`, archive);
      }
      case 'leave':
        return this.leave(member);
    }
  }

  private async hold(wanted: AbortSignal): Promise<void> {
    this.phase = { phase: 'opening' };
    await this.inTurn('open', async (signal) => {
      this.folders = { agent: await openFolder('agent'), pieces: await openFolder('model-pieces-1') };
      const profile = await readProfile();
      if (profile) this.start(profile, await readText());
      else void this.followInvitation(signal);
    }).catch((error) => {
      this.phase = { phase: 'broken', reason: messageOf(error) };
    });
    await unlessAborted(new Promise(() => undefined), wanted).catch(() => undefined);
    await this.inTurn('take-over', async () => this.member?.stop());
    this.member = undefined;
  }

  private secret(): string {
    return parseInvitationLink(this.opening.link ?? '').secret;
  }

  private async followInvitation(signal: AbortSignal): Promise<void> {
    if (this.opening.link === undefined) this.phase = { phase: 'no-invitation' };
    while (this.opening.link !== undefined && !signal.aborted) {
      try {
        const { site, servers, job, modelBytes } = await unlessAborted(
          previewInvitation(location.origin, this.secret()),
          signal,
        );
        const bytes = modelBytes ?? undefined;
        this.phase = {
          phase: 'invited',
          site,
          servers,
          job: job && { ...jobViewOf(job, bytes && mayFitWhole(bytes.whole, this.openFolders().pieces)), bytes },
        };
      } catch (error) {
        const mayPass = error instanceof JoinError && ['unavailable', 'too-many-tries'].includes(error.reason);
        // What the owner has typed outlasts a passing failure.
        if (!signal.aborted && !(mayPass && this.phase.phase === 'invited'))
          this.phase = { phase: 'refused', reason: messageOf(error) };
        if (!mayPass) return;
      }
      await pause(PREVIEW_EVERY_S, signal);
    }
  }

  private async join({ text: given, keepsText }: Extract<Command, { kind: 'join' }>): Promise<void> {
    const text = given && (await textOf(given));
    // Before the invitation is used up, since this shows whether the browser will store anything.
    await store('text', text);
    const name = browserName(navigator.userAgent).split(' ').at(-1)?.toLowerCase();
    const membership = await redeemInvitation(location.origin, this.secret(), name).catch(async (error) => {
      await store('text', undefined);
      throw error;
    });
    const profile: Profile = { version: 1, membership, keepsText, isPaused: false };
    await store('profile', profile);
    this.opening.link = undefined;
    this.start(profile, text);
  }

  private start(profile: Profile, text: StoredText | undefined): void {
    const { opening } = this;
    const surroundings = (): Surroundings => opening.surroundings;
    this.member = new Member(profile, text, { folders: this.openFolders(), engine: opening.engine, surroundings });
  }

  private openFolders(): MemberParts['folders'] {
    if (!this.folders) throw new EdgesplitError("This browser's storage is not open.");
    return this.folders;
  }

  private async tryModel(member: Member, prompt: string, signal: AbortSignal): Promise<void> {
    const attempt: Attempt = { text: '', detail: 'Collecting the adapter…', isRunning: true };
    this.attempt = attempt;
    try {
      const { tryAdapter } = await import('./adapter.js');
      await member.withCheckpoint((...parts) => tryAdapter(...parts, { prompt, attempt, signal }), signal);
    } finally {
      attempt.isRunning = false;
    }
  }

  private async leave(member: Member): Promise<void> {
    const wasRemoved = member.view().phase === 'removed';
    await member.stop();
    // Out of reach, the coordinator goes on listing a device whose only key is about to be deleted.
    await leaveSite(location.origin, member.profile.membership).catch(() => undefined);
    await store('text', undefined);
    for (const folder of Object.values(this.openFolders())) await empty(folder);
    await store('profile', undefined);
    this.member = undefined;
    this.attempt = undefined;
    this.phase = { phase: 'left' };
    if (wasRemoved && this.opening.link !== undefined) void this.followInvitation(this.interrupting.signal);
  }
}
