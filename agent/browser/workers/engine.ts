// The built-in engine's worker in a tab, and each of its helpers.
import type { ThreadMessage, ThreadRequest } from '../../training/engines/builtin/host.js';
import { serve } from '../../training/engines/builtin/serve.js';
import { type HelperSetup, help } from '../../training/engines/builtin/threads.js';
import { onRequest, ownName, reply, tabThread } from '../thread.js';

const HELPER = 'engine helper';

/** The host ends a worker that reports an error, and its helpers end with it. */
const fail = (error: unknown): void => reportError(error);

function startHelper(setup: HelperSetup): void {
  tabThread<HelperSetup, never>('engine', HELPER)({ replied: () => undefined, died: fail }).post(setup);
}

if (ownName() === HELPER) onRequest(help);
else {
  const handle = serve(reply<ThreadMessage>, { startHelper });
  onRequest<ThreadRequest>((request) => void handle(request).catch(fail));
}
