// What a browser lets a page know of its machine. It can set nothing, and says so.
import { nowS, sleepUntil } from '../../shared/async/time.js';
import { WorkerClient } from '../../shared/async/worker-client.js';
import { formatCount } from '../../shared/base/units.js';
import { dynamicPowerW } from '../../shared/planning/cost.js';
import type { Applied, Control } from '../../shared/protocol/messages.js';
import { benchmarkFlopsPerS } from '../hardware/arithmetic.js';
import { type ComputeFacts, computeFacts, unpacedFacts } from '../hardware/compute-facts.js';
import type { ComputeUnit } from '../hardware/driver.js';
import type {
  Condition,
  Description,
  Hardware,
  HardwareSettings,
  Meter,
  Pacing,
  Processor,
} from '../hardware/hardware.js';
import type { Battery } from './messages.js';
import { tabThread } from './thread.js';

const ASSUMED_TX_POWER_W = 0.1;
const IDLE_S = 30;
const NO_PACING: Pacing = { uplinkBitsPerS: null, downlinkBitsPerS: null };
const UNIT: ComputeUnit = {
  driver: 'none',
  kind: 'cpu',
  name: 'a browser tab',
  cores: null,
  clockLevelsHz: [],
  topClockHz: null,
  details: {},
};

/** In the order in which to look, since a browser also names its ancestors. */
const BROWSERS = { Edge: /Edg/, Firefox: /Firefox|FxiOS/, Chrome: /Chrome|CriOS/, Safari: /Safari/ };
const SYSTEMS = { Android: /Android/, iOS: /iPhone|iPad/, macOS: /Macintosh/, Windows: /Windows/, Linux: /Linux/ };

export function browserName(userAgent: string): string {
  const [browser = 'A browser', system] = [BROWSERS, SYSTEMS].map(
    (names) => Object.entries(names).find(([, pattern]) => pattern.test(userAgent))?.[0],
  );
  return system ? `${browser} on ${system}` : browser;
}

const cannotSet = (what: string): string => `a browser cannot set ${what}`;

export class TabHardware implements Hardware {
  readonly timeSource = 'sensor';
  private readonly arithmetic = new WorkerClient(tabThread<number, number>('arithmetic'), { idleS: IDLE_S });
  private processor: Processor | undefined;
  private offers = this.offersFor(1);
  private areSharesReserved = true;
  private applied: { clockHz: number; txPowerW: number; pacing: Pacing } | undefined;

  /** Only the page can read the battery, so it passes its readings on. */
  constructor(private readonly battery: () => Battery | undefined) {}

  /** Such as `WebAssembly, 2 threads`. Undefined until an engine has started. */
  engineName(): string | undefined {
    const { processor } = this;
    if (processor?.kind !== 'cpu') return undefined;
    return processor.backend === 'webgpu' ? 'WebGPU' : `WebAssembly, ${formatCount(processor.threads, 'thread')}`;
  }

  describe(): Description {
    const { facts, sources } = this.offer();
    const engine = this.engineName();
    // Pacing imitates the rate of any power. Without it, the planner must not count on a choice.
    const power = {
      maxTxPowerW: ASSUMED_TX_POWER_W,
      ...(!this.areSharesReserved && { minTxPowerW: ASSUMED_TX_POWER_W }),
    };
    const estimated = [...Object.keys(power), ...(engine ? ['flopsPerCycle'] : [])];
    return {
      name: `${browserName(navigator.userAgent)}${engine ? ` (${engine})` : ''}`,
      facts: { ...facts, ...power },
      sources: { ...sources, ...Object.fromEntries(estimated.map((name) => [name, 'estimated'])) },
    };
  }

  async select(processor: Processor | undefined): Promise<void> {
    this.processor = processor;
    this.offers = this.offersFor(processor?.kind === 'cpu' ? processor.threads : 1);
  }

  reserveShares(areReserved: boolean): void {
    this.areSharesReserved = areReserved;
  }

  async readCondition(): Promise<Condition> {
    const battery = this.battery();
    return { batteryPercent: battery?.percent ?? null, isCharging: battery?.isCharging ?? null, temperatureC: null };
  }

  async apply({ clockHz: wantedHz, radio }: HardwareSettings): Promise<Applied> {
    const isPaced = this.areSharesReserved;
    const { fullHz } = this.offer();
    const clockHz = isPaced ? Math.min(wantedHz, fullHz) : fullHz;
    const { uplinkBitsPerS, downlinkBitsPerS } = isPaced && radio ? radio : NO_PACING;
    this.applied = { clockHz, txPowerW: radio?.txPowerW ?? 0, pacing: { uplinkBitsPerS, downlinkBitsPerS } };
    const how = isPaced ? 'paced' : 'unavailable';
    const clock: Control = { value: clockHz, how, reason: cannotSet('or read the clock, so a nominal one is used') };
    if (!radio) return { clockHz: clock };
    return {
      clockHz: clock,
      txPowerW: { value: null, how: 'unavailable', reason: cannotSet('the transmit power') },
      bandwidthHz: { value: isPaced ? radio.bandwidthHz : null, how, reason: cannotSet("the radio's band") },
    };
  }

  async restore(): Promise<void> {
    this.applied = undefined;
  }

  async compute(flops: number, signal: AbortSignal, work?: () => Promise<void>): Promise<void> {
    const slowdown = this.offer().fullHz / this.clockHz();
    const startedAtS = nowS();
    await (work ? work() : this.arithmetic.call(flops, signal));
    await sleepUntil(startedAtS + (nowS() - startedAtS) * slowdown, signal);
  }

  pacing(): Pacing {
    return this.applied?.pacing ?? NO_PACING;
  }

  startMeter(): Meter {
    const { facts } = this.offer();
    const computeW = dynamicPowerW(facts, this.clockHz());
    const radioW = this.applied?.txPowerW ?? 0;
    return {
      stop: ({ computeS, transmitS, totalS }) => ({
        value: facts.idlePowerW * totalS + computeW * computeS + radioW * transmitS,
        source: 'estimated',
      }),
    };
  }

  close(): Promise<void> {
    return this.arithmetic.close();
  }

  private offersFor(threads: number): Record<'paced' | 'fixed', ComputeFacts> {
    const setup = { unit: UNIT, threads, threadFlopsPerS: benchmarkFlopsPerS, stated: {} };
    return { paced: computeFacts(setup), fixed: unpacedFacts(setup, false) };
  }

  private offer(): ComputeFacts {
    return this.areSharesReserved ? this.offers.paced : this.offers.fixed;
  }

  private clockHz(): number {
    return this.applied?.clockHz ?? this.offer().fullHz;
  }
}
