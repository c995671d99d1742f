import { API } from '../../shared/api/paths.js';
import { type TrialDefinition, type TrialStatus, trialListSchema, trialStatusSchema } from '../../shared/api/trial.js';
import { nowS, pause } from '../../shared/async/time.js';
import { EdgesplitError } from '../../shared/base/errors.js';
import { type ApiClient, ApiError } from '../../shared/client/api-client.js';
import type { FileSource } from './out-folder.js';

const POLL_S = 0.25;
/** Long enough for a coordinator's machine to reboot. */
const OUTAGE_PATIENCE_S = 300;
/** For agents that were started a moment ago to appear, and for ready ones to be planned. */
const PLAN_PATIENCE_S = 5;

/** A coordinator's trial routes. Ids are safe in a path as they are. */
export class TrialClient {
  constructor(private readonly api: ApiClient) {}

  get url(): string {
    return this.api.url;
  }

  async list(): Promise<TrialStatus[]> {
    return (await this.api.request('GET', `${API}/trials`, trialListSchema, { timeoutS: 10 })).trials;
  }

  status(id: string): Promise<TrialStatus> {
    return this.api.request('GET', `${API}/trials/${id}`, trialStatusSchema, { timeoutS: 10 });
  }

  start(id: string, definition: TrialDefinition): Promise<TrialStatus> {
    return this.api.request('PUT', `${API}/trials/${id}`, trialStatusSchema, { body: definition });
  }

  stop(id: string): Promise<TrialStatus> {
    return this.api.request('POST', `${API}/trials/${id}/stop`, trialStatusSchema, { body: {} });
  }

  files(id: string): FileSource {
    return (name) => this.api.open('GET', `${API}/trials/${id}/files/${name}`);
  }

  /** Waits while agents prepare the job, and then briefly for their plan. What is still wrong after that, `start` says. */
  async awaitFleet(onWaiting: (detail: string) => void, signal: AbortSignal): Promise<void> {
    for (let preparedAtS = nowS(); nowS() - preparedAtS < PLAN_PATIENCE_S; await pause(POLL_S, signal)) {
      if (signal.aborted) throw new EdgesplitError('Stopped before the first run.');
      const [{ job }, { agents }] = await Promise.all([this.api.settings(), this.api.fleet()]);
      const online = agents.filter((agent) => agent.online && !agent.needsUpgrade);
      const preparing = online.find((agent) => agent.job?.job !== job?.id || agent.job?.state === 'preparing');
      if (!job) return;
      if (preparing) {
        onWaiting(`waiting for ${preparing.id}. ${preparing.waitingFor ?? ''}`);
        preparedAtS = nowS();
        continue;
      }
      const devices = online.filter(({ role, job }) => role === 'device' && job?.state === 'ready');
      if (devices.length > 0 && devices.every(({ waitingFor }) => waitingFor === null)) return;
    }
  }

  /** Reports on the trial until it ends, through a restart of the coordinator. The signal stops the trial. */
  async follow(first: TrialStatus, onStatus: (status: TrialStatus) => void, signal: AbortSignal): Promise<TrialStatus> {
    let status = first;
    for (let heardAtS = nowS(); status.state === 'running'; ) {
      onStatus(status);
      await pause(POLL_S, signal);
      try {
        if (signal.aborted) return await this.stop(status.id);
        status = await this.status(status.id);
        heardAtS = nowS();
      } catch (error) {
        const isOutage = error instanceof ApiError && (error.status ?? 500) >= 500;
        if (!isOutage) throw error;
        if (signal.aborted || nowS() - heardAtS > OUTAGE_PATIENCE_S)
          throw new EdgesplitError(
            `${error.message} Trial ${status.id} goes on when a coordinator is back; the same command then picks it up.`,
          );
        status = { ...status, detail: 'waiting for the coordinator' };
      }
    }
    return status;
  }
}
