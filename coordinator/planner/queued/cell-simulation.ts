// Plays one server and its devices, to predict each device's mean step. A cell is a closed queueing network with nearly
// constant service times, whose devices fall into rhythms that no formula foresees.
//
// Each direction of the band is shared by weight, so it keeps a virtual clock that runs at 1/Σ claims. A transfer ends
// at a virtual time known when it starts, and an event costs a heap operation instead of a pass over the cell.
import { seededRandom, uniform } from '../../../shared/base/random.js';
import type { LinkTiming } from './link-timing.js';
import { MinHeap } from './min-heap.js';

/** Local times vary by up to this fraction. With none, a prediction would rest on a lockstep that no fleet keeps. */
const JITTER = 0.1;
/** Each device reads these from a place of its own, so two plays that differ in one device differ by little else. */
const JITTERS = ((random) => Float64Array.from({ length: 4096 }, () => uniform(random, -1, 1)))(seededRandom('jitter'));
const JITTER_MASK = JITTERS.length - 1;
/** A prime near the table's length over the golden ratio, which spreads the devices' places evenly. */
const JITTER_STRIDE = 2531;
/** A play ends early once the mean device has done this many times the steps asked of the slowest. */
const MOST_STEPS_RATIO = 8;
/** The part of the steps asked for that is warm-up. */
const WARM_UP = 0.1;
/** A narrower band has less noise, so uplink rates are worked out anew: at every change for up to this many senders. */
const EXACT_SENDERS = 2;

export interface Player {
  timing: LinkTiming;
  localS: number;
  serviceS: number;
  txPowerW: number;
  /** Its weight on the band. */
  claim: number;
  /** The server takes the step whose arrival plus this is earliest. */
  graceS: number;
  /** Any integer that stays with the device. */
  seed: number;
}

export class CellSimulation {
  /** By player, after `play`: the mean time on the radio's uplink, at the server, and on the radio's downlink. */
  readonly upS: Float64Array;
  readonly serverS: Float64Array;
  readonly downS: Float64Array;
  /** A measure of the work done so far that does not depend on the machine. */
  stepsPlayed = 0;

  private readonly thinking: MinHeap;
  private readonly sending: MinHeap;
  private readonly waiting: MinHeap;
  private readonly receiving: MinHeap;
  private readonly steps: Int32Array;
  /** When the present step began to send, reached the server, and left it. */
  private readonly sentAtS: Float64Array;
  private readonly arrivedAtS: Float64Array;
  private readonly servedAtS: Float64Array;
  /** The spectral efficiency at which each sender's end was worked out. */
  private readonly nats: Float64Array;

  constructor(capacity: number) {
    this.upS = new Float64Array(capacity);
    this.serverS = new Float64Array(capacity);
    this.downS = new Float64Array(capacity);
    this.thinking = new MinHeap(capacity);
    this.sending = new MinHeap(capacity);
    this.waiting = new MinHeap(capacity);
    this.receiving = new MinHeap(capacity);
    this.steps = new Int32Array(capacity);
    this.sentAtS = new Float64Array(capacity);
    this.arrivedAtS = new Float64Array(capacity);
    this.servedAtS = new Float64Array(capacity);
    this.nats = new Float64Array(capacity);
  }

  /** Plays until the slowest device has done `wantedSteps`. */
  play(players: readonly Player[], wantedSteps: number): void {
    const warmUpSteps = Math.ceil(WARM_UP * wantedSteps);
    this.start(players);
    const endS = players.length > 1 ? this.run(players, wantedSteps, warmUpSteps) : 0;
    for (let at = 0; at < players.length; at++) {
      const steps = this.steps[at];
      if (steps === 0) {
        this.estimateUnplayed(players[at], at, endS);
        continue;
      }
      const counted = steps > warmUpSteps ? steps - warmUpSteps : steps;
      this.upS[at] /= counted;
      // A wait is a difference of two times, which may be so large that a short service is lost in their rounding.
      this.serverS[at] = Math.max(players[at].serviceS, this.serverS[at] / counted);
      this.downS[at] /= counted;
    }
  }

  /** A player's mean step, after `play`. */
  delayS(player: Player, at: number): number {
    return player.localS + fixedS(player.timing) + this.upS[at] + this.serverS[at] + this.downS[at];
  }

  /** For a device that is alone, or that ended no step while the rest played: its step lasts at least that long. */
  private estimateUnplayed(player: Player, at: number, endS: number): void {
    const { timing, serviceS, txPowerW } = player;
    this.upS[at] = timing.upNatS / Math.log1p(timing.snrPerW * txPowerW);
    this.serverS[at] = serviceS;
    this.downS[at] = timing.downS;
    this.serverS[at] += Math.max(0, endS - this.delayS(player, at));
  }

  private start(players: readonly Player[]): void {
    this.thinking.clear();
    this.sending.clear();
    this.waiting.clear();
    this.receiving.clear();
    for (let at = 0; at < players.length; at++) {
      const { localS, timing, seed } = players[at];
      this.steps[at] = this.upS[at] = this.serverS[at] = this.downS[at] = 0;
      this.thinking.push((localS + fixedS(timing)) * Math.abs(JITTERS[(seed * JITTER_STRIDE) & JITTER_MASK]), at);
    }
  }

  /** Works out each sender's end again, for the band that it has now. */
  private retimeSenders(players: readonly Player[], virtualS: number, claims: number): void {
    const { sending, nats } = this;
    const count = sending.size;
    sending.size = 0;
    // Each push writes no further than the place just read.
    for (let place = 0; place < count; place++) {
      const at = sending.items[place];
      const { timing, txPowerW, claim } = players[at];
      const left = (sending.keys[place] - virtualS) * nats[at];
      nats[at] = Math.log1p((timing.snrPerW * txPowerW * claims) / claim);
      sending.push(virtualS + left / nats[at], at);
    }
  }

  /** Returns the time at which it stopped. */
  private run(players: readonly Player[], wantedSteps: number, warmUpSteps: number): number {
    const { thinking, sending, waiting, receiving, steps, sentAtS, arrivedAtS, servedAtS, upS, serverS, downS } = this;
    let nowS = 0;
    let upVirtualS = 0;
    let upClaims = 0;
    let upChanges = 0;
    let downVirtualS = 0;
    let downClaims = 0;
    let served = -1;
    let serviceEndS = Infinity;
    let unfinished = players.length;
    const mostPlayed = this.stepsPlayed + MOST_STEPS_RATIO * wantedSteps * players.length;

    while (unfinished > 0 && this.stepsPlayed < mostPlayed) {
      const thinkEndS = thinking.keys[0];
      const upEndS = sending.size > 0 ? nowS + (sending.keys[0] - upVirtualS) * upClaims : Infinity;
      const downEndS = receiving.size > 0 ? nowS + (receiving.keys[0] - downVirtualS) * downClaims : Infinity;
      const nextS = Math.min(thinkEndS, upEndS, serviceEndS, downEndS);
      if (!(nextS < Infinity)) break;
      if (sending.size > 0) upVirtualS += (nextS - nowS) / upClaims;
      if (receiving.size > 0) downVirtualS += (nextS - nowS) / downClaims;
      nowS = nextS;

      let arrived = -1;
      let ended = -1;
      if (nextS === thinkEndS) {
        const at = thinking.pop();
        const { timing, txPowerW, claim } = players[at];
        sentAtS[at] = nowS;
        if (timing.upNatS === 0) arrived = at;
        else {
          upClaims += claim;
          if (sending.size > 0 && ++upChanges * EXACT_SENDERS >= sending.size) {
            this.retimeSenders(players, upVirtualS, upClaims);
            upChanges = 0;
          }
          this.nats[at] = Math.log1p((timing.snrPerW * txPowerW * upClaims) / claim);
          sending.push(upVirtualS + timing.upNatS / (this.nats[at] * claim), at);
        }
      } else if (nextS === upEndS) {
        arrived = sending.pop();
        upClaims -= players[arrived].claim;
        if (sending.size === 0) upClaims = upVirtualS = 0;
        else if (++upChanges * EXACT_SENDERS >= sending.size) {
          this.retimeSenders(players, upVirtualS, upClaims);
          upChanges = 0;
        }
      } else if (nextS === serviceEndS) {
        const { timing, claim } = players[served];
        servedAtS[served] = nowS;
        if (timing.downS === 0) ended = served;
        else {
          downClaims += claim;
          receiving.push(downVirtualS + timing.downS / claim, served);
        }
        served = -1;
        serviceEndS = Infinity;
      } else {
        ended = receiving.pop();
        downClaims -= players[ended].claim;
        if (receiving.size === 0) downClaims = downVirtualS = 0;
      }

      if (arrived >= 0) {
        arrivedAtS[arrived] = nowS;
        waiting.push(nowS + players[arrived].graceS, arrived);
      }
      if (served < 0 && waiting.size > 0) {
        served = waiting.pop();
        serviceEndS = nowS + players[served].serviceS;
      }
      if (ended < 0) continue;
      if (steps[ended] === warmUpSteps) upS[ended] = serverS[ended] = downS[ended] = 0;
      upS[ended] += arrivedAtS[ended] - sentAtS[ended];
      serverS[ended] += servedAtS[ended] - arrivedAtS[ended];
      downS[ended] += nowS - servedAtS[ended];
      // V8 compiles this loop during the first play, and starts over at any operation that has not run by then.
      this.stepsPlayed++;
      unfinished -= ++steps[ended] === wantedSteps ? 1 : 0;
      // Time on a link that no one shares delays the next step just as local work does, so it is played with that.
      const { localS, timing, seed } = players[ended];
      const jitter = JITTER * JITTERS[(seed * JITTER_STRIDE + steps[ended]) & JITTER_MASK];
      thinking.push(nowS + localS * (1 + jitter) + fixedS(timing), ended);
    }
    return nowS;
  }
}

export function fixedS({ roundTripS, measuredUpS, measuredDownS }: LinkTiming): number {
  return roundTripS + measuredUpS + measuredDownS;
}
