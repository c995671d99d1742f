// The files of the page that a phone joins on. They hold nothing about the fleet.
import { readFile, stat } from 'node:fs/promises';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { extname } from 'node:path';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { JOIN_PAGE } from '../../../shared/api/joining.js';
import { packageFile } from '../../../shared/node/paths.js';
import { HttpError } from '../http-io.js';

const FOLDER = 'dist/agent/browser/page';
const TYPES: Record<string, string | undefined> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.mjs': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
  '.wasm': 'application/wasm',
};

export const isJoinPagePath = (path: string): boolean => path.startsWith(JOIN_PAGE) || `${path}/` === JOIN_PAGE;

function policyFor({ headers: { host = '' } }: IncomingMessage): string {
  // Some releases of Safari do not count a WebSocket as `self`.
  const webSockets = /^[\w.-]+(:\d+)?$/.test(host) ? ` ws://${host} wss://${host}` : '';
  return [
    "default-src 'none'",
    "script-src 'self' 'wasm-unsafe-eval'",
    "worker-src 'self'",
    "style-src 'self'",
    "img-src 'self' data:",
    `connect-src 'self'${webSockets}`,
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
  ].join('; ');
}

interface Prepared {
  tag: string;
  contents: Promise<{ plain: Buffer; compressed: Buffer }>;
}
/** By path. Anyone may ask for these files, so each is read and compressed once. */
const prepared = new Map<string, Prepared>();

async function prepare(path: string): Promise<Prepared> {
  const { size, mtimeMs } = await stat(path).catch(() => {
    throw new HttpError(404, 'There is no such file. In a checkout, run `npm run build`.');
  });
  const tag = `W/"${size}-${mtimeMs}"`;
  let file = prepared.get(path);
  if (file?.tag !== tag) {
    const contents = readFile(path).then(async (plain) => ({ plain, compressed: await promisify(gzip)(plain) }));
    file = { tag, contents };
    prepared.set(path, file);
  }
  return file;
}

export async function sendFile(request: IncomingMessage, response: ServerResponse, path: string): Promise<void> {
  const { tag, contents } = await prepare(path);
  const { plain, compressed } = await contents;
  const headers = { etag: tag, 'cache-control': 'no-cache', vary: 'accept-encoding' };
  if (request.headers['if-none-match'] === tag) return void response.writeHead(304, headers).end();
  const isCompressed = /\bgzip\b/.test(`${request.headers['accept-encoding']}`);
  const body = isCompressed ? compressed : plain;
  response
    .writeHead(200, {
      ...headers,
      'content-type': TYPES[extname(path)],
      'content-length': body.length,
      ...(isCompressed && { 'content-encoding': 'gzip' }),
    })
    .end(body);
}

/** For a path that `isJoinPagePath`. */
export async function sendJoinPage(request: IncomingMessage, response: ServerResponse, path: string): Promise<void> {
  if (!path.startsWith(JOIN_PAGE)) return void response.writeHead(308, { location: JOIN_PAGE }).end();
  const name = path.slice(JOIN_PAGE.length) || 'index.html';
  if (!/^[\w-]+\.\w+$/.test(name) || !TYPES[extname(name)]) throw new HttpError(404, 'There is no such file.');
  // A worker takes its policy from its own file. With the server's opener policy, the second header allows threads.
  response.setHeader('content-security-policy', policyFor(request));
  response.setHeader('cross-origin-embedder-policy', 'require-corp');
  await sendFile(request, response, packageFile(`${FOLDER}/${name}`));
}
