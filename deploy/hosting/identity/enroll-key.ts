// Enrols a device that made its own key, so that its secret never leaves it.
import { InputError } from '../../../shared/base/errors.js';
import { type Identity, readRegister } from '../machine/register.js';
import { Authority, signUser } from './authority.js';
import { openCertificateAuthority } from './certificates.js';
import { agentRights } from './permissions.js';

/** Whether the authority with this certificate is the data folder's own. Where there is none, none is made. */
export async function holdsAuthority(dataFolder: string, certificate: string): Promise<boolean> {
  return readRegister(dataFolder) !== undefined && (await openCertificateAuthority(dataFolder)).cert === certificate;
}

/** Gives the device's JWT. Repeating it is harmless. */
export function enrollKey(
  dataFolder: string,
  { id, site, key }: Pick<Identity, 'id' | 'site' | 'key'>,
): Promise<string> {
  return Authority.update(dataFolder, (authority) => {
    const { identities } = authority.register;
    const earlier = identities.find((identity) => identity.key === key);
    if (earlier?.revokedAt) throw new InputError('This device was revoked. Ask for a new invitation.');
    if (!earlier) identities.push({ id, role: 'device', site, key, enrolledAt: new Date().toISOString() });
    return signUser(authority.account(site), id, { key }, agentRights(site, 'device', id));
  });
}
