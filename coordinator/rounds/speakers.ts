import type { LivePlan } from '../../shared/api/fleet-view.js';

/** Which servers may speak for a device: those that a plan has given it since its last round, as it may still be there. */
export class Speakers {
  private readonly byDevice = new Map<string, { present: string; all: Set<string> }>();

  follow({ devices }: LivePlan): void {
    for (const { id, server } of devices) {
      const all = this.byDevice.get(id)?.all ?? new Set<string>();
      this.byDevice.set(id, { present: server, all: all.add(server) });
    }
  }

  /** False too for a device that no plan has included. */
  allows(sender: string, device: string): boolean {
    const servers = this.byDevice.get(device);
    return servers !== undefined && (sender === device || servers.all.has(sender));
  }

  /** The device has finished a round. It takes up the present plan before its next step. */
  narrow(device: string): void {
    const servers = this.byDevice.get(device);
    if (servers) servers.all = new Set([servers.present]);
  }
}
