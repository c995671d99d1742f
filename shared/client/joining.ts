// A device's side of an invitation. Nothing here needs Node.
import type { z } from 'zod';
import { healthSchema } from '../api/bodies.js';
import {
  admissionSchema,
  type InvitationPreview,
  invitationPreviewSchema,
  JOIN_PATHS,
  leavingStatement,
  type Membership,
  type RefusalReason,
  refusalSchema,
} from '../api/joining.js';
import { sleep } from '../async/time.js';
import { EdgesplitError, messageOf } from '../base/errors.js';
import { newDeviceKey, signWithSeed } from '../transport/device-key.js';

const TIMEOUT_MS = 30_000;
const REDEEM_TRIES = 3;
const RETRY_S = 1;

/** The message can be shown as it is. `unavailable` and `too-many-tries` may pass; the others are final. */
export class JoinError extends EdgesplitError {
  constructor(
    message: string,
    readonly reason: RefusalReason | 'unavailable' | 'refused',
  ) {
    super(message);
  }
}

/** Sends JSON to a path of the coordinator. */
export type Post = (path: string, body: unknown) => Promise<{ status: number; text: string }>;

function postTo(origin: string): Post {
  return async (path, body) => {
    try {
      const signal = AbortSignal.timeout(TIMEOUT_MS);
      const response = await fetch(origin + path, { method: 'POST', body: JSON.stringify(body), signal });
      return { status: response.status, text: await response.text() };
    } catch (error) {
      throw new JoinError(
        `Cannot reach the coordinator at ${origin} (${messageOf(error)}). Check that this device is on its network, and try again.`,
        'unavailable',
      );
    }
  };
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

async function ask<Schema extends z.ZodType>(
  coordinator: string | Post,
  path: string,
  body: unknown,
  schema: Schema,
): Promise<z.output<Schema>> {
  const { status, text } = await (typeof coordinator === 'string' ? postTo(coordinator) : coordinator)(path, body);
  const document = parseJson(text);
  const answer = schema.safeParse(document);
  if (status === 200 && answer.success) return answer.data;
  const refusal = refusalSchema.safeParse(document).data;
  throw new JoinError(
    refusal?.error ?? `The answer (status ${status}) is not an edgesplit coordinator's. Check the link.`,
    refusal?.reason ?? (status >= 500 ? 'unavailable' : 'refused'),
  );
}

/** Uses nothing up. `coordinator` is its origin, or a way to reach it. */
export function previewInvitation(coordinator: string | Post, secret: string): Promise<InvitationPreview> {
  return ask(coordinator, JOIN_PATHS.preview, { secret }, invitationPreviewSchema);
}

/** The device's key is made here, and only its public half is sent. An answer that is lost is asked for again. */
export async function redeemInvitation(coordinator: string | Post, secret: string, name?: string): Promise<Membership> {
  const { key, seed } = newDeviceKey();
  const body = { secret, key, name };
  for (let tries = 1; ; tries++) {
    try {
      const admission = await ask(coordinator, JOIN_PATHS.redeem, body, admissionSchema);
      return { version: 1, ...admission, seed };
    } catch (error) {
      if (tries === REDEEM_TRIES || !(error instanceof JoinError && error.reason === 'unavailable')) throw error;
    }
    await sleep(RETRY_S);
  }
}

/** The device revokes itself, for good. Stop its agent first, so that it can save. */
export async function leaveSite(coordinator: string | Post, { id, seed }: Membership): Promise<void> {
  const signature = btoa(String.fromCharCode(...signWithSeed(seed, leavingStatement(id))));
  await ask(coordinator, JOIN_PATHS.leave, { id, signature }, healthSchema.pick({ status: true }));
}
