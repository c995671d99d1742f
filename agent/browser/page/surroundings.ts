// What only a page can do for its agent: read the battery, see that it is hidden, and keep the screen on.
import { useEffect, useState } from 'preact/hooks';
import type { Surroundings } from '../messages.js';

type BatteryManager = EventTarget & { level: number; charging: boolean };
const { getBattery } = navigator as { getBattery?(): Promise<BatteryManager> };

/** A computer lets a hidden tab go on, as when its owner looks at the dashboard. A phone does not. */
export const isHandheld = matchMedia('(pointer: coarse)').matches;
export const canReadBattery = getBattery !== undefined;

/** Gives the present surroundings, and calls `changed` with each later state. */
export async function watchSurroundings(changed: (surroundings: Surroundings) => void): Promise<Surroundings> {
  const battery = await getBattery?.call(navigator).catch(() => undefined);
  const read = (): Surroundings => ({
    battery: battery && { percent: Math.round(100 * battery.level), isCharging: battery.charging },
    isAboutToSleep: isHandheld && document.hidden,
  });
  const tell = (): void => changed(read());
  document.addEventListener('visibilitychange', tell);
  battery?.addEventListener('levelchange', tell);
  battery?.addEventListener('chargingchange', tell);
  return read();
}

/** Whether the screen is being kept on. A browser ends the lock when the page is hidden, so it is asked for again. */
export function useWakeLock(isWanted: boolean): boolean {
  const [isHeld, setHeld] = useState(false);
  useEffect(() => {
    if (!isWanted) return;
    let asked: Promise<WakeLockSentinel | undefined> | undefined;
    const ask = async (): Promise<void> => {
      if (document.hidden) return;
      asked = navigator.wakeLock?.request('screen').catch(() => undefined);
      const lock = await asked;
      setHeld(lock !== undefined);
      lock?.addEventListener('release', () => setHeld(false));
    };
    document.addEventListener('visibilitychange', ask);
    void ask();
    return () => {
      document.removeEventListener('visibilitychange', ask);
      void asked?.then((lock) => lock?.release());
    };
  }, [isWanted]);
  return isHeld;
}
