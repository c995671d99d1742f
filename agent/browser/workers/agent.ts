// The worker that runs a tab's agent, so that the page's own thread only draws.
import '../zod-settings.js';
import { isSameJson } from '../../../shared/base/equality.js';
import { TabDevice } from '../device.js';
import type { Command, Notice, Update } from '../messages.js';
import { workerScope } from '../thread.js';

const LOOK_EVERY_MS = 200;

const scope = workerScope<Command, Notice>();
let device: TabDevice | undefined;
let shown: Update | undefined;

function showChanges(): void {
  const update = device?.update();
  if (!update || isSameJson(update, shown)) return;
  shown = structuredClone(update);
  scope.postMessage({ kind: 'update', ...update });
}

scope.onmessage = ({ data: command }) => {
  if (command.kind === 'open')
    device = new TabDevice(command, (name, contents) => scope.postMessage({ kind: 'file', name, contents }));
  else void device?.take(command).then(showChanges);
  setTimeout(showChanges);
};
setInterval(showChanges, LOOK_EVERY_MS);
