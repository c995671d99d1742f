import type { Command } from 'commander';
import { API } from '../../shared/api/paths.js';
import { MOST_WEIGHT } from '../../shared/planning/scenario.js';
import type { Settings } from '../../shared/protocol/settings.js';
import { numberIn } from '../arguments.js';
import { connectToCoordinator } from '../coordinator-options.js';
import { addChangeOptions, type ChangeFlags, changeSite, printResult } from '../site-change.js';

const TERMS = ['delay', 'energy', 'stability'] as const;

async function setWeights(flags: ChangeFlags & Partial<Settings['weights']>): Promise<void> {
  const given = TERMS.flatMap((term) => (flags[term] === undefined ? [] : [[term, flags[term]]]));
  const api = await connectToCoordinator(flags);
  const { weights } =
    given.length === 0
      ? await api.settings()
      : await changeSite(api, ['PATCH', `${API}/weights`, Object.fromEntries(given)], flags);
  printResult({ weights }, [`Weights: ${TERMS.map((term) => `${term} ${weights[term]}`).join(', ')}`], flags);
}

export function register(program: Command): void {
  const command = program
    .command('weights')
    .description('show how much delay, energy and stability count in the plan, or change those that you give');
  for (const term of TERMS) command.option(`--${term} <weight>`, `the weight of ${term}`, numberIn(0, MOST_WEIGHT));
  addChangeOptions(command).action(setWeights);
}
