import { join } from 'node:path';
import { writeFileAtomic } from '../../../shared/node/files.js';
import { peftFiles } from '../export/peft-files.js';

export function writePeftAdapter(folder: string, ...contents: Parameters<typeof peftFiles>): void {
  for (const [name, bytes] of peftFiles(...contents)) writeFileAtomic(join(folder, name), bytes);
}
