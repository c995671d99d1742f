// The page starts every worker, since Chromium does not apply an accepted certificate warning to one that another
// starts. A worker and its child then talk on a channel. Only shared memory, which Safari has refused to send through a
// channel, goes by way of the page.
import type { StartWorker, WorkerEvents, WorkerPort } from '../../shared/async/worker-client.js';

/** The scripts in `workers/`. The build puts each beside the page. */
export type WorkerName = 'agent' | 'arithmetic' | 'engine' | 'text';

/** From a worker to the page, about a worker that it has asked for. */
type Order = { child: number } & (
  | { relay: 'start'; script: WorkerName; name: string; port: MessagePort }
  | { relay: 'post'; message: unknown }
  | { relay: 'end' }
);
/** From the page to a worker. */
type News = { relay: 'parent'; port: MessagePort } | { relay: 'died'; child: number; cause: string };

const isRelayed = (data: unknown): boolean => typeof data === 'object' && data !== null && 'relay' in data;

/** On the page. Ending a worker ends those that it asked for. */
export function startOnPage<Request, Reply>(
  script: WorkerName,
  name: string,
  { replied, died }: WorkerEvents<Reply>,
  toParent?: MessagePort,
): WorkerPort<Request> {
  const worker = new Worker(new URL(`${script}-worker.js`, import.meta.url), { type: 'module', name });
  const children = new Map<number, WorkerPort<unknown>>();
  const tell = (news: News): void => worker.postMessage(news, 'port' in news ? [news.port] : []);
  if (toParent) tell({ relay: 'parent', port: toParent });
  const obey = (order: Order): void => {
    const { child } = order;
    if (order.relay === 'start') {
      const events: WorkerEvents<unknown> = {
        replied: () => undefined,
        died: ({ message }) => tell({ relay: 'died', child, cause: message }),
      };
      children.set(child, startOnPage(order.script, order.name, events, order.port));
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
  postMessage(message: unknown, transfer?: Transferable[]): void;
};
const askedFor = new Map<number, WorkerEvents<unknown>>();
let lastChild = 0;
let parent: Pick<typeof scope, 'postMessage'> = scope;

const order = (message: Order): void => scope.postMessage(message, 'port' in message ? [message.port] : []);

function isShared(value: unknown): boolean {
  const holdsBuffer = ArrayBuffer.isView(value) || value instanceof WebAssembly.Memory;
  return typeof SharedArrayBuffer !== 'undefined' && (holdsBuffer ? value.buffer : value) instanceof SharedArrayBuffer;
}

export const ownName = (): string => scope.name;
export const reply = <Reply>(message: Reply): void => parent.postMessage(message);

/** In a worker: takes the requests of whoever asked for it. */
export function onRequest<Request>(handle: (request: Request) => void): void {
  scope.onmessage = ({ data }) => {
    if (!isRelayed(data)) return handle(data);
    const news: News = data;
    if (news.relay === 'died') return askedFor.get(news.child)?.died(new Error(news.cause));
    parent = news.port;
    news.port.onmessage = (event) => handle(event.data);
  };
}

/** In a worker: another, for a `WorkerClient`. Its calls go one at a time, so the two routes cannot change their order. */
export function tabThread<Request, Reply>(script: WorkerName, name: string = script): StartWorker<Request, Reply> {
  return (events) => {
    const child = ++lastChild;
    const { port1: own, port2: port } = new MessageChannel();
    own.onmessage = ({ data }) => events.replied(data);
    askedFor.set(child, events);
    order({ relay: 'start', child, script, name, port });
    return {
      post(message) {
        if (Object.values(message ?? {}).some(isShared)) order({ relay: 'post', child, message });
        else own.postMessage(message);
      },
      async terminate() {
        askedFor.delete(child);
        own.close();
        order({ relay: 'end', child });
      },
    };
  };
}
