// The one-file agent that a coordinator hands to boards, and the commands that fetch and start it.
import { execFile } from 'node:child_process';
import { createHash, X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { JOIN_PATHS } from '../../../shared/api/joining.js';
import { EdgesplitError } from '../../../shared/base/errors.js';
import { packageFile } from '../../../shared/node/paths.js';

const NAME = 'edgesplit-agent.mjs';

/** A package ships it. A checkout builds it, since one left in `dist` may be older than the source. */
export async function findAgentFile(dataFolder: string): Promise<string> {
  if (existsSync(packageFile('cli/main.ts')) && existsSync(packageFile('node_modules/esbuild'))) {
    await promisify(execFile)(process.execPath, [packageFile('deploy/bundle/build.mjs'), join(dataFolder, NAME)]);
    return join(dataFolder, NAME);
  }
  if (existsSync(packageFile(`dist/${NAME}`))) return packageFile(`dist/${NAME}`);
  throw new EdgesplitError('The one-file agent has not been built. Run `npm run bundle` beside the coordinator.');
}

/** No authority that curl knows has signed a generated certificate, so curl is told its key. It checks that even with `-k`. */
function curlTrust(origin: string, certificatePem: string): string {
  const certificate = new X509Certificate(certificatePem);
  const host = new URL(origin).hostname.replace(/^\[|\]$/g, '');
  if (!(isIP(host) ? certificate.checkIP(host) : certificate.checkHost(host))) return '';
  const key = certificate.publicKey.export({ type: 'spki', format: 'der' });
  return ` -k --pinnedpubkey sha256//${createHash('sha256').update(key).digest('base64')}`;
}

/** `generatedCertificate` is the one that answers at the link's port, unless it is the operator's own. */
export function boardCommands(link: string, generatedCertificate: string | undefined): string[] {
  const { origin } = new URL(link);
  const trust = generatedCertificate ? curlTrust(origin, generatedCertificate) : '';
  return [`curl -fgO${trust} '${origin}${JOIN_PATHS.agent}'`, `node ${NAME} agent --join '${link}'`];
}
