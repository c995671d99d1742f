// A sane layout for a solve that ran out of time. Until prices settle, some server is far too cheap, and rounding the
// devices' choices sends most of the fleet there. This needs no prices, and takes a few quick passes over the links.
import { dbmToWatts } from '../../../shared/base/units.js';
import { usableClocks } from '../../../shared/planning/clocks.js';
import { flopsPerS, NEPERS_PER_DB, uplinkBits } from '../../../shared/planning/cost.js';
import { minTxPowerOf } from '../../../shared/planning/scenario.js';
import type { Lagrangian } from './lagrangian.js';
import { softPlusLimit } from './link-cost.js';
import { timeIndex } from './prices.js';
import type { PrimalSearch } from './primal-search.js';
import type { Problem } from './problem.js';
import { emptyLayout, type Layout } from './resources.js';

const PLACING_PASSES = 2;
/** Devices change their cuts in this many turns, since all at once they would overshoot. */
const CUT_TURNS = 4;

/**
 * Gives each device in turn the link that adds least. A capacity that is split at its best costs the square of the sum
 * of its devices' weights, where a weight is the root of what the device would pay with all of it.
 */
function spreadLayout(problem: Problem): Layout {
  const { scenario, rates, firstLink, linkServer, linkGainDb } = problem;
  const isPaper = scenario.costModel === 'paper';
  const layout = emptyLayout(problem);
  const flopS = Float64Array.from(scenario.servers, (each) => 1 / flopsPerS(each, usableClocks(each)?.highHz ?? 0));
  const bandwidthHz = Float64Array.from(scenario.servers, (each) => each.bandwidthHz);
  const logNoiseW = bandwidthHz.map((hz) => Math.log(hz * dbmToWatts(scenario.noiseDbmPerHz)));
  const timeSums = new Float64Array(problem.serverCount);
  const bandSums = new Float64Array(problem.serverCount);
  const timeWeights = new Float64Array(problem.deviceCount);
  const bandWeights = new Float64Array(problem.deviceCount);
  layout.cuts.set(problem.lowCut.subarray(0, problem.deviceCount));

  for (let turn = 0; turn < PLACING_PASSES * problem.deviceCount; turn++) {
    const device = turn % problem.deviceCount;
    const spec = problem.specOf(device);
    const cut = layout.cuts[device];
    // Under `paper` a link costs only its energy, at the lowest power. Under `field` it costs its time both ways.
    const powerW = isPaper ? minTxPowerOf(spec) : spec.maxTxPowerW;
    const airCost = rates.energy * powerW + (isPaper ? 0 : 2 * problem.secondCost[device]);
    const natsCost = (airCost * uplinkBits(scenario.model, spec, cut) * Math.LN2) / (spec.uplinkEfficiency ?? 1);
    const flopsCost = problem.secondCost[device] * problem.serverFlops(device, cut);
    const logPowerW = Math.log(powerW);
    if (layout.links[device] >= 0) {
      timeSums[linkServer[layout.links[device]]] -= timeWeights[device];
      bandSums[linkServer[layout.links[device]]] -= bandWeights[device];
    }
    let least = Infinity;
    for (let link = firstLink[device]; link < firstLink[device + 1]; link++) {
      const server = linkServer[link];
      const logSnr = linkGainDb[link] * NEPERS_PER_DB + logPowerW - logNoiseW[server];
      const nats = logSnr > 0 ? softPlusLimit(logSnr) : Math.LN2 * Math.exp(logSnr);
      const band = Math.sqrt(natsCost / (bandwidthHz[server] * nats));
      const time = Math.sqrt(flopsCost * flopS[server]);
      const cost = band * (band + 2 * bandSums[server]) + time * (time + 2 * timeSums[server]);
      if (!(cost < least) && link > firstLink[device]) continue;
      least = cost;
      layout.links[device] = link;
      timeWeights[device] = time;
      bandWeights[device] = band;
    }
    timeSums[linkServer[layout.links[device]]] += timeWeights[device];
    bandSums[linkServer[layout.links[device]]] += bandWeights[device];
  }
  return layout;
}

/** Offers the spread layout, and then the same with each device at its best cut for the price of its server's time. */
export function offerHurried(primal: PrimalSearch, { problem, cuts: cutSearch }: Lagrangian): void {
  let { layout, prices } = primal.offer(spreadLayout(problem));
  for (let turn = 0; turn < CUT_TURNS; turn++) {
    const cuts = layout.cuts.slice();
    for (let device = turn; device < problem.deviceCount; device += CUT_TURNS) {
      const server = problem.linkServer[layout.links[device]];
      const price = prices[timeIndex(server)];
      cutSearch.run(device, problem.serverCosts[server], price, problem.lowCut[device], problem.highCut[device], 0);
      if (cutSearch.best.cost < Infinity) cuts[device] = cutSearch.best.cut;
    }
    ({ layout, prices } = primal.offer({ links: layout.links, cuts }));
  }
}
