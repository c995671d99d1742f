// A device's radio: the gains that it reports, its transmit power, and its share of the band.

import { pause } from '../../../shared/async/time.js';
import { messageOf } from '../../../shared/base/errors.js';
import type { Logger } from '../../../shared/base/log.js';
import { dbmToWatts } from '../../../shared/base/units.js';
import type { Applied, Control, FactSources } from '../../../shared/protocol/messages.js';
import type { Actuator } from '../actuator.js';
import { findRadios } from '../discover.js';
import type { Knob, RadioSource, Signal } from '../driver.js';
import type { Description, HardwareSettings, Pacing, StatedFacts } from '../hardware.js';
import type { HostSettings } from '../settings.js';
import type { System } from '../system.js';
import { gainDbOf, hasMapping, mappedGains } from './gains.js';
import type { Replay } from './replay.js';
import type { TxPowerGuard } from './tx-power-guard.js';

/** The first report waits no longer than this for a slow tool. */
const FIRST_READING_S = 1.5;
/** Through this many empty readings, the last gains stand. */
const READINGS_BRIDGED = 3;
/** Reports share a shaped interface. Below this rate one would wait for seconds behind a tensor. */
const LEAST_SHAPED_BITS_PER_S = 500_000;
/** About what Wi-Fi clients and phones send. */
const ASSUMED_TX_POWER_W = 0.1;
const NO_PACING: Pacing = { uplinkBitsPerS: null, downlinkBitsPerS: null };

type RadioSettings = NonNullable<HardwareSettings['radio']>;

export interface HostRadioParts {
  system: System;
  actuator: Actuator;
  settings: HostSettings;
  stated: StatedFacts;
  isLinkUp?(): Promise<boolean>;
  log: Logger;
}

export class HostRadio {
  pacing = NO_PACING;
  private readonly closing = new AbortController();
  private replay?: Replay;
  private signals: Signal[] = [];
  private txPower: { guard: TxPowerGuard; originalW: number } | { reason: string } = {
    reason: 'no Wi-Fi interface that iw can set was found',
  };
  private shaper?: Knob;
  private modemPolling?: Knob;
  private assignedW = 0;

  private constructor(private readonly parts: HostRadioParts) {}

  static async open(parts: HostRadioParts): Promise<HostRadio> {
    const radio = new HostRadio(parts);
    const { replay, limiter, interface: name } = parts.settings;
    if (replay !== undefined)
      radio.replay = await (await import('./replay.js')).Replay.open(replay, parts.settings, parts.log);
    if (limiter === 'tc' && name !== undefined)
      radio.shaper = (await import('./tc.js')).uplinkShaper(parts.system, name);
    const waited = new AbortController();
    radio
      .listen(() => waited.abort())
      .catch((error) => parts.log.error(`The radio cannot be read: ${messageOf(error)}`))
      .finally(() => waited.abort());
    await pause(FIRST_READING_S, waited.signal);
    return radio;
  }

  private async listen(heardOnce: () => void): Promise<void> {
    const { system, settings, stated, log } = this.parts;
    const { signal } = this.closing;
    const { sources, wifi } = await findRadios(system, settings);
    if (wifi !== undefined) await this.findTxPower(wifi);
    const gainsAreGiven = this.replay || stated.gainsDb || stated.otherGainDb !== undefined;
    if (sources.length === 0 || (gainsAreGiven && !hasMapping(settings))) return;

    let silences = 0;
    let lastComplaint: string | undefined;
    while (!signal.aborted) {
      const { signals, problems } = await this.hear(sources);
      silences = signals.length > 0 ? 0 : silences + 1;
      if (signals.length > 0 || silences > READINGS_BRIDGED) this.signals = signals;
      const complaint = this.complaintAbout(signals, problems);
      if (complaint !== undefined && complaint !== lastComplaint && !signal.aborted) log.warn(complaint);
      lastComplaint = complaint;
      heardOnce();
      await pause(settings.radioIntervalS, signal);
    }
  }

  /** Asks the best source of each kind that answers, and no more: each question is a process. */
  private async hear(sources: RadioSource[]): Promise<{ signals: Signal[]; problems: string[] }> {
    const { system, settings } = this.parts;
    const signals: Signal[] = [];
    const problems: string[] = [];
    for (const source of sources) {
      const isKnown = signals.some(({ serving, kind }) => serving && (kind === source.kind || !hasMapping(settings)));
      if (isKnown || this.closing.signal.aborted) continue;
      const reading = await source.read();
      signals.push(...reading.signals);
      if (reading.problem) problems.push(reading.problem);
      if (reading.details.refreshS === 0) this.modemPolling ??= (await import('./mmcli.js')).pollingKnob(system);
    }
    return { signals, problems };
  }

  private complaintAbout(signals: Signal[], problems: string[]): string | undefined {
    const { settings } = this.parts;
    if (signals.length === 0) return `No gain can be measured: ${problems.join('; ')}. On a wired host, state gainsDb.`;
    if (!hasMapping(settings) || Object.keys(mappedGains(signals, settings)).length > 0) return undefined;
    return 'Nothing that the radio hears is in hardware.accessPoints or hardware.cells; `edgesplit probe` lists the names.';
  }

  private async findTxPower(wifi: string): Promise<void> {
    const { system, actuator, settings, stated, log } = this.parts;
    const { readTxPowerDbm, txPowerKnob } = await import('./iw-tx-power.js');
    const { TxPowerGuard } = await import('./tx-power-guard.js');
    const { iwSource } = await import('./iw.js');
    const isJoined = async (): Promise<boolean> => (await iwSource(system, wifi).read()).problem === undefined;
    try {
      const originalDbm = await readTxPowerDbm(system, wifi);
      const guard = new TxPowerGuard({
        knob: txPowerKnob(system, wifi),
        actuator,
        originalDbm,
        limitsW: { min: stated.minTxPowerW ?? 0, max: stated.maxTxPowerW ?? Infinity },
        isLinkUp: this.parts.isLinkUp ?? isJoined,
        undoS: settings.txPowerUndoS,
        log,
      });
      this.txPower = { guard, originalW: dbmToWatts(originalDbm) };
    } catch (error) {
      this.txPower = { reason: messageOf(error) };
    }
  }

  private gains(): Pick<StatedFacts, 'gainsDb' | 'otherGainDb'> {
    const { settings, stated } = this.parts;
    if (this.replay)
      return {
        gainsDb: this.replay.gainsDb(this.powerRange(false).maxTxPowerW ?? ASSUMED_TX_POWER_W, stated.uplinkEfficiency),
      };
    if (hasMapping(settings)) return this.signals.length > 0 ? { gainsDb: mappedGains(this.signals, settings) } : {};
    const serving = this.signals.find((signal) => signal.serving);
    return serving ? { otherGainDb: gainDbOf(serving, settings) } : {};
  }

  /** A power that cannot be changed is the only one on offer, so the planner does not count on another. */
  private powerRange(isPacing: boolean): Pick<StatedFacts, 'minTxPowerW' | 'maxTxPowerW'> {
    const { minTxPowerW, maxTxPowerW } = this.parts.stated;
    if (!('guard' in this.txPower)) {
      // Pacing imitates the rate of any power.
      if (isPacing) return { minTxPowerW, maxTxPowerW };
      const onlyW = maxTxPowerW ?? Math.max(ASSUMED_TX_POWER_W, minTxPowerW ?? 0);
      return { minTxPowerW: onlyW, maxTxPowerW: onlyW };
    }
    const highestW = maxTxPowerW ?? Math.max(this.txPower.originalW, minTxPowerW ?? 0);
    const lowestW = Math.min(highestW, this.txPower.guard.lowestW());
    const isFloorBinding = !isPacing || this.txPower.guard.floorDbm() > -Infinity;
    return {
      minTxPowerW: isFloorBinding ? Math.max(minTxPowerW ?? 0, lowestW) : (minTxPowerW ?? lowestW),
      maxTxPowerW: highestW,
    };
  }

  describe(isPacing: boolean): Omit<Description, 'name'> {
    const { stated } = this.parts;
    const heard = this.gains();
    const all: StatedFacts = {
      ...this.powerRange(isPacing),
      gainsDb: (heard.gainsDb ?? stated.gainsDb) && { ...heard.gainsDb, ...stated.gainsDb },
      otherGainDb: stated.otherGainDb ?? heard.otherGainDb,
    };
    const known = Object.entries(all).filter(([, value]) => value !== undefined);
    // A gain rests on the sender's power, which is mostly assumed.
    const gainSource = this.replay ? 'emulated' : 'estimated';
    const powerSource = 'guard' in this.txPower ? 'sensor' : 'estimated';
    const sources: FactSources = {};
    for (const [name] of known) {
      if (name in heard && !(name === 'otherGainDb' && stated.otherGainDb !== undefined)) sources[name] = gainSource;
      else sources[name] = Reflect.get(stated, name) === undefined ? powerSource : 'stated';
    }
    return { facts: Object.fromEntries(known), sources };
  }

  /** For the energy model. Where the radio does not tell, it is taken to send what was assigned. */
  txPowerW(): number {
    return 'guard' in this.txPower ? dbmToWatts(this.txPower.guard.heldDbm) : this.assignedW;
  }

  async apply(wanted: RadioSettings, isPacing: boolean): Promise<Omit<Applied, 'clockHz'>> {
    const { txPower, modemPolling } = this;
    const { actuator, settings } = this.parts;
    this.assignedW = wanted.txPowerW;
    if (this.replay) this.replay.channel = wanted.channel;
    if (modemPolling) await actuator.set(modemPolling, settings.radioIntervalS);
    const txPowerW: Control =
      'guard' in txPower
        ? await txPower.guard.set(wanted.txPowerW)
        : { value: null, how: 'unavailable', reason: txPower.reason };
    return { txPowerW, bandwidthHz: await (isPacing ? this.limitRate(wanted) : this.liftLimit()) };
  }

  private async liftLimit(): Promise<Control> {
    this.pacing = NO_PACING;
    if (this.shaper) await this.parts.actuator.release(this.shaper);
    return { value: null, how: 'unavailable', reason: 'the link runs at its own speed' };
  }

  /** No radio here can be given a slice of the band, so the device is held to the rate that its slice is worth. */
  private async limitRate({ bandwidthHz, uplinkBitsPerS, downlinkBitsPerS }: RadioSettings): Promise<Control> {
    const { actuator, settings } = this.parts;
    this.pacing = { uplinkBitsPerS, downlinkBitsPerS };
    const paced = (reason: string): Control => ({ value: bandwidthHz, how: 'paced', reason });
    if (!this.shaper)
      return paced(settings.limiter === 'tc' ? 'tc needs hardware.interface' : 'hardware.limiter says so');
    if (uplinkBitsPerS < LEAST_SHAPED_BITS_PER_S) {
      await actuator.release(this.shaper);
      return paced('shaping to so low a rate would hold up the reports');
    }
    const { reason } = await actuator.set(this.shaper, uplinkBitsPerS);
    if (reason !== undefined) return paced(reason);
    // Nothing incoming is shaped, so the server still paces its answers.
    this.pacing = { uplinkBitsPerS: null, downlinkBitsPerS };
    return { value: bandwidthHz, how: 'hardware' };
  }

  /** For a device that trains alone: its transmit power and its link go back to what they were. */
  async release(): Promise<void> {
    this.assignedW = 0;
    await this.liftLimit();
    if ('guard' in this.txPower) await this.txPower.guard.release();
  }

  /** The actuator restores the settings themselves. */
  rest(): void {
    this.pacing = NO_PACING;
    this.assignedW = 0;
    if ('guard' in this.txPower) this.txPower.guard.rest();
  }

  close(): void {
    this.closing.abort();
  }
}
