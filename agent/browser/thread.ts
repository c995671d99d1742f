// The page starts every worker, and passes on the messages between one and the worker that asked for it. Chromium does
// not apply an accepted certificate warning to a worker that another starts, and Safari has refused to send shared
// memory through a channel.
import type { StartWorker, WorkerEvents, WorkerPort } from '../../shared/async/worker-client.js';

/** The scripts in `workers/`. The build puts each beside the page. */
export type WorkerName = 'agent' | 'arithmetic' | 'engine' | 'text';

/** From a worker to the page, about a worker that it has asked for. */
type Order = { child: number } & (
  | { relay: 'start'; script: WorkerName; name: string }
  | { relay: 'post'; message: unknown }
  | { relay: 'end' }
);
type News = { child: number } & ({ relay: 'replied'; message: unknown } | { relay: 'died'; cause: string });

const isRelayed = (data: unknown): boolean => typeof data === 'object' && data !== null && 'relay' in data;

/** On the page. Ending a worker ends those that it asked for. */
export function startOnPage<Request, Reply>(
  script: WorkerName,
  name: string,
  { replied, died }: WorkerEvents<Reply>,
): WorkerPort<Request> {
  const worker = new Worker(new URL(`${script}-worker.js`, import.meta.url), { type: 'module', name });
  const children = new Map<number, WorkerPort<unknown>>();
  const tell = (news: News): void => worker.postMessage(news);
  const obey = (order: Order): void => {
    const { child } = order;
    if (order.relay === 'start') {
      const events: WorkerEvents<unknown> = {
        replied: (message) => tell({ relay: 'replied', child, message }),
        died: ({ message }) => tell({ relay: 'died', child, cause: message }),
      };
      children.set(child, startOnPage(order.script, order.name, events));
    } else if (order.relay === 'post') children.get(child)?.post(order.message);
    else {
      void children.get(child)?.terminate();
      children.delete(child);
    }
  };
  worker.onmessage = ({ data }) => (isRelayed(data) ? obey(data) : replied(data));
  worker.onerror = (event) => {
    event.preventDefault();
    died(new Error(event.message || `The page's ${name} script could not be loaded. Check the connection.`));
  };
  return {
    post: (request) => worker.postMessage(request),
    async terminate() {
      worker.terminate();
      await Promise.all([...children.values()].map((each) => each.terminate()));
    },
  };
}

/** The global scope of a worker, which the types of a page do not describe. */
const scope = globalThis as unknown as {
  readonly name: string;
  onmessage: ((event: MessageEvent) => void) | null;
  postMessage(message: unknown): void;
};
const askedFor = new Map<number, WorkerEvents<unknown>>();
let lastChild = 0;

export const ownName = (): string => scope.name;
export const reply = <Reply>(message: Reply): void => scope.postMessage(message);

/** In a worker: takes the requests of whoever asked for it. */
export function onRequest<Request>(handle: (request: Request) => void): void {
  scope.onmessage = ({ data }) => {
    if (!isRelayed(data)) return handle(data);
    const news: News = data;
    const events = askedFor.get(news.child);
    if (news.relay === 'replied') events?.replied(news.message);
    else events?.died(new Error(news.cause));
  };
}

/** In a worker: another, for a `WorkerClient`. */
export function tabThread<Request, Reply>(script: WorkerName, name: string = script): StartWorker<Request, Reply> {
  return (events) => {
    const child = ++lastChild;
    askedFor.set(child, events);
    reply<Order>({ relay: 'start', child, script, name });
    return {
      post: (message) => reply<Order>({ relay: 'post', child, message }),
      async terminate() {
        askedFor.delete(child);
        reply<Order>({ relay: 'end', child });
      },
    };
  };
}
