import { join } from 'node:path';
import { writeFileAtomic } from '../../../shared/node/files.js';
import { demoModelFiles } from './demo-files.js';

export { DEMO_MODEL_VERSION } from './demo-files.js';

export function writeDemoModel(folder: string): void {
  for (const [name, bytes] of demoModelFiles()) writeFileAtomic(join(folder, name), bytes);
}
