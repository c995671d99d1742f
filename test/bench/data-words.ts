import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { seededRandom } from '../../shared/base/random.js';
import { packageFile } from '../../shared/node/paths.js';

const INVENTED_SHARE = 0.03;

/** Draws the manual's words at random. Some are invented, since real text never stops bringing new ones. */
export function manualWords() {
  const folder = packageFile('docs/guides');
  const words = readdirSync(folder).flatMap((page) => readFileSync(join(folder, page), 'utf8').split(/ +/));
  const random = seededRandom('text');
  const word = () =>
    random() < INVENTED_SHARE ? random().toString(36).slice(2, 9) : words[Math.floor(random() * words.length)];
  return (count: number) => Array.from({ length: count }, word).join(' ');
}
