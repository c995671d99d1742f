import { type Command, InvalidArgumentError, Option } from 'commander';
import { Document, visit } from 'yaml';
import { z } from 'zod';
import { MACRO_CELL } from '../../lab/path-loss.js';
import { DEFAULT_LINKS, scenarioFromSpreadsheets } from '../../lab/spreadsheets/index.js';
import { InputError } from '../../shared/base/errors.js';
import { LIMITS } from '../../shared/base/limits.js';
import { readDocument, readText } from '../../shared/node/files.js';
import {
  modelShapeSchema,
  objectiveFields,
  type ScenarioInput,
  versionOneSchema,
} from '../../shared/planning/scenario.js';
import { integerIn, numberIn } from '../arguments.js';
import { addCoordinatorOptions, type CoordinatorOptions, connectToCoordinator } from '../coordinator-options.js';
import { readLiveScenario } from '../live-scenario.js';
import { printable } from '../table.js';

interface Flags extends CoordinatorOptions {
  live?: boolean;
  devices?: string;
  servers?: string;
  base?: string;
  layers?: number;
  hidden?: number;
  assumeDevice?: Record<string, number>;
  assumeServer?: Record<string, number>;
  links: number;
  lossAtKm: number;
  lossPerDecade: number;
  json?: boolean;
}

interface Annotated {
  scenario: ScenarioInput;
  notes: string[];
}

const baseSchema = z.strictObject({
  version: versionOneSchema,
  ...objectiveFields,
  model: modelShapeSchema.optional(),
  servers: z.unknown().optional(),
  devices: z.unknown().optional(),
});

function collectAssumed(text: string, earlier: Record<string, number> = {}): Record<string, number> {
  const pairs = text.split(',').map((pair) => {
    const [name, value, ...rest] = pair.split('=').map((part) => part.trim());
    if (!value || rest.length > 0 || !Number.isFinite(Number(value)))
      throw new InvalidArgumentError('Write FIELD=NUMBER, such as cores=4,maxClockGHz=1.5.');
    return [name, Number(value)];
  });
  return { ...earlier, ...Object.fromEntries(pairs) };
}

function formatScenario({ scenario, notes }: Annotated, wantsJson: boolean): string {
  const json = JSON.stringify(scenario);
  // YAML takes up to twice the room, and past its limit the scenario could not be read back.
  if (wantsJson || json.length > LIMITS.yamlBytes / 4) return `${json}\n`;
  const document = new Document(scenario, { aliasDuplicateObjects: false });
  document.commentBefore = notes.map((note) => ` ${printable(note)}`).join('\n') || null;
  visit(document, {
    Collection(_, node, path) {
      if (path.length > 5) node.flow = true;
    },
  });
  return document.toString({ lineWidth: 0 });
}

async function readSpreadsheets(flags: Flags): Promise<Annotated> {
  const { devices, servers, layers, hidden } = flags;
  if (devices === undefined || servers === undefined)
    throw new InputError('Give both --devices and --servers, or else --live for the fleet of a running coordinator.');
  if ([devices, servers, flags.base].filter((path) => path === '-').length > 1)
    throw new InputError('Only one file can come from standard input. Name the others.');
  const base = flags.base === undefined ? undefined : await readDocument(flags.base, baseSchema);
  return scenarioFromSpreadsheets({
    devices: { what: devices, text: await readText(devices), assume: flags.assumeDevice },
    servers: { what: servers, text: await readText(servers), assume: flags.assumeServer },
    base: { ...base, model: { ...base?.model, ...(layers && { layers }), ...(hidden && { hidden }) } },
    links: flags.links,
    pathLoss: { at1KmDb: flags.lossAtKm, perDecadeDb: flags.lossPerDecade },
  });
}

async function run(flags: Flags): Promise<void> {
  const result = await (flags.live ? readLiveScenario(await connectToCoordinator(flags)) : readSpreadsheets(flags));
  for (const note of result.notes) console.error(printable(note));
  process.stdout.write(formatScenario(result, flags.json ?? false));
}

export function register(program: Command): void {
  const command = program
    .command('scenario')
    .description('print a scenario made from a CSV of devices and one of servers, or from a running fleet')
    .option('--devices <file>', 'CSV with a row for each device (- is standard input)')
    .option('--servers <file>', 'CSV with a row for each server')
    .option('--base <file>', 'take the model, weights and noise from this scenario')
    .option('--layers <count>', "the model's layers", integerIn(2, LIMITS.modelLayers))
    .option('--hidden <width>', "the model's hidden width", integerIn(1, 1e6))
    .option('--assume-device <field=number,…>', 'values for devices that lack them', collectAssumed)
    .option('--assume-server <field=number,…>', 'values for servers that lack them', collectAssumed)
    .option(
      '--links <count>',
      'link a placed device to this many nearest servers',
      integerIn(1, LIMITS.linksPerAgent),
      DEFAULT_LINKS,
    )
    .option('--loss-at-km <dB>', 'path loss at 1 km', numberIn(1, 250), MACRO_CELL.at1KmDb)
    .option(
      '--loss-per-decade <dB>',
      'extra path loss at ten times the distance',
      numberIn(1, 100),
      MACRO_CELL.perDecadeDb,
    );
  const forSpreadsheets = command.options.map((option) => option.attributeName());
  command.addOption(new Option('--live', "take a coordinator's fleet, as calibrated").conflicts(forSpreadsheets));
  addCoordinatorOptions(command).option('--json', 'print JSON, not YAML').action(run);
}
