import { once } from 'node:events';
import { createServer } from 'node:net';

/** The usual port if it is free, else 0 for any. A demo should start even beside a real coordinator. */
export async function usualPortOrAny(port: number, host = '127.0.0.1'): Promise<number> {
  const server = createServer().listen(port, host);
  try {
    await once(server, 'listening');
  } catch {
    return 0;
  }
  await once(server.close(), 'close');
  return port;
}
