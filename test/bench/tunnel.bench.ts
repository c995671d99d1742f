// NATS through a secure coordinator's port, against the broker's own: `npm run bench -- tunnel [fast|slow]`.
// The client is Node's `fetch` and undici's WebSocket, in the coordinator's process.

import { assemble } from '../../agent/assemble.js';
import { parseAgentConfig } from '../../agent/config.js';
import { nodePlatform } from '../../agent/node/platform.js';
import { accessOf } from '../../deploy/hosting/identity/credentials.js';
import { parseInvitationLink } from '../../shared/api/joining.js';
import { nowS, sleep } from '../../shared/async/time.js';
import { median } from '../../shared/base/statistics.js';
import { listCheckpoints } from '../../shared/client/checkpoints.js';
import { redeemInvitation } from '../../shared/client/joining.js';
import { DEMO_JOB } from '../../shared/protocol/job.js';
import { Broker } from '../../shared/transport/nats.js';
import { Subjects } from '../../shared/transport/subjects.js';
import { connectThroughCoordinator } from '../../shared/transport/tunnel/connect.js';
import { log } from '../support/identities.js';
import { pageNetwork, startInvitingSite } from '../support/invited-site.js';
import { until } from '../support/processes.js';
import { type LinkShape, startRelay } from '../support/relay.js';
import { figure, target } from './target.js';

const WAYS = ['socket', 'websocket', 'fetch'] as const;
const SLOW_LINK = { bitsPerS: 200e3, delayS: 0.3 };
const SLOW_JOB = { ...DEMO_JOB, rank: 24, steps: 6, evaluateEverySteps: null };
const RESET_AFTER_S = 30;

const running = await startInvitingSite({ secure: true, settings: { job: null } });
Object.assign(globalThis, pageNetwork(running.hosted.access.ca));
const ends: (() => unknown)[] = [];

/** A new device, and its way to the broker: over a relay of its own, if a shape is given. */
async function join(way: (typeof WAYS)[number], shape?: LinkShape) {
  const { origin, secret } = parseInvitationLink((await running.api.invite()).url);
  const membership = await redeemInvitation(origin, secret, way);
  const { id, site, seed, nats, credentials = { ca: '', jwt: '' } } = membership;
  const directPort = Number(new URL(way === 'socket' ? nats : origin).port);
  const relay = shape && (await startRelay(directPort, shape));
  ends.push(() => relay?.close());
  const address = `127.0.0.1:${relay?.port ?? directPort}`;
  const options = { name: id, log, inboxPrefix: new Subjects(site).inbox(id), patienceS: Infinity };
  const connect = () =>
    way === 'socket'
      ? Broker.connect(accessOf({ site, seed, nats: `tls://${address}`, ...credentials }), options)
      : connectThroughCoordinator(`https://${address}`, membership, { ...options, carriers: [way] });
  return { id, relay, connect };
}

async function onLoopback() {
  const echoes = [];
  for (const way of WAYS) {
    const { id, connect } = await join(way);
    const connection = await connect();
    ends.push(() => connection.close());
    const subject = connection.subjects.link(id, id);
    const echoS = (messages: number, bytes: number) =>
      new Promise<number>((resolve) => {
        const startedAtS = nowS();
        let heard = 0;
        const stop = connection.subscribe(subject, () => {
          if (++heard < messages) return;
          stop();
          resolve(nowS() - startedAtS);
        });
        for (let sent = 0; sent < messages; sent++) connection.publish(subject, new Uint8Array(bytes));
      });
    echoes.push({ way, echoS, smallS: [] as number[], largeS: [] as number[] });
  }
  for (let round = 0; round < 15; round++)
    for (const { echoS, smallS, largeS } of echoes) {
      smallS.push(await echoS(1, 100));
      largeS.push(await echoS(32, 125_000));
    }
  for (const { way, smallS, largeS } of echoes) {
    figure(`${way}: an echo of 100 bytes`, median(smallS) * 1000, 'ms');
    figure(`${way}: an echo of 4 MB`, 4 / median(largeS), 'MB/s each way');
  }
}

async function onSlowLink() {
  const calm = { emulation: { fadingDb: 0 }, training: { threads: 1 } };
  await running.addAgent({ id: 'edge', role: 'server', ...calm });
  const devices = [];
  for (const way of WAYS) {
    const { id, relay, connect } = await join(way, SLOW_LINK);
    const config = parseAgentConfig({ id, data: running.dataFolder, driver: 'emulator', maxLayers: 1, ...calm });
    const agent = await assemble(config, { ...nodePlatform(config, { log }), connect });
    ends.push(() => agent.crash());
    devices.push({ way, id, relay });
  }
  await running.site.change({ job: SLOW_JOB });
  const startedAtS = nowS();
  const progress = setInterval(() => {
    for (const { id, relay } of devices) {
      const { job, waitingFor } = running.site.agent(id) ?? {};
      log.info({ id, step: job?.step, waitingFor, ...relay?.carried }, `After ${Math.round(nowS() - startedAtS)} s`);
    }
  }, 15_000);
  ends.push(() => clearInterval(progress));
  const reset = sleep(RESET_AFTER_S).then(() => devices.map(({ relay }) => relay?.reset()));
  const finishes = devices.map(async ({ id }) => {
    const hasFinished = async () =>
      (await listCheckpoints(running.api)).some(({ device, step }) => device === id && step === SLOW_JOB.steps);
    await until(`${id} has finished`, hasFinished, 400);
    return nowS() - startedAtS;
  });
  const finishS = await Promise.all(finishes);
  await reset;
  for (const [index, { way, relay }] of devices.entries()) {
    figure(`${way}: from the job's start to its last checkpoint`, finishS[index], 's');
    figure(`${way}: sent up`, (relay?.carried.upBytes ?? 0) / 1000, 'kB');
    if (way !== 'socket') target(`${way} against the socket`, finishS[index] / finishS[0], '×', { atMost: 1.5 });
  }
}

try {
  const [only] = process.argv.slice(2);
  if (only !== 'slow') await onLoopback();
  if (only !== 'fast') await onSlowLink();
} finally {
  for (const end of ends.reverse()) await end();
  await running.stop();
}
