// The routes of invitations: the operator's, and those that a device uses with no token.
import {
  type InvitationPreview,
  inviteBodySchema,
  JOIN_PATHS,
  leaveBodySchema,
  previewBodySchema,
  redeemBodySchema,
} from '../../../shared/api/joining.js';
import { API } from '../../../shared/api/paths.js';
import { nowS } from '../../../shared/async/time.js';
import { parseInput } from '../../../shared/base/validation.js';
import type { Route } from '../../site/extension.js';
import type { Site } from '../../site/site.js';
import { JoinRefusal, type Registrar } from './registrar.js';

/** From one address, right or wrong. A device needs two or three, and a class may share one address. */
export const JOIN_TRIES_PER_MINUTE = 120;
const MOST_SERVERS_NAMED = 20;

/** The counts are cleared every minute, so they cannot grow. */
export class JoinLimit {
  private sinceS = nowS();
  private readonly tries = new Map<string, number>();

  count(address: string): void {
    if (nowS() - this.sinceS > 60) {
      this.tries.clear();
      this.sinceS = nowS();
    }
    const tries = (this.tries.get(address) ?? 0) + 1;
    this.tries.set(address, tries);
    if (tries > JOIN_TRIES_PER_MINUTE) throw new JoinRefusal('too-many-tries');
  }
}

export const isDevicePath = (path: string): boolean =>
  path === JOIN_PATHS.preview || path === JOIN_PATHS.redeem || path === JOIN_PATHS.leave;

async function preview(site: Site, registrar: Registrar, secret: string): Promise<InvitationPreview> {
  const { expiresAtMs } = registrar.find(secret);
  const { job } = site.settings();
  const servers = site.fleet().agents.filter(({ role, online }) => role === 'server' && online);
  return {
    site: site.broker.site,
    isSecure: registrar.authority !== undefined,
    expiresAtMs,
    job,
    modelBytes: job && (await registrar.modelBytes(job)),
    servers: servers.slice(0, MOST_SERVERS_NAMED).map(({ id }) => id),
  };
}

/** Those whose path `isDevicePath` are let through with no token: their bodies hold the proof. */
export function joiningRoutes(site: Site, registrar: Registrar): Route[] {
  const forDevice = (path: string, handle: (body: unknown) => unknown): Route => ({
    method: 'POST',
    path,
    access: 'read',
    handle: ({ body }) => handle(body),
  });
  const forOperator = (method: Route['method'], path: string, handle: Route['handle']): Route => ({
    method,
    path: `${API}/${path}`,
    access: 'operate',
    handle,
  });
  return [
    forDevice(JOIN_PATHS.preview, (body) =>
      preview(site, registrar, parseInput(previewBodySchema, body, 'The body').secret),
    ),
    forDevice(JOIN_PATHS.redeem, (body) =>
      registrar.redeem(parseInput(redeemBodySchema, body, 'The body'), (id) => site.agent(id) !== undefined),
    ),
    forDevice(JOIN_PATHS.leave, async (body) => {
      const { id, signature } = parseInput(leaveBodySchema, body, 'The body');
      await registrar.leave(id, Buffer.from(signature, 'base64'));
      return { status: 'ok' };
    }),
    forOperator('POST', 'invitations', ({ body = {} }) =>
      registrar.invite(parseInput(inviteBodySchema, body, 'The body')),
    ),
    forOperator('GET', 'invitations', () => ({ invitations: registrar.invitations() })),
    forOperator('DELETE', 'invitations/:id', ({ params }) => registrar.withdraw(params.id)),
    forOperator('GET', 'enrolled', () => ({ agents: registrar.enrolled() })),
    forOperator('DELETE', 'enrolled/:id', async ({ params }) => {
      await registrar.revoke(params.id);
      return { agents: registrar.enrolled() };
    }),
  ];
}
