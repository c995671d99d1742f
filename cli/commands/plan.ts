import { type Command, Option } from 'commander';
import { explain, type Proposal, type Propose, plan } from '../../coordinator/planner/index.js';
import { type MethodFile, methodFileOf, resolveMethod } from '../../coordinator/planner/own/registry.js';
import { DEFAULT_TIMEOUT_S, runMethod } from '../../coordinator/planner/own/run.js';
import { InputError } from '../../shared/base/errors.js';
import { parseInput } from '../../shared/base/validation.js';
import { parseDocument, readDocument, readText } from '../../shared/node/files.js';
import { isOwnMethod, METHODS, type Plan, planSchema } from '../../shared/planning/plan.js';
import { scenarioSchema } from '../../shared/planning/scenario.js';
import { integerIn, numberIn } from '../arguments.js';
import { formatExplanation, formatPlan } from '../plan-table.js';

interface Flags {
  method: string;
  json?: boolean;
  previous?: string;
  budget?: number;
  explain?: string;
  seed?: number;
}

/** A method that keeps to its budget still needs time to start and to answer. */
const STARTING_S = 2;

function proposeBy(file: MethodFile, budgetS: number | undefined): Propose {
  const limits = {
    timeoutS: budgetS === undefined ? DEFAULT_TIMEOUT_S : budgetS + STARTING_S,
    cure: 'Give it longer with --budget SECONDS.',
  };
  // The planner checks the answer.
  return (scenario, options) => runMethod(file, scenario, options, limits) as Promise<Proposal>;
}

async function readPlan(path: string): Promise<Plan> {
  const document = await parseDocument(await readText(path), path);
  if (typeof document !== 'object' || document === null || !('method' in document))
    throw new InputError(`${path} is not a plan. Save one with: edgesplit plan SCENARIO --json > FILE`);
  return parseInput(planSchema, document, path);
}

async function run(path: string, flags: Flags): Promise<void> {
  const method = resolveMethod(flags.method);
  const file = methodFileOf(method);
  if (isOwnMethod(method) && !file) throw new InputError(`Give --method the path of ${method}, such as ./mine.mjs.`);
  if (flags.previous !== undefined && method !== 'optimal' && !file)
    throw new InputError(
      '--previous works only with the optimal method, or your own. Leave out one of --previous and --method.',
    );
  const scenario = await readDocument(path, scenarioSchema);
  const previous = flags.previous === undefined ? undefined : await readPlan(flags.previous);
  const budgetMs = flags.budget === undefined ? undefined : flags.budget * 1000;
  const propose = file && proposeBy(file, flags.budget);
  const result = await plan(scenario, { method, propose, previous, budgetMs, seed: flags.seed });
  if (flags.explain === undefined) {
    console.log(flags.json ? JSON.stringify(result, null, 2) : formatPlan(result));
    return;
  }
  const explanation = explain(scenario, result, flags.explain);
  console.log(flags.json ? JSON.stringify(explanation, null, 2) : formatExplanation(explanation));
}

export function register(program: Command): void {
  program
    .command('plan')
    .description("choose each device's placement, server, cut, clock, power and shares for a scenario")
    .argument('<scenario>', 'a JSON or YAML file, or - for standard input')
    .addOption(
      new Option('--method <name>', 'how to plan: the path of your own module or executable, or one of ours')
        .choices(METHODS)
        .argParser(String)
        .default('optimal'),
    )
    .option('--json', 'print JSON instead of a table')
    .option('--previous <file>', 'start from a plan saved with --json, and move devices only where it pays')
    .option('--budget <seconds>', 'stop searching after this long', numberIn(0, 86_400))
    .option('--explain <device>', 'say why this device got its server and cut, instead of printing the plan')
    .option('--seed <number>', 'seed of the search and of the random methods', integerIn(0, 2 ** 32 - 1))
    .action(run);
}
