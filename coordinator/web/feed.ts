// The socket.io side of the web server: who may connect, and which site they are shown.
import type { Server as HttpServer } from 'node:http';
import { Server } from 'socket.io';
import { FEED_UNAUTHORIZED, type FeedEvents, type NoEvents, type SiteState } from '../../shared/api/feed.js';
import type { FleetView } from '../../shared/api/fleet-view.js';
import { isOwnMethod } from '../../shared/planning/plan.js';
import type { Job } from '../../shared/protocol/job.js';
import type { Settings } from '../../shared/protocol/settings.js';
import { availableMethods } from '../planner/own/registry.js';
import type { Site } from '../site/site.js';
import { bearerOf, type Gate } from './access.js';
import { Broadcast, type FeedSocket, type Subject } from './broadcast.js';
import type { History } from './history.js';
import { outlookOf, provenGapOf } from './outlook.js';

const MOST_WATCHERS = 256;

interface FeedOptions {
  gate: Gate;
  standbyReason(): string;
  hasEmulator: boolean;
}

const tokenOf = ({ handshake }: FeedSocket): unknown => handshake.auth.token ?? bearerOf(handshake.headers);

export class Feed {
  private readonly io: Server<NoEvents, FeedEvents>;
  private subject?: Subject;
  private broadcast?: Broadcast;

  constructor(
    server: HttpServer,
    private readonly options: FeedOptions,
  ) {
    const { gate } = options;
    this.io = new Server(server, {
      serveClient: false,
      // A client sends nothing but its token.
      maxHttpBufferSize: 16 * 1024,
      connectTimeout: 10_000,
      pingInterval: 10_000,
      allowRequest: ({ headers }, decide) => {
        const cause = gate.foreignCause(headers);
        decide(cause, cause === undefined);
      },
    });
    const { sockets } = this.io.sockets;
    this.io.use((socket, next) => {
      if (!gate.mayRead(socket.handshake.headers, tokenOf(socket))) return next(new Error(FEED_UNAUTHORIZED));
      if (sockets.size < MOST_WATCHERS) return next();
      next(new Error(`The feed has its limit of ${MOST_WATCHERS} clients. Close a dashboard, and try again.`));
    });
    this.io.on('connection', (socket) => {
      socket.emit('access', { operator: gate.isOperator(tokenOf(socket)) });
      this.serve(socket);
      socket.on('disconnect', () => {
        this.broadcast?.remove(socket);
        if (sockets.size === 0) this.endBroadcast();
      });
    });
  }

  /** Returns the function that ends it. */
  follow(site: Site, history: History): () => void {
    let lastJob = site.settings().job;
    const keepJob = ({ job }: Settings): void => {
      lastJob = job ?? lastJob;
    };
    site.emitter.on('settings', keepJob);
    this.show({ site, history, describe: (fleet) => this.describe(site, fleet, lastJob) });
    return () => {
      site.emitter.off('settings', keepJob);
      this.show(undefined);
    };
  }

  /** Clients see a lost connection, not a dismissal, so they keep trying. */
  stop(): void {
    this.io.engine.close();
  }

  private show(subject: Subject | undefined): void {
    this.endBroadcast();
    this.subject = subject;
    for (const socket of this.io.sockets.sockets.values()) this.serve(socket);
  }

  private serve(socket: FeedSocket): void {
    if (!this.subject) return void socket.emit('standby', this.options.standbyReason());
    this.broadcast ??= new Broadcast(this.io.sockets, this.subject);
    this.broadcast.add(socket);
  }

  private endBroadcast(): void {
    this.broadcast?.stop();
    this.broadcast = undefined;
  }

  private describe(site: Site, { agents, ...fleet }: FleetView, lastJob: Job | null): SiteState {
    const { weights, method, job } = site.settings();
    const plan = site.plan();
    return {
      ...fleet,
      atMs: Date.now(),
      emulatedAgents: agents.filter(({ emulated }) => emulated).length,
      hasEmulator: this.options.hasEmulator,
      weights,
      method,
      ownMethods: availableMethods().filter(isOwnMethod),
      job,
      stoppedJob: job ? null : lastJob,
      plan: {
        plannedAtMs: plan.plannedAtMs,
        cause: plan.cause,
        solveMs: plan.solveMs,
        modelLayers: plan.model?.layers ?? null,
        provenGap: provenGapOf(plan),
        unserved: plan.unserved.length,
        ...outlookOf(plan),
      },
    };
  }
}
