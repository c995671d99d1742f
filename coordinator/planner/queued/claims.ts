// Turns the steps that a cell's model wants into the claims that bring them about.
import { type CellModel, rationedStepS } from './cell-model.js';
import type { Player } from './cell-simulation.js';
import type { Choice, Choices } from './choices.js';

/** The weakest claim on a band, as a part of the strongest. A device must never be starved outright. */
const LEAST_CLAIM = 1e-3;
/** A device whose quick step is this near to its limit goes first. */
const NEAR_LIMIT = 0.9;
const SHARE_TOLERANCE = 1e-9;
const MOST_NEWTON_STEPS = 100;

/** How firmly a cell's claims follow its model. The best values depend on rhythms that only a play shows. */
export interface Firmness {
  /** A factor on the differences between graces. At 0 the server takes steps as they come. */
  server: number;
  /** A power of the ratios between claims on the band. At 0 all are equal. */
  band: number;
}

export const AS_MODELLED: Firmness = { server: 1, band: 1 };

/** The members of the cell that `model` has just solved, with their claims. Only differences of grace matter. */
export function playersOf(
  choices: Choices,
  model: CellModel,
  members: readonly Choice[],
  firmness: Firmness,
): Player[] {
  const { problem, modelLimitS, lateCost } = choices;
  const { quickS, stepS, rationS, serviceS } = model;
  // With room for all, the order is still that in which devices would be rationed.
  let firstRationed = Infinity;
  for (let at = 0; at < members.length; at++) firstRationed = Math.min(firstRationed, quickS[at] / rationS[at]);
  const rootPrice = Math.max(model.rootPrice, firstRationed);
  const bandPart = (model.upPart + model.downPart) / (model.serverPart + model.upPart + model.downPart);

  let strongest = 0;
  const players = members.map(({ route, localS, correction: { graceShift, claimFactor } }, at): Player => {
    const { device, timing, txPowerW } = route;
    const limitS = modelLimitS[device];
    const isPressed = quickS[at] > NEAR_LIMIT * limitS;
    const secondCost = problem.secondCost[device] + (isPressed ? lateCost[device] : 0);
    const wantedS = isPressed
      ? 0
      : Math.min(rootPrice * rationS[at], limitS < Infinity ? rationedStepS(quickS[at], limitS) : Infinity);
    const radioS = route.upS + route.downS;
    // Where the band is the bottleneck, a transfer must last as long as the device is to wait. Elsewhere those go first
    // whose time is dear and who take little of the band.
    const rationing = radioS / (radioS + stepS[at] - quickS[at]);
    const urgency = ((secondCost * stepS[at]) / radioS) ** (isPressed ? 1 : 1 - bandPart);
    const claim = radioS > 0 ? (rationing * urgency) ** firmness.band * claimFactor : 0;
    strongest = Math.max(strongest, claim);
    return {
      timing,
      localS,
      serviceS: serviceS[at],
      txPowerW,
      claim,
      graceS: (wantedS - quickS[at]) * firmness.server + graceShift * stepS[at],
      seed: problem.position[device],
    };
  });
  for (const player of players) player.claim = Math.max(LEAST_CLAIM, player.claim / strongest || 0);
  return players;
}

/** Parts of the band that add up to 1. A device that uses no radio gets an equal part, which means nothing to it. */
export function bandsOf(players: readonly Player[]): number[] {
  const onRadio = ({ timing }: Player): boolean => timing.upNatS + timing.downS > 0;
  const radios = players.filter(onRadio);
  const meanClaim = radios.reduce((total, { claim }) => total + claim, 0) / radios.length;
  return players.map((player) => (onRadio(player) ? player.claim / meanClaim : 1) / players.length);
}

/** Shares that add up to 1, and under which service/share is each player's grace plus one constant. */
export function sharesOf(players: readonly Player[]): number[] {
  const leastS = players.reduce((least, { graceS }) => Math.min(least, graceS), Infinity);
  const extraS = players.map(({ graceS }) => graceS - leastS);
  // Here one share is 1 already. From below, Newton's method on 1/Σ shares rises to the root.
  let constantS = players.reduce((most, { serviceS }, at) => Math.max(most, serviceS - extraS[at]), 0);
  for (let iteration = 0; ; iteration++) {
    const shares = players.map(({ serviceS }, at) => serviceS / (extraS[at] + constantS));
    const total = shares.reduce((sum, share) => sum + share, 0);
    if (total < 1 + SHARE_TOLERANCE || iteration === MOST_NEWTON_STEPS) return shares.map((share) => share / total);
    const fall = shares.reduce((sum, share, at) => sum + share / (extraS[at] + constantS), 0);
    constantS += (total * (total - 1)) / fall;
  }
}
