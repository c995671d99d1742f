// The built-in engine's worker in a tab, and each of its helpers.
import type { ThreadMessage, ThreadRequest } from '../../training/engines/builtin/host.js';
import { serve } from '../../training/engines/builtin/serve.js';
import { type HelperSetup, help } from '../../training/engines/builtin/threads.js';
import { newWorker, workerScope } from '../thread.js';

const HELPER = 'engine helper';
const scope = workerScope<ThreadRequest, ThreadMessage>();

if (scope.name === HELPER) workerScope<HelperSetup, never>().onmessage = ({ data }) => help(data);
else {
  const startHelper = (setup: HelperSetup): void => newWorker('engine', HELPER).postMessage(setup);
  const handle = serve((message) => scope.postMessage(message), { startHelper });
  // The host ends a worker that reports an error, and its helpers end with it.
  scope.onmessage = ({ data }) => void handle(data).catch((error) => reportError(error));
}
