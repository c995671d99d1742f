// A browser is one device, so only one of its tabs may run the agent. The others wait in line.
const NAME = 'edgesplit device';

export class TabLock {
  private readonly channel = new BroadcastChannel(NAME);

  /**
   * Calls `hold` whenever this tab has the lock, and `waiting` whenever another has. The signal aborts when another
   * tab asks for it, and the lock passes on once `hold` has settled.
   */
  async run(hold: (wanted: AbortSignal) => Promise<void>, waiting: () => void): Promise<never> {
    const holding = (): Promise<void> => {
      const wanted = new AbortController();
      this.channel.onmessage = () => wanted.abort();
      return hold(wanted.signal);
    };
    await navigator.locks.request(NAME, { ifAvailable: true }, (lock) => lock && holding());
    for (;;) {
      waiting();
      await navigator.locks.request(NAME, holding);
    }
  }

  askForIt(): void {
    this.channel.postMessage('wanted');
  }
}
