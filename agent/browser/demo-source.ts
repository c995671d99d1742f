import { type HashedTensor, hashBlocks } from '../../shared/models/blocks.js';
import { type ReadBytes, tensorsInFile } from '../../shared/models/safetensors.js';
import { demoModelFiles } from '../training/models/demo-files.js';
import type { ModelSource } from '../training/models/source.js';

const WEIGHTS_FILE = 'model.safetensors';

/** The demo model, made in memory: it is small, and quicker to make than to store. */
export class DemoSource implements ModelSource {
  private readonly files = demoModelFiles();
  private readonly weights = this.files.get(WEIGHTS_FILE) ?? new Uint8Array();

  readonly read: ReadBytes = async (_path, startByte, into) =>
    into.set(this.weights.subarray(startByte, startByte + into.length));

  async readFile(fileName: string): Promise<Uint8Array | undefined> {
    return this.files.get(fileName);
  }

  async listTensors(): Promise<Map<string, HashedTensor>> {
    const tensors = await tensorsInFile(WEIGHTS_FILE, this.weights.length, this.read);
    const hashes = await hashBlocks(tensors, this.read);
    return new Map(tensors.map((tensor, index) => [tensor.name, { ...tensor, blockHashes: hashes[index] }]));
  }

  async fetchTensors(): Promise<void> {}
}
