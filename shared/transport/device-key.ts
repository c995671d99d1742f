// The key with which a device proves itself to the broker. Nothing here needs Node.
import { nkeys } from 'nats/lib/nats-base-client/nkeys.js';

/** `key` is public, and `seed` is the secret. */
export function newDeviceKey(): { key: string; seed: string } {
  const pair = nkeys.createUser();
  return { key: pair.getPublicKey(), seed: new TextDecoder().decode(pair.getSeed()) };
}

export function signWithSeed(seed: string, statement: Uint8Array): Uint8Array {
  return nkeys.fromSeed(new TextEncoder().encode(seed)).sign(statement);
}
