// What a board keeps of the invitation that it joined with, so that a restart needs no new one.
import { accessSync, constants, mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import type { AgentConfig } from '../../../agent/config.js';
import { agentFolder } from '../../../agent/node/folder.js';
import { explainFileError, InputError } from '../../../shared/base/errors.js';
import { defaultDataFolder } from '../../../shared/node/paths.js';
import { idSchema } from '../../../shared/planning/quantities.js';
import { siteSchema } from '../../../shared/transport/subjects.js';
import type { CredentialsFile } from '../identity/credentials.js';
import { readStored, writeStored } from '../machine/stored-json.js';
import { shortDigest } from './digest.js';

const joinedSchema = z.object({
  version: z.literal(1, 'was written by a later release; upgrade edgesplit'),
  secretDigest: z.string(),
  id: idSchema,
  site: siteSchema,
  nats: z.string(),
  hasCredentials: z.boolean(),
});
type Joined = z.infer<typeof joinedSchema>;

/** The agent's settings that joining decides. */
export interface JoinedSettings {
  id: string;
  site: string;
  nats: string;
  credentials: string | undefined;
}

/** The agent as it is set up before joining: its id is then only the name that it asks for. */
type Applicant = Pick<AgentConfig, 'id' | 'role' | 'data'>;

const notePath = ({ id, data }: Applicant): string =>
  join(data ?? defaultDataFolder(), 'joined', `${shortDigest(id, 'hex')}.json`);

const credentialsPath = ({ data }: Applicant, { site, id }: Joined): string =>
  join(agentFolder({ data, site, id }), 'credentials.json');

function settingsOf(applicant: Applicant, joined: Joined): JoinedSettings {
  const { id, site, nats, hasCredentials } = joined;
  return { id, site, nats, credentials: hasCredentials ? credentialsPath(applicant, joined) : undefined };
}

/** Undefined if no device of this name has joined from this data folder. */
export function recallJoined(applicant: Applicant): JoinedSettings | undefined {
  const joined = readStored(notePath(applicant), joinedSchema);
  return joined && settingsOf(applicant, joined);
}

/** Before the invitation is used up, so that the answer can be kept. */
function checkWritable(folder: string): void {
  try {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    accessSync(folder, constants.W_OK);
  } catch (error) {
    throw explainFileError(error, folder);
  }
}

/** With the link that it joined with before, it asks the coordinator nothing. With another, it joins as a new device. */
export async function joinWithLink(text: string, applicant: Applicant): Promise<JoinedSettings> {
  if (applicant.role !== 'device')
    throw new InputError('An invitation admits only devices. Enrol a server with `edgesplit enroll ID --role server`.');
  const { parseInvitationLink } = await import('../../../shared/api/joining.js');
  const link = parseInvitationLink(text);
  const secretDigest = shortDigest(link.secret);
  const path = notePath(applicant);
  const earlier = readStored(path, joinedSchema);
  if (earlier?.secretDigest === secretDigest) return settingsOf(applicant, earlier);

  checkWritable(dirname(path));
  const { redeemInvitation } = await import('../../../shared/client/joining.js');
  const { otherSite, pinnedPost } = await import('./pinned-post.js');
  const { id, site, nats, credentials, seed } = await redeemInvitation(pinnedPost(link), link.secret, applicant.id);
  if (link.authorityPin && shortDigest(credentials?.ca ?? '') !== link.authorityPin) throw otherSite(link.origin);
  const joined: Joined = { version: 1, secretDigest, id, site, nats, hasCredentials: credentials !== undefined };
  if (credentials) {
    const file: CredentialsFile = { version: 1, id, role: 'device', site, nats, ...credentials, seed };
    writeStored(credentialsPath(applicant, joined), file);
  }
  writeStored(path, joined);
  return settingsOf(applicant, joined);
}
