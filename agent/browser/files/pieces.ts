// Where a tab keeps the tensors and files that it has fetched. A piece is partial while its marker lies beside it.
import { SerialQueue } from '../../../shared/async/serial-queue.js';
import { EdgesplitError } from '../../../shared/base/errors.js';
import type { FetchOptions } from '../../../shared/models/fetching.js';
import type { ReadBytes } from '../../../shared/models/safetensors.js';
import type { PartialFile, PieceCache } from '../../training/models/source-coordinator.js';
import type { Folder, Handle } from './folder.js';

const markerOf = (key: string): string => `${key}.partial`;

const noRoom = (): Error =>
  new EdgesplitError("The browser's storage has no room for the model. Free some space on this device.");

export class TabPieces implements PieceCache {
  /** A file can be open only once, and a piece is read while it is filled. */
  private readonly opened = new Map<string, { handle: Promise<Handle>; users: number }>();
  private readonly filling = new SerialQueue();

  constructor(private readonly folder: Folder) {}

  pathOf(key: string): string {
    return key;
  }

  readonly read: ReadBytes = (key, startByte, into) =>
    this.using(key, async (file) => {
      if (file.read(into, { at: startByte }) < into.length)
        throw new EdgesplitError('The browser has cleared a part of the model. Reload the page to fetch it again.');
    });

  async has(key: string): Promise<boolean> {
    return (await this.folder.has(key)) && !(await this.folder.has(markerOf(key)));
  }

  remove(key: string): Promise<void> {
    return this.folder.remove(key);
  }

  complete(key: string, _options: FetchOptions, fill: (file: PartialFile) => Promise<void>): Promise<void> {
    return this.filling.run(async () => {
      if (await this.has(key)) return;
      try {
        (await this.folder.open(markerOf(key))).close();
        await this.using(key, (file) =>
          fill({
            path: key,
            heldBytes: file.getSize(),
            async writeFrom(startByte, bytes) {
              file.truncate(startByte);
              if (file.write(bytes, { at: startByte }) < bytes.length) throw noRoom();
            },
          }),
        );
      } catch (error) {
        throw error instanceof Error && error.name === 'QuotaExceededError' ? noRoom() : error;
      }
      await this.folder.remove(markerOf(key));
    });
  }

  /** A phone has little room, so it keeps the tensors of one model. */
  async dropTensorsBut(keys: Iterable<string>): Promise<void> {
    const kept = new Set([...keys].flatMap((key) => [key, markerOf(key)]));
    for (const name of await this.folder.names())
      if (name.includes('.safetensors') && !kept.has(name)) await this.folder.remove(name);
  }

  private async using(key: string, use: (file: Handle) => Promise<void>): Promise<void> {
    const entry = this.opened.get(key) ?? { handle: this.folder.open(key), users: 0 };
    this.opened.set(key, entry);
    entry.users++;
    let file: Handle | undefined;
    try {
      file = await entry.handle;
      await use(file);
    } finally {
      if (--entry.users === 0) {
        this.opened.delete(key);
        file?.close();
      }
    }
  }
}
