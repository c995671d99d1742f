// A trial borrows the site's settings, and gives them back.

import { isDeepStrictEqual } from 'node:util';
import { isTrialJob } from '../../shared/api/trial-job.js';
import { SerialQueue } from '../../shared/async/serial-queue.js';
import { InputError } from '../../shared/base/errors.js';
import { type Settings, type SettingsChange, settingsSchema } from '../../shared/protocol/settings.js';
import type { Site } from '../site/site.js';
import type { Loan } from './records.js';
import type { TrialStore } from './store.js';

const plain = (value: unknown): unknown => JSON.parse(JSON.stringify(value ?? null));
const isSame = (a: unknown, b: unknown): boolean => isDeepStrictEqual(plain(a), plain(b));

/** The fields that a trial sets. */
function borrowedPart({ settings, setsCostModel }: Loan, present: Settings): SettingsChange {
  const { method, weights, scales, seed, pins, drained, calibrate, switchingCost, paused, costModel, job } = settings;
  return {
    ...{ method, weights, scales, seed, pins, drained, calibrate, switchingCost, paused },
    ...(setsCostModel && { costModel }),
    ...(isTrialJob(present.job?.id) && { job }),
  };
}

/** `base`, with whatever differs from `before` to `after`. */
function withEdits<T extends object>(base: T, before: T, after: T): T {
  const [edited, was, is] = [base, before, after].map((each) => new Map(Object.entries(each)));
  for (const key of new Set([...was.keys(), ...is.keys()])) {
    if (isSame(was.get(key), is.get(key))) continue;
    if (is.has(key)) edited.set(key, is.get(key));
    else edited.delete(key);
  }
  return Object.fromEntries(edited) as T;
}

/** Puts back the settings that a trial borrowed, under this coordinator or an earlier one. */
export async function returnSettings(site: Site, store: TrialStore): Promise<void> {
  const loan = await store.loan();
  if (!loan) return;
  const part = borrowedPart(loan, site.settings());
  await site.change(part).catch((error) => {
    if (!(error instanceof InputError)) throw error;
    // A pin may no longer fit its device. That must not leave the arm's settings in force.
    site.log.warn(
      { pins: part.pins },
      `The pins from before trial ${loan.trial} were not all put back: ${error.message}`,
    );
    return site.change(({ pins, drained }) => ({
      ...part,
      pins: Object.fromEntries(Object.entries(loan.settings.pins).filter(([id, pin]) => isSame(pin, pins[id]))),
      drained: loan.settings.drained.filter((id) => drained.includes(id)),
    }));
  });
  await store.saveLoan(undefined);
}

export class BorrowedSettings {
  /** The operator's own. An edit that they make meanwhile is kept here, and outlives the trial. */
  own: Settings;
  private expected: Settings;
  private readonly saves = new SerialQueue();
  private latestSave: Promise<void> | undefined;

  constructor(
    private readonly site: Site,
    private readonly store: TrialStore,
    private readonly terms: Pick<Loan, 'trial' | 'setsCostModel'>,
    private readonly onEdit: () => void,
  ) {
    this.own = site.settings();
    this.expected = this.own;
  }

  async borrow(): Promise<void> {
    this.site.emitter.on('settings', this.notice);
    this.save();
    await this.latestSave;
  }

  async change(change: SettingsChange): Promise<void> {
    await this.site
      .change((settings) => {
        this.notice(settings);
        this.expected = settingsSchema.parse({ ...settings, ...change });
        return change;
      })
      .catch((error) => {
        this.expected = this.site.settings();
        throw error;
      });
  }

  async giveBack(): Promise<void> {
    this.site.emitter.off('settings', this.notice);
    await this.latestSave?.catch(() => this.store.saveLoan({ version: 1, ...this.terms, settings: this.own }));
    await returnSettings(this.site, this.store);
  }

  private save(): void {
    const write = (): Promise<void> => this.store.saveLoan({ version: 1, ...this.terms, settings: this.own });
    this.latestSave = this.saves.run(write);
    // Whoever next needs the loan awaits it, and sees the failure.
    this.latestSave.catch(() => undefined);
  }

  private readonly notice = (actual: Settings): void => {
    const { own, expected } = this;
    if (isSame(actual, expected)) return;
    const drained = new Set(own.drained.filter((id) => actual.drained.includes(id) || !expected.drained.includes(id)));
    for (const id of actual.drained) if (!expected.drained.includes(id)) drained.add(id);
    this.own = {
      ...withEdits(own, expected, actual),
      pins: withEdits(own.pins, expected.pins, actual.pins),
      drained: [...drained],
    };
    this.expected = actual;
    this.save();
    this.onEdit();
  };
}
