// The worker that runs a tab's agent, so that the page's own thread only draws.
import '../zod-settings.js';
import { isSameJson } from '../../../shared/base/equality.js';
import { TabDevice } from '../device.js';
import type { Command, Notice, Update } from '../messages.js';
import { onRequest, reply } from '../thread.js';

const LOOK_EVERY_MS = 200;

let device: TabDevice | undefined;
let shown: Update | undefined;

function showChanges(): void {
  const update = device?.update();
  if (!update || isSameJson(update, shown)) return;
  shown = structuredClone(update);
  reply<Notice>({ kind: 'update', ...update });
}

onRequest<Command>((command) => {
  if (command.kind === 'open')
    device = new TabDevice(command, (name, contents) => reply<Notice>({ kind: 'file', name, contents }));
  else void device?.take(command).then(showChanges);
  setTimeout(showChanges);
});
setInterval(showChanges, LOOK_EVERY_MS);
