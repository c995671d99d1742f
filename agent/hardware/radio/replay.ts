import { nowS } from '../../../shared/async/time.js';
import type { Logger } from '../../../shared/base/log.js';
import { readTrace, type Trace } from '../../../shared/csv/traces.js';
import { gainsAt } from '../../../shared/planning/gain-trace.js';
import type { GainsDb } from '../../../shared/planning/quantities.js';
import { gainForRateDb, rateAt } from '../../../shared/planning/rate-trace.js';
import type { DeviceTask } from '../../../shared/protocol/messages.js';
import type { HostSettings } from '../settings.js';

/** Until an assignment says. At rates well below the band's, the band hardly matters. */
const USUAL = { noiseDbmPerHz: -167, bandwidthHz: 20e6 };

/** A trace that is played in a loop, in place of what the radio hears. */
export class Replay {
  /** Of the last assignment. It decides which gain gives a rate. */
  channel: DeviceTask['channel'] | undefined;
  private readonly startedAtS = nowS();

  private constructor(private readonly trace: Trace) {}

  static async open(path: string, settings: HostSettings, log: Logger): Promise<Replay> {
    const trace = await readTrace(path, {
      server: settings.replayServer,
      device: settings.replayDevice,
      referenceDbm: settings.referenceSignalDbm,
      column: settings.replayColumn,
      run: settings.replayRun,
      timeUnit: settings.replayTimeUnit,
      rateUnit: settings.replayRateUnit,
      averageS: settings.replayAverageS,
    });
    for (const note of trace.notes) log.info(`${path}: ${note}.`);
    return new Replay(trace);
  }

  gainsDb(txPowerW: number, efficiency = 1): GainsDb {
    const { trace, channel } = this;
    const atS = nowS() - this.startedAtS;
    if ('gains' in trace) return gainsAt(trace.gains, atS);
    const { noiseDbmPerHz = USUAL.noiseDbmPerHz, serverBandwidthHz = USUAL.bandwidthHz } = channel ?? {};
    const uplink = { bandwidthHz: serverBandwidthHz, txPowerW, noiseDbmPerHz, efficiency };
    return Object.fromEntries(
      [...trace.links].map(([server, steps]) => [server, gainForRateDb(rateAt(steps, trace.lengthS, atS), uplink)]),
    );
  }
}
