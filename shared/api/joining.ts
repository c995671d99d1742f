// Invitations: their links, and what a device and an operator exchange with the coordinator about them.
import { z } from 'zod';
import { InputError } from '../base/errors.js';
import { tolerant } from '../base/tolerant.js';
import { idSchema, roleSchema } from '../planning/quantities.js';
import { jobSchema } from '../protocol/job.js';
import { siteSchema } from '../transport/subjects.js';
import { API } from './paths.js';

export const JOIN_PAGE = '/join/';
/** None of these takes the operator's token. */
export const JOIN_PATHS = {
  preview: `${API}/join/preview`,
  redeem: `${API}/join`,
  leave: `${API}/join/leave`,
  authority: `${JOIN_PAGE}ca.pem`,
  agent: `${JOIN_PAGE}edgesplit-agent.mjs`,
} as const;

export interface InvitationLink {
  origin: string;
  /** 128 random bits. */
  secret: string;
  /** The first 128 bits of the SHA-256 of the site's `ca.pem`. An open site has none. */
  authorityPin?: string;
}

/** A browser never sends the fragment, so the secret stays out of every log. */
export function formatInvitationLink({ origin, secret, authorityPin }: InvitationLink): string {
  return `${origin}${JOIN_PAGE}#${secret}${authorityPin ? `.${authorityPin}` : ''}`;
}

export function parseInvitationLink(text: string): InvitationLink {
  const [, address, secret, authorityPin] = /^(https?:[^#]+)#([\w-]{22})(?:\.([\w-]{22}))?$/.exec(text.trim()) ?? [];
  if (!z.url().safeParse(address).success)
    throw new InputError(
      'That is not a whole invitation link. Copy all of the one from `edgesplit invite`, with what follows its "#".',
    );
  return { origin: new URL(address).origin, secret, authorityPin };
}

export const INVITATION_STATES = ['open', 'used', 'expired', 'withdrawn'] as const;
export type InvitationState = (typeof INVITATION_STATES)[number];

export const refusalSchema = z.object({
  error: z.string(),
  reason: z.enum(['used', 'expired', 'withdrawn', 'unknown', 'too-many-tries']).optional(),
});
export type RefusalReason = NonNullable<z.infer<typeof refusalSchema>['reason']>;

const secretSchema = z.string().max(64);
export const previewBodySchema = z.object({ secret: secretSchema });

/** What a device's owner is told before joining. */
export const invitationPreviewSchema = z.object({
  site: siteSchema,
  isSecure: z.boolean(),
  expiresAtMs: z.number(),
  job: tolerant(jobSchema).nullable(),
  /**
   * The weights to download: for a cut after the first layer, and for the whole model. Estimated from the model's
   * configuration. Both are 0 when there is nothing to download. Null when there is no job, or it is not known yet.
   */
  modelBytes: z.object({ least: z.number(), whole: z.number() }).nullable(),
  /** The servers that are online. Any of them, and any that joins later, may see the device's text. */
  servers: z.array(z.string()),
});
export type InvitationPreview = z.infer<typeof invitationPreviewSchema>;

export const redeemBodySchema = z.object({
  secret: secretSchema,
  /** The public half of a key that the device made. The same key again gets the same answer, and uses nothing up. */
  key: z.string().regex(/^U[A-Z2-7]{55}$/, 'is not a public NATS user key'),
  /** The start of its id. The coordinator adds a random ending, so that no one can ask for another's id. */
  name: idSchema.default('phone'),
});
export type RedeemBody = z.infer<typeof redeemBodySchema>;

export const admissionSchema = z.object({
  id: idSchema,
  site: siteSchema,
  /** Where a device that needs no tunnel reaches the broker. */
  nats: z.string(),
  /** Absent on an open site. */
  credentials: z.object({ ca: z.string(), jwt: z.string() }).optional(),
});
export type Admission = z.infer<typeof admissionSchema>;

/** What a device keeps. `seed` is its secret. */
export const membershipSchema = admissionSchema.extend({ version: z.literal(1), seed: z.string() });
export type Membership = z.infer<typeof membershipSchema>;

/** `signature` is of `leavingStatement(id)`, by the device's key, in base64. */
export const leaveBodySchema = z.object({ id: idSchema, signature: z.base64().length(88) });
export const leavingStatement = (id: string): Uint8Array => new TextEncoder().encode(`edgesplit leave ${id}`);

export const MOST_INVITATION_USES = 1000;
export const LONGEST_INVITATION_S = 365 * 86_400;

export const inviteBodySchema = z.strictObject({
  uses: z.int().min(1).max(MOST_INVITATION_USES).default(1),
  expiresInS: z.number().positive().max(LONGEST_INVITATION_S).default(86_400),
  /** Where devices reach the coordinator, if that is not its own address: a reverse proxy's, say. */
  origin: z.url({ protocol: /^https?$/ }).optional(),
});
export type InviteBody = z.infer<typeof inviteBodySchema>;

export const invitationSchema = z.object({
  /** Names it to the operator. It is not the secret. */
  id: z.string(),
  state: z.enum(INVITATION_STATES),
  uses: z.int(),
  createdAtMs: z.number(),
  expiresAtMs: z.number(),
  /** The devices that joined with it. */
  joined: z.array(z.string()),
});
export type Invitation = z.infer<typeof invitationSchema>;
export const invitationsSchema = z.object({ invitations: z.array(invitationSchema) });

/** The link is given once: the coordinator keeps only a digest of its secret. */
export const newInvitationSchema = invitationSchema.extend({
  url: z.string(),
  /** Shell commands for a board with Node: download the one-file agent, and join. */
  commands: z.array(z.string()),
});
export type NewInvitation = z.infer<typeof newInvitationSchema>;

export const enrolledAgentSchema = z.object({
  id: z.string(),
  role: roleSchema,
  enrolledAtMs: z.number(),
  revokedAtMs: z.number().nullable(),
  /** The id of the invitation that it joined with. */
  invitation: z.string().nullable(),
});
export type EnrolledAgent = z.infer<typeof enrolledAgentSchema>;
export const enrolledAgentsSchema = z.object({ agents: z.array(enrolledAgentSchema) });
