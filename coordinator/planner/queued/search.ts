// The moves of the search. They work alike whether cells are judged by the model or by a play.
import { gaussian, type Random } from '../../../shared/base/random.js';
import { clamp, median } from '../../../shared/base/statistics.js';
import type { Cells, Trial } from './cells.js';
import { type Choice, NOWHERE, withCorrection } from './choices.js';
import type { Firmness } from './claims.js';
import { Offers } from './offers.js';

/** Judging a cell takes a pass over its members, so those of a large one move in batches, one for each so many. */
const BATCHES_PER_CELL = 24;
/** One device changes the prices of a cell this small so much that several offers are tried, and the clock with them. */
const SMALL_CELL = 10;
const SMALL_CELL_OFFERS = 3;
/** A descent ends with the pass that saves less than this part of the cost. */
const LEAST_PASS_GAIN = { smallFleet: 1e-3, other: 2e-3 };
/** A fleet this small is quick to search, and one device is much of its cost, so no move is skipped. */
const MOST_SMALL_DEVICES = 20;
/** A smaller saving, as a part of the cells' cost, may be only the tolerance of the model's price. */
const LEAST_TRIAL_GAIN = 1e-6;
/** The likeliest to pay come first. Once one has paid, a fleet that is not small skips the other for that part. */
const FIRMNESS_CHANGES: { part: keyof Firmness; factor: number }[] = [
  { part: 'band', factor: 0.5 },
  { part: 'server', factor: 0.6 },
  { part: 'server', factor: 1.5 },
  { part: 'band', factor: 1.6 },
];
/** A change that has been tried on this many cells, and saved less than this part of their cost, is not played in a large one. */
const FIRMNESS_SAMPLE = 4;
const LEAST_FIRMNESS_GAIN = 2e-3;
/** The spread of a random change to a claim: a part of the step for the server's, a logarithm for the band's. */
const GRACE_SPREAD = 0.25;
const CLAIM_SPREAD = 1.5;

const isSame = (a: Choice, b: Choice): boolean =>
  a.route.link === b.route.link && a.cut === b.cut && a.level === b.level && a.route.txPowerW === b.route.txPowerW;

export class Search {
  readonly offers: Offers;

  private readonly fleet: Cells;
  private readonly random: Random;
  private readonly isLate: () => boolean;

  constructor(fleet: Cells, random: Random, isLate: () => boolean) {
    this.fleet = fleet;
    this.offers = new Offers(fleet.choices, fleet.prices);
    this.random = random;
    this.isLate = isLate;
  }

  get isSmall(): boolean {
    return this.fleet.choices.problem.deviceCount <= MOST_SMALL_DEVICES;
  }

  private keepIfBetter(trial: Trial): boolean {
    let cost = 0;
    for (const cell of trial.cells) cost += cell.cost;
    const isBetter = trial.extraCost < -LEAST_TRIAL_GAIN * cost;
    if (isBetter) this.fleet.keep(trial);
    return isBetter;
  }

  /** Gives each device and each server its best move in turn, until a pass saves next to nothing. */
  descend(mostPasses: number): void {
    const { fleet } = this;
    for (let pass = 0, before = fleet.cost; pass < mostPasses; pass++) {
      const groups = [...fleet.cells.map(({ members }) => members), fleet.chosen.filter(isLocal)];
      for (let server = 0; server < groups.length; server++) {
        if (this.isLate()) return;
        this.moveMembers(groups[server]);
        if (server < fleet.cells.length) this.setClock(server);
      }
      const after = fleet.cost;
      if (!(after < before * (1 - LEAST_PASS_GAIN[this.isSmall ? 'smallFleet' : 'other']))) return;
      before = after;
    }
  }

  private setClock(server: number): void {
    const cell = this.fleet.cells[server];
    if (cell.members.length > 0)
      this.keepIfBetter(this.fleet.withBestClocks({ moves: [], cells: [cell], extraCost: 0 }));
  }

  private moveMembers(members: readonly Choice[]): void {
    const { fleet, offers } = this;
    const batchSize = Math.ceil(members.length / BATCHES_PER_CELL);
    let batch: Choice[] = [];
    for (const { route } of members) {
      const present = fleet.chosen[route.device];
      const ranked = offers.best(present).filter(({ choice }) => !isSame(choice, present));
      if (members.length <= SMALL_CELL) {
        ranked
          .slice(0, SMALL_CELL_OFFERS)
          .some(({ choice }) => this.keepIfBetter(this.withClocksIfSmall(fleet.tryMoves([choice]))));
        continue;
      }
      if (!(ranked[0]?.cost < offers.costOf(present)) || batch.push(ranked[0].choice) < batchSize) continue;
      this.keepBatch(batch);
      batch = [];
      if (this.isLate()) return;
    }
    if (batch.length > 0) this.keepBatch(batch);
  }

  /** Devices that all saw the same low price may overshoot together, so a batch that fails is halved. */
  private keepBatch(batch: readonly Choice[]): void {
    for (let size = batch.length; size > 0; size >>= 1)
      if (this.keepIfBetter(this.fleet.tryMoves(batch.slice(0, size)))) return;
  }

  private withClocksIfSmall(trial: Trial): Trial {
    return trial.cells.every(({ members }) => members.length <= SMALL_CELL) ? this.fleet.withBestClocks(trial) : trial;
  }

  private pick<Item>(items: readonly Item[]): Item {
    return items[Math.floor(this.random() * items.length)];
  }

  /** Mostly one step either way, and sometimes several. */
  private nudge(value: number, low: number, high: number): number {
    const size = 1 + Math.floor((this.random() ** 3 * (high - low)) / 2);
    const step = this.random() < 0.5 ? -size : size;
    return clamp(value + step < low || value + step > high ? value - step : value + step, low, high);
  }

  /** Another cut, another clock, or both, on the same link. */
  private varied(present: Choice): Choice {
    const { choices } = this.fleet;
    const { device, link } = present.route;
    const route = this.pick(choices.routesOn(device, link));
    const cut = this.nudge(clamp(present.cut, route.lowCut, route.highCut), route.lowCut, route.highCut);
    const level = this.nudge(present.level, 0, choices.deviceClocks[device].count - 1);
    const kind = this.random();
    if (kind < 0.4) return this.offers.on(route, present.level, cut, cut).choice;
    return choices.choose(
      route,
      kind < 0.7 ? clamp(present.cut, route.lowCut, route.highCut) : cut,
      kind < 0.85 ? level : present.level,
    );
  }

  /** The device on a link, at the cut that the prices suggest, or at one that is likely if they are about to change. */
  private placed(present: Choice, link: number, likelyCut: number): Choice {
    const route = this.pick(this.fleet.choices.routesOn(present.route.device, link));
    if (this.random() < 0.5) return this.offers.on(route, present.level).choice;
    const cut = clamp(likelyCut, route.lowCut, route.highCut);
    return this.offers.on(route, present.level, cut, cut).choice;
  }

  /** The device goes elsewhere, and at times one that was there takes its place or moves on. */
  private relocation(present: Choice, links: readonly number[]): Choice[] {
    const { choices, cells } = this.fleet;
    const { device, server } = present.route;
    const local = this.random() * (links.length + 1) < 1 ? choices.local(device) : undefined;
    if (local) return [local];
    // The links are ranked, and the first are the likeliest.
    const move = this.placed(present, links[Math.floor(this.random() ** 2 * links.length)], present.cut);
    const { members } = cells[move.route.server];
    if (move.route.server === server || members.length === 0 || this.random() < 0.5) return [move];
    const other = this.pick(members);
    const back = choices.problem.linkTo(other.route.device, server);
    return back < 0 ? [move] : [move, this.placed(other, back, other.cut)];
  }

  private randomTrial(rankedLinks: readonly number[][], claimsPart: number): Trial {
    const { fleet, random } = this;
    const present = this.pick(fleet.chosen);
    const { device, server } = present.route;
    const kind = random();
    if (server !== NOWHERE && random() < claimsPart) {
      const change =
        kind < 0.6
          ? { graceShift: present.correction.graceShift + GRACE_SPREAD * gaussian(random) }
          : { claimFactor: present.correction.claimFactor * Math.exp(CLAIM_SPREAD * gaussian(random)) };
      return fleet.tryMoves([withCorrection(present, change)]);
    }
    if (server === NOWHERE || kind < 0.45) return fleet.tryMoves(this.relocation(present, rankedLinks[device]));
    if (kind < 0.88) return fleet.tryMoves([this.varied(present)]);
    return fleet.tryServer(
      server,
      this.nudge(fleet.cells[server].level, 0, fleet.choices.serverClocks[server].count - 1),
    );
  }

  /**
   * Simulated annealing, until `progress` reaches 1. `heat` is the first temperature, as a part of the mean device's
   * cost. `claimsPart` of the moves change a claim, which only a play can judge.
   */
  anneal(progress: () => number, heat: number, claimsPart: number): void {
    const { fleet, random } = this;
    const rankedLinks: number[][] = [];
    for (const present of fleet.chosen) {
      if (this.isLate()) return;
      rankedLinks.push([...new Set(this.offers.rankRoutes(present).map(({ link }) => link))]);
    }
    const before = fleet.snapshot();
    const costBefore = fleet.cost;
    const firstTemperature = heat * median(fleet.chosen.map((choice) => this.offers.costOf(choice)));
    for (let done = progress(); done < 1 && !this.isLate(); done = progress()) {
      const trial = this.randomTrial(rankedLinks, claimsPart);
      if (trial.extraCost < -firstTemperature * (1 - done) ** 2 * Math.log(1 - random())) fleet.keep(trial);
    }
    if (fleet.cost > costBefore) fleet.restore(before);
  }

  /** Tries each cell's claims firmer and softer. Only a play can judge that. */
  tuneFirmness(): void {
    const { fleet } = this;
    const changes = FIRMNESS_CHANGES.map((change) => ({ ...change, tried: 0, saved: 0 }));
    for (const { server, members, level, cost } of [...fleet.cells]) {
      const settled = new Set<keyof Firmness>();
      for (const change of members.length > 1 ? changes : []) {
        if (this.isLate()) return;
        const { part, factor, tried, saved } = change;
        const isFruitless = tried >= FIRMNESS_SAMPLE && saved / tried < LEAST_FIRMNESS_GAIN;
        if ((settled.has(part) && !this.isSmall) || (isFruitless && members.length > SMALL_CELL)) continue;
        const { firmness } = fleet.cells[server];
        const trial = fleet.tryServer(server, level, { ...firmness, [part]: firmness[part] * factor });
        change.tried++;
        if (!this.keepIfBetter(trial)) continue;
        change.saved -= trial.extraCost / cost;
        settled.add(part);
      }
    }
  }
}

const isLocal = ({ route }: Choice): boolean => route.server === NOWHERE;
