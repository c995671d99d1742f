import type { StartWorker } from '../../shared/async/worker-client.js';

/** The scripts in `workers/`. The build puts each beside the page. */
export type WorkerName = 'agent' | 'arithmetic' | 'engine' | 'text';

/** The global scope of a worker, which the types of a page do not describe. */
export interface WorkerScope<Request, Reply> {
  readonly name: string;
  onmessage: ((event: MessageEvent<Request>) => void) | null;
  postMessage(message: Reply): void;
}

export const workerScope = <Request, Reply>(): WorkerScope<Request, Reply> =>
  globalThis as unknown as WorkerScope<Request, Reply>;

export const newWorker = (script: WorkerName, name: string = script): Worker =>
  new Worker(new URL(`${script}-worker.js`, import.meta.url), { type: 'module', name });

/** A worker for a `WorkerClient`. */
export function tabThread<Request, Reply>(script: WorkerName): StartWorker<Request, Reply> {
  return ({ replied, died }) => {
    const worker = newWorker(script);
    worker.onmessage = ({ data }) => replied(data);
    worker.onerror = (event) => {
      // Or it would go on to the page, as an error of the agent's own worker.
      event.preventDefault();
      died(new Error(event.message || 'its script could not be loaded'));
    };
    return { post: (request) => worker.postMessage(request), terminate: async () => worker.terminate() };
  };
}
