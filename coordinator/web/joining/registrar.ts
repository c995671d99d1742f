// What the web server needs from whoever holds the site's authority.
import type {
  Admission,
  EnrolledAgent,
  Invitation,
  InvitationPreview,
  InviteBody,
  NewInvitation,
  RedeemBody,
  RefusalReason,
} from '../../../shared/api/joining.js';
import type { Job } from '../../../shared/protocol/job.js';
import type { BrokerAccess } from '../../../shared/transport/nats.js';
import { HttpError } from '../http-io.js';

const REFUSALS: Record<RefusalReason, [status: number, message: string]> = {
  used: [410, 'This invitation has been used. Ask for a new one.'],
  expired: [410, 'This invitation has expired. Ask for a new one.'],
  withdrawn: [410, 'This invitation was withdrawn. Ask for a new one.'],
  unknown: [404, 'This site does not know the invitation. Check that the link is whole, or ask for a new one.'],
  'too-many-tries': [429, 'There have been too many tries from this address. Wait a minute, and try again.'],
};

export class JoinRefusal extends HttpError {
  constructor(readonly reason: RefusalReason) {
    super(...REFUSALS[reason], reason === 'too-many-tries' ? { 'retry-after': '60' } : {});
  }
}

export interface Registrar {
  /** Where tunnels lead. */
  readonly broker: BrokerAccess;
  /** PEM. An open site has none. */
  readonly authority: string | undefined;
  invite(request: InviteBody): Promise<NewInvitation>;
  invitations(): Invitation[];
  /** Those who have joined with it stay. */
  withdraw(id: string): Promise<Invitation>;
  /** Throws a `JoinRefusal` unless the invitation is open. */
  find(secret: string): Invitation;
  /** `isTaken` names ids that are in use though not enrolled. */
  redeem(request: RedeemBody, isTaken: (id: string) => boolean): Promise<Admission>;
  leave(id: string, signature: Uint8Array): Promise<void>;
  enrolled(): EnrolledAgent[];
  /** Resolves once it is in force. */
  revoke(id: string): Promise<void>;
  modelBytes(job: Job): Promise<InvitationPreview['modelBytes']>;
  /** The path of the one-file agent. */
  agentFile(): Promise<string>;
}
