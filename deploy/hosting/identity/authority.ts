// Signs NATS operator, account and user JWTs, and keeps the register in step with them.
import { statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as jwt from '@nats-io/jwt';
import { sleep } from '../../../shared/async/time.js';
import { EdgesplitError, InputError } from '../../../shared/base/errors.js';
import { LIMITS } from '../../../shared/base/limits.js';
import { waitForFolderLock } from '../../../shared/node/folder-lock.js';
import type { BrokerAccess } from '../../../shared/transport/nats.js';
import { tokenOf } from '../../../shared/transport/subjects.js';
import { type Account, type Identity, type Register, readRegister, registerPath } from '../machine/register.js';
import { writeStored } from '../machine/stored-json.js';
import { type KeyedCertificate, openCertificateAuthority } from './certificates.js';
import { accessOf } from './credentials.js';
import type { Rights } from './permissions.js';

const LOCK_PATIENCE_S = 60;
// NATS revokes what a key was issued before this time. No key is issued twice, so no clock needs to be right.
const FOR_EVER = Date.UTC(2200) / 1000;
const UNLIMITED = { subs: -1, conn: -1, leaf: -1, data: -1, payload: -1 };
const JETSTREAM = { disk_storage: -1, mem_storage: -1, streams: -1, consumer: -1 };

export interface User {
  key: string;
  seed: string;
}

function exportKeys(pair: jwt.KeyPair): User {
  return { key: pair.getPublicKey(), seed: new TextDecoder().decode(pair.getSeed()) };
}

export const newUser = (): User => exportKeys(jwt.createUser());

export function signUser(account: Account, name: string, { key }: Pick<User, 'key'>, rights: Rights): Promise<string> {
  return jwt.encodeUser(tokenOf(name), key, account.seed, { ...rights });
}

async function createRegister(): Promise<Register> {
  const [operator, system] = [jwt.createOperator(), jwt.createAccount()].map(exportKeys);
  const operatorJwt = await jwt.encodeOperator('edgesplit', operator.seed, { system_account: system.key });
  return {
    version: 1,
    operator: { ...operator, jwt: operatorJwt },
    system: { ...system, jwt: '' },
    sites: [],
    identities: [],
  };
}

/** After `sudo edgesplit enroll` the register would be root's, and the coordinator's own user could not start. */
function checkOwner(dataFolder: string): void {
  const owner = ['authority', 'broker']
    .map((name) => statSync(join(dataFolder, name), { throwIfNoEntry: false })?.uid)
    .find((uid) => uid !== undefined);
  if (process.getuid?.() === 0 && owner)
    throw new InputError(`${dataFolder} is another user's. Run this as that user: sudo -u '#${owner}' edgesplit …`);
}

async function lockRegister(dataFolder: string): Promise<() => void> {
  const lock = await waitForFolderLock(dirname(registerPath(dataFolder)), LOCK_PATIENCE_S);
  if ('unlock' in lock) return lock.unlock;
  throw new EdgesplitError(`Process ${lock.holderPid} is still changing ${dataFolder}. Try again when it has ended.`);
}

export class Authority {
  private constructor(
    readonly register: Register,
    readonly certificate: KeyedCertificate,
  ) {}

  /** Opens the authority, creating it if need be, and stores what `change` did. One process does so at a time. */
  static async update<T>(dataFolder: string, change: (authority: Authority) => T | Promise<T>): Promise<T> {
    checkOwner(dataFolder);
    const certificate = await openCertificateAuthority(dataFolder);
    const unlock = await lockRegister(dataFolder);
    try {
      const authority = new Authority(readRegister(dataFolder) ?? (await createRegister()), certificate);
      const result = await change(authority);
      await authority.signAccounts();
      writeStored(registerPath(dataFolder), authority.register);
      return result;
    } finally {
      unlock();
    }
  }

  /** Creates the site's account if it has none. */
  account(site: string): Account {
    const { sites } = this.register;
    const known = sites.find((account) => account.site === site);
    if (known) return known;
    sites.push({ site, ...exportKeys(jwt.createAccount()), jwt: '' });
    return sites[sites.length - 1];
  }

  /** For this process alone: the key is never stored. */
  async access(account: Account, rights: Rights, url: string, site: string): Promise<BrokerAccess> {
    const user = newUser();
    const signed = await signUser(account, 'authority', user, rights);
    return accessOf({ nats: url, site, ca: this.certificate.cert, jwt: signed, seed: user.seed });
  }

  /** Signs each account that is new or has new revocations. */
  async signAccounts(): Promise<void> {
    const { system, sites, identities } = this.register;
    const revoked = identities.filter(({ revokedAt }) => revokedAt !== undefined);
    const leaves = revoked.filter(({ role }) => role === 'leaf');
    await this.signAccount(system, 'system', UNLIMITED, leaves);
    for (const account of sites) {
      const ofSite = revoked.filter(({ site }) => site === account.site);
      await this.signAccount(account, account.site, { ...UNLIMITED, ...JETSTREAM }, ofSite);
    }
  }

  private async signAccount(
    account: Account,
    name: string,
    limits: jwt.OperatorLimits,
    revoked: Identity[],
  ): Promise<void> {
    const earlier = account.jwt ? jwt.decode<jwt.Account>(account.jwt) : undefined;
    if (earlier && Object.keys(earlier.nats.revocations ?? {}).length === revoked.length) return;
    // Of two versions of an account, brokers keep the later, and they tell time in whole seconds.
    if (earlier) await sleep(Math.min(1, earlier.iat + 1.01 - Date.now() / 1000));
    const revocations = Object.fromEntries(revoked.map(({ key }) => [key, FOR_EVER]));
    const signer = this.register.operator.seed;
    account.jwt = await jwt.encodeAccount(name, account.key, { limits, revocations }, { signer });
    if (account.jwt.length > LIMITS.messageBytes)
      throw new EdgesplitError(
        `Site ${name} would have ${revoked.length} revocations, more than one NATS account can carry. Enrol its agents under a new --site.`,
      );
  }
}
