import { useEffect } from 'preact/hooks';

/** Calls `read` again and again, each time after the last has ended, while the page is in view. */
export function usePolling(read: () => Promise<void>, everyMs: number): void {
  useEffect(() => {
    let timer: ReturnType<typeof setTimeout> | undefined;
    let isOpen = true;
    const poll = async (): Promise<void> => {
      if (!document.hidden) await read();
      if (isOpen) timer = setTimeout(poll, everyMs);
    };
    void poll();
    return () => {
      isOpen = false;
      clearTimeout(timer);
    };
  }, []);
}
