// The stored invitations of a data folder. It holds a digest of each secret, so a copy of it admits no one.
import { join } from 'node:path';
import { z } from 'zod';
import type { Invitation, InvitationState } from '../../../shared/api/joining.js';
import { readStored, writeStored } from '../machine/stored-json.js';

/** An invitation that nobody used can say that it has expired for this long. Then it is forgotten. */
const KEEP_UNUSED_MS = 30 * 86_400_000;

const storedInvitationSchema = z.object({
  id: z.string(),
  site: z.string(),
  secretDigest: z.string(),
  uses: z.int(),
  createdAtMs: z.number(),
  expiresAtMs: z.number(),
  withdrawnAtMs: z.number().optional(),
  joined: z.array(z.object({ id: z.string(), key: z.string() })),
});
export type StoredInvitation = z.infer<typeof storedInvitationSchema>;

const fileSchema = z.object({
  version: z.literal(1, 'was written by a later release; upgrade edgesplit'),
  invitations: z.array(storedInvitationSchema),
});

const pathIn = (dataFolder: string): string => join(dataFolder, 'invitations.json');

export function readInvitations(dataFolder: string): StoredInvitation[] {
  return readStored(pathIn(dataFolder), fileSchema)?.invitations ?? [];
}

export function writeInvitations(dataFolder: string, all: StoredInvitation[]): void {
  const invitations = all.filter(
    ({ joined, expiresAtMs }) => joined.length > 0 || Date.now() < expiresAtMs + KEEP_UNUSED_MS,
  );
  writeStored(pathIn(dataFolder), { version: 1, invitations });
}

export function stateOf({ withdrawnAtMs, joined, uses, expiresAtMs }: StoredInvitation): InvitationState {
  if (withdrawnAtMs !== undefined) return 'withdrawn';
  if (joined.length >= uses) return 'used';
  return Date.now() < expiresAtMs ? 'open' : 'expired';
}

export function viewOf(invitation: StoredInvitation): Invitation {
  const { id, uses, createdAtMs, expiresAtMs, joined } = invitation;
  return { id, state: stateOf(invitation), uses, createdAtMs, expiresAtMs, joined: joined.map((device) => device.id) };
}
