// A client of the coordinator's HTTP API. It uses node:http because `fetch` cannot be given an authority to trust.
import { type IncomingMessage, request as plainRequest } from 'node:http';
import { request as secureRequest } from 'node:https';
import { createInterface } from 'node:readline';
import { text as readAll } from 'node:stream/consumers';
import type { z } from 'zod';
import {
  type AgentDetail,
  agentDetailSchema,
  apiErrorSchema,
  type Changed,
  changedSchema,
  DEFAULT_COORDINATOR_URL,
  settingsAnswerSchema,
} from '../api/bodies.js';
import { type FleetView, fleetViewSchema, type LivePlan, livePlanSchema } from '../api/fleet-view.js';
import { type InviteBody, type NewInvitation, newInvitationSchema } from '../api/joining.js';
import { API, pathWithId } from '../api/paths.js';
import { codeOf, EdgesplitError, InputError, messageOf } from '../base/errors.js';
import type { Job } from '../protocol/job.js';
import { type StoredStep, storedStepSchema } from '../protocol/measurement.js';
import type { Settings, SettingsChange } from '../protocol/settings.js';

export interface CoordinatorAccess {
  url: string;
  token?: string;
  /** PEM of the authority that signed the coordinator's certificate. It replaces the system's authorities. */
  ca?: string;
}

export interface RequestOptions {
  body?: unknown;
  signal?: AbortSignal;
  /** How long the coordinator may stay silent. A change is answered only after the replan. */
  timeoutS?: number;
}

/** A request that failed for another cause than bad input. `status` is absent when no answer came. */
export class ApiError extends EdgesplitError {
  constructor(
    message: string,
    readonly status?: number,
  ) {
    super(message);
  }
}

type HttpMethod = 'GET' | 'PUT' | 'POST' | 'PATCH' | 'DELETE';
const DEFAULT_TIMEOUT_S = 120;

/** The origin of an address as people give it: the dashboard's link will do, and so will `host:port`. */
export function parseCoordinatorUrl(text: string): URL {
  const full = text.includes('://') ? text.trim() : `http://${text.trim()}`;
  if (!/^https?:\/\/[^/]/i.test(full) || !URL.canParse(full))
    throw new InputError(`That is not a coordinator's address. Write it like ${DEFAULT_COORDINATOR_URL}.`);
  return new URL(new URL(full).origin);
}

export function explainUnreachable(url: string, error: unknown): string {
  const cause = codeOf(error) ?? messageOf(error);
  if (/CERT|SIGNATURE/.test(cause))
    return `The coordinator at ${url} could not be trusted over TLS (${cause}). Pass --ca with the ca.pem from its data folder, and use an address that its certificate names.`;
  if (/EPROTO|SSL/.test(cause)) return `The coordinator at ${url} does not speak TLS. Start --url with http://.`;
  if (cause === 'ECONNRESET' && url.startsWith('http:'))
    return `The coordinator at ${url} closed the connection. If it uses TLS, start --url with https://.`;
  return `Cannot reach the coordinator at ${url} (${cause}). Start \`edgesplit coordinator\` or \`edgesplit demo\`, or point --url at a running one.`;
}

export function explainUnauthorized(url: string, hasToken: boolean): string {
  return `The coordinator at ${url} ${hasToken ? 'refused the token' : 'needs a token'}. Set EDGESPLIT_TOKEN to the operator's token, or pass --data with the coordinator's data folder.`;
}

export class ApiClient {
  readonly url: string;

  constructor(readonly access: CoordinatorAccess) {
    this.url = parseCoordinatorUrl(access.url).origin;
    if (/[^ -~]/.test(access.token ?? ''))
      throw new InputError('The token holds a line break or a character outside ASCII. Copy it again.');
  }

  /** The body of a successful answer, as it arrives. Status 400 throws an `InputError`, and others an `ApiError`. */
  async open(method: HttpMethod, path: string, options: RequestOptions = {}): Promise<IncomingMessage> {
    const response = await this.send(method, path, options);
    const status = response.statusCode ?? 0;
    if (status >= 200 && status < 300) return response;
    const text = await readAll(response).catch(() => '');
    if (status === 401) throw new ApiError(explainUnauthorized(this.url, Boolean(this.access.token)), status);
    const { error } = this.parse(text, apiErrorSchema, status);
    throw status === 400 || status === 413 ? new InputError(error) : new ApiError(error, status);
  }

  async request<Schema extends z.ZodType>(
    method: HttpMethod,
    path: string,
    schema: Schema,
    options: RequestOptions = {},
  ): Promise<z.output<Schema>> {
    const response = await this.open(method, path, options);
    return this.parse(await readAll(response).catch((error) => this.fail(error, options.signal)), schema);
  }

  /** Reads an answer that holds one JSON value a line. */
  async *lines<Schema extends z.ZodType>(
    path: string,
    schema: Schema,
    options: RequestOptions = {},
  ): AsyncGenerator<z.output<Schema>> {
    const response = await this.open('GET', path, options);
    try {
      for await (const line of createInterface({ input: response })) yield this.parse(line, schema);
    } catch (error) {
      if (error instanceof ApiError) throw error;
      this.fail(error, options.signal);
    } finally {
      response.destroy();
    }
  }

  fleet(): Promise<FleetView> {
    return this.request('GET', `${API}/fleet`, fleetViewSchema);
  }

  plan(): Promise<LivePlan> {
    return this.request('GET', `${API}/plan`, livePlanSchema);
  }

  agent(id: string): Promise<AgentDetail> {
    return this.request('GET', pathWithId(`${API}/agents/:id`, id), agentDetailSchema);
  }

  settings(): Promise<Settings> {
    return this.request('GET', `${API}/settings`, settingsAnswerSchema);
  }

  change(change: SettingsChange): Promise<Changed> {
    return this.request('PATCH', `${API}/settings`, changedSchema, { body: change });
  }

  /** Null stops training. */
  setJob(job: Job | null): Promise<Changed> {
    return this.request(job ? 'PUT' : 'DELETE', `${API}/job`, changedSchema, { body: job ?? undefined });
  }

  invite(body: Partial<InviteBody> = {}): Promise<NewInvitation> {
    return this.request('POST', `${API}/invitations`, newInvitationSchema, { body });
  }

  steps({ sinceMs, device }: { sinceMs: number; device?: string }): AsyncGenerator<StoredStep> {
    const query = new URLSearchParams({ sinceMs: String(sinceMs), ...(device !== undefined && { device }) });
    return this.lines(`${API}/steps?${query}`, storedStepSchema);
  }

  /** The answer, whatever its status. */
  send(method: HttpMethod, path: string, options: RequestOptions): Promise<IncomingMessage> {
    const { body, signal, timeoutS = DEFAULT_TIMEOUT_S } = options;
    const { token, ca } = this.access;
    const json = body === undefined ? undefined : JSON.stringify(body);
    const headers = {
      ...(token && { authorization: `Bearer ${token}` }),
      ...(json && { 'content-type': 'application/json', 'content-length': Buffer.byteLength(json) }),
    };
    const start = this.url.startsWith('https:') ? secureRequest : plainRequest;
    return new Promise<IncomingMessage>((resolve, reject) => {
      // A fresh connection each time: a kept one may close just as it is reused, which would look like an outage.
      const settings = { method, path, headers, ca, signal, agent: false, timeout: timeoutS * 1000 };
      const request = start(this.url, settings, resolve).on('error', reject);
      request.on('timeout', () => request.destroy(new Error(`silent for ${timeoutS} s`))).end(json);
    }).catch((error) => this.fail(error, signal));
  }

  private fail(error: unknown, signal?: AbortSignal): never {
    signal?.throwIfAborted();
    throw Object.assign(new ApiError(explainUnreachable(this.url, error)), { cause: error });
  }

  private parse<Schema extends z.ZodType>(text: string, schema: Schema, status = 200): z.output<Schema> {
    try {
      return schema.parse(JSON.parse(text));
    } catch {
      throw new ApiError(
        `${this.url} gave an answer (status ${status}) that this release cannot read. Check that --url names an edgesplit coordinator of the same release.`,
        status,
      );
    }
  }
}
