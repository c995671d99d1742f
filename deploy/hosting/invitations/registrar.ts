// Makes invitations, and enrols the devices that bring one, in the same register as `edgesplit enroll`.
import { randomBytes } from 'node:crypto';
import { NotFoundError } from '../../../coordinator/site/extension.js';
import { HttpError } from '../../../coordinator/web/http-io.js';
import { JoinRefusal, type Registrar } from '../../../coordinator/web/joining/registrar.js';
import {
  type Admission,
  type EnrolledAgent,
  formatInvitationLink,
  type Invitation,
  type InviteBody,
  leavingStatement,
  type NewInvitation,
  type RedeemBody,
} from '../../../shared/api/joining.js';
import { SerialQueue } from '../../../shared/async/serial-queue.js';
import { unlessAborted } from '../../../shared/async/time.js';
import { EdgesplitError, InputError, messageOf } from '../../../shared/base/errors.js';
import type { Logger } from '../../../shared/base/log.js';
import type { Job } from '../../../shared/protocol/job.js';
import { type BrokerAccess, nkeys } from '../../../shared/transport/nats.js';
import { type Identity, readRegister } from '../machine/register.js';
import { boardCommands, findAgentFile } from './agent-file.js';
import { shortDigest } from './digest.js';
import { estimateModelBytes, type ModelBytes } from './model-bytes.js';
import { readInvitations, type StoredInvitation, stateOf, viewOf, writeInvitations } from './store.js';

const LONGEST_NAME = 40;
const ESTIMATE_WITHIN_MS = 2000;

export interface RegistrarOptions {
  dataFolder: string;
  broker: BrokerAccess;
  /** Where devices reach the coordinator. */
  origin: string;
  outwardNatsUrl: string;
  /** On loopback, with no credentials. */
  isOpen: boolean;
  /** PEM of the coordinator's certificate for HTTP, if the site's authority signed it. */
  generatedCertificate?: string;
  log: Logger;
}

function checkKey(key: string): void {
  try {
    nkeys.fromPublic(key);
  } catch {
    throw new InputError('The key is damaged. Make a new one.');
  }
}

export class SiteRegistrar implements Registrar {
  readonly broker: BrokerAccess;
  readonly authority: string | undefined;
  private readonly dataFolder: string;
  private readonly site: string;
  private readonly changes = new SerialQueue();
  private agentPath: Promise<string> | undefined;
  private estimate: { job: Job; bytes: Promise<ModelBytes> } | undefined;

  constructor(private readonly options: RegistrarOptions) {
    this.broker = options.broker;
    this.authority = options.broker.ca;
    this.dataFolder = options.dataFolder;
    this.site = options.broker.site;
  }

  async invite({ uses, expiresInS, ...request }: InviteBody): Promise<NewInvitation> {
    await this.checkCanEnrol();
    const secret = randomBytes(16).toString('base64url');
    const createdAtMs = Date.now();
    const invitation: StoredInvitation = {
      id: randomBytes(4).toString('hex'),
      site: this.site,
      secretDigest: shortDigest(secret),
      uses,
      createdAtMs,
      expiresAtMs: createdAtMs + Math.round(expiresInS * 1000),
      joined: [],
    };
    const own = new URL(this.options.origin);
    const { origin, port } = request.origin ? new URL(request.origin) : own;
    if (!this.authority && origin !== own.origin)
      throw new InputError('This site is open, so only its own machine can join. Restart it with --secure.');
    await this.changes.run(() => writeInvitations(this.dataFolder, [...readInvitations(this.dataFolder), invitation]));
    const url = formatInvitationLink({ origin, secret, authorityPin: this.authority && shortDigest(this.authority) });
    // Another port is a proxy's, which has a certificate of its own.
    const commands = boardCommands(url, port === own.port ? this.options.generatedCertificate : undefined);
    return { ...viewOf(invitation), url, commands };
  }

  invitations(): Invitation[] {
    return this.stored().map(viewOf);
  }

  withdraw(id: string): Promise<Invitation> {
    return this.changes.run(() => {
      const all = readInvitations(this.dataFolder);
      const invitation = all.find((each) => each.id === id && each.site === this.site);
      if (!invitation)
        throw new NotFoundError(`There is no invitation ${JSON.stringify(id)}. See \`edgesplit invite --list\`.`);
      invitation.withdrawnAtMs ??= Date.now();
      writeInvitations(this.dataFolder, all);
      return viewOf(invitation);
    });
  }

  find(secret: string): Invitation {
    const invitation = viewOf(this.withSecret(this.stored(), secret));
    if (invitation.state !== 'open') throw new JoinRefusal(invitation.state);
    return invitation;
  }

  redeem({ secret, key, name }: RedeemBody, isTaken: (id: string) => boolean): Promise<Admission> {
    return this.changes.run(async () => {
      const all = readInvitations(this.dataFolder);
      const invitation = this.withSecret(all, secret);
      let id = invitation.joined.find((device) => device.key === key)?.id;
      const state = stateOf(invitation);
      if (state !== 'open' && (id === undefined || state === 'withdrawn')) throw new JoinRefusal(state);
      await this.checkCanEnrol();
      if (id === undefined) {
        checkKey(key);
        const known = [...(readRegister(this.dataFolder)?.identities ?? []), ...all.flatMap(({ joined }) => joined)];
        if (known.some((other) => other.key === key)) throw new InputError('That key is in use. Make a new one.');
        // Checkpoints are kept by id, so not even a revoked agent's id is given out again.
        const stem = [...name].slice(0, LONGEST_NAME).join('');
        do id = `${stem}-${randomBytes(2).toString('hex')}`;
        while (isTaken(id) || known.some((other) => other.id === id));
        // Counted first: a crash may then waste a use, but never gives one too many.
        invitation.joined.push({ id, key });
        writeInvitations(this.dataFolder, all);
        this.options.log.info(`${JSON.stringify(id)} joins with invitation ${invitation.id}`);
      }
      const admission = { id, site: this.site, nats: this.options.outwardNatsUrl };
      if (!this.authority) return admission;
      const { enrollKey } = await import('../identity/enroll-key.js');
      const jwt = await enrollKey(this.dataFolder, { id, site: this.site, key });
      return { ...admission, credentials: { ca: this.authority, jwt } };
    });
  }

  async leave(id: string, signature: Uint8Array): Promise<void> {
    const device = this.stored()
      .flatMap(({ joined }) => joined)
      .find((each) => each.id === id);
    if (!device || !nkeys.fromPublic(device.key).verify(leavingStatement(id), signature))
      throw new HttpError(403, 'Only a device that joined by invitation can leave in this way, and only with its key.');
    // The operator may have enrolled the id again since, with another key.
    if (this.agents().some(({ key, revokedAt }) => key === device.key && !revokedAt)) await this.revoke(id);
  }

  enrolled(): EnrolledAgent[] {
    const invitationOf = new Map(this.stored().flatMap(({ id, joined }) => joined.map(({ key }) => [key, id])));
    return this.agents().map(({ id, role, key, enrolledAt, revokedAt }) => ({
      id,
      role,
      enrolledAtMs: Date.parse(enrolledAt),
      revokedAtMs: revokedAt ? Date.parse(revokedAt) : null,
      invitation: invitationOf.get(key) ?? null,
    }));
  }

  async revoke(id: string): Promise<void> {
    if (!this.authority || !this.agents().some((agent) => agent.id === id))
      throw new NotFoundError(`No agent ${JSON.stringify(id)} is enrolled here. An open site enrols nobody.`);
    const { revoke } = await import('../identity/revoke.js');
    const { publishAccounts } = await import('../identity/publish.js');
    await revoke({ dataFolder: this.dataFolder, ids: [id], site: this.site });
    await publishAccounts(this.dataFolder, this.broker.url, this.options.log).catch((error) => {
      throw new EdgesplitError(
        `The revocation is recorded but NOT yet in force. ${messageOf(error)} Then revoke again.`,
      );
    });
  }

  modelBytes(job: Job): Promise<ModelBytes> {
    const tryAgainNextTime = (): null => {
      this.estimate = undefined;
      return null;
    };
    if (this.estimate?.job !== job) this.estimate = { job, bytes: estimateModelBytes(job).catch(tryAgainNextTime) };
    return unlessAborted(this.estimate.bytes, AbortSignal.timeout(ESTIMATE_WITHIN_MS)).catch(() => null);
  }

  agentFile(): Promise<string> {
    this.agentPath ??= findAgentFile(this.dataFolder);
    return this.agentPath;
  }

  private stored(): StoredInvitation[] {
    return readInvitations(this.dataFolder).filter(({ site }) => site === this.site);
  }

  private withSecret(invitations: StoredInvitation[], secret: string): StoredInvitation {
    const digest = shortDigest(secret);
    const found = invitations.find(({ secretDigest, site }) => secretDigest === digest && site === this.site);
    if (!found) throw new JoinRefusal('unknown');
    return found;
  }

  private agents(): (Identity & Pick<EnrolledAgent, 'role'>)[] {
    return (readRegister(this.dataFolder)?.identities ?? []).flatMap(({ role, ...identity }) =>
      identity.site === this.site && (role === 'device' || role === 'server') ? [{ role, ...identity }] : [],
    );
  }

  private async checkCanEnrol(): Promise<void> {
    if (!this.authority) {
      // A password in the broker's address is the operator's, and must not be handed to a device.
      if (this.options.isOpen && !this.broker.url.includes('@')) return;
      throw new InputError(
        'The broker at --nats has no identities from edgesplit, so an invitation could not confine a device. Use the embedded broker, or one from `edgesplit enroll`.',
      );
    }
    const { holdsAuthority } = await import('../identity/enroll-key.js');
    if (!(await holdsAuthority(this.dataFolder, this.authority)))
      throw new InputError(
        "This coordinator's data folder does not hold the site's authority, so it cannot enrol anyone. Run it with the --data that its credentials were enrolled in, or use `edgesplit enroll` there.",
      );
  }
}
