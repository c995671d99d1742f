import { type Command, InvalidArgumentError, Option } from 'commander';
import {
  type Invitation,
  invitationSchema,
  invitationsSchema,
  LONGEST_INVITATION_S,
  MOST_INVITATION_USES,
} from '../../shared/api/joining.js';
import { isLoopback } from '../../shared/api/loopback.js';
import { API, pathWithId } from '../../shared/api/paths.js';
import { integerIn } from '../arguments.js';
import { addCoordinatorOptions, type CoordinatorOptions, connectToCoordinator } from '../coordinator-options.js';
import { formatInvitation, formatLocalTime } from '../invitation-text.js';
import { formatTable } from '../table.js';

const SECONDS_IN = { s: 1, m: 60, h: 3600, d: 86_400, w: 604_800 };

interface Flags extends CoordinatorOptions {
  uses?: number;
  expires?: number;
  json?: boolean;
  list?: boolean;
  withdraw?: string;
}

function parseDurationS(text: string): number {
  const [, count, unit] =
    /^(\d+(?:\.\d+)?) ?(s|secs?|seconds?|m|mins?|minutes?|h|hours?|d|days?|w|weeks?)$/.exec(
      text.trim().toLowerCase(),
    ) ?? [];
  const seconds = unit ? Number(count) * SECONDS_IN[unit[0] as keyof typeof SECONDS_IN] : 0;
  if (seconds > 0 && seconds <= LONGEST_INVITATION_S) return seconds;
  throw new InvalidArgumentError('Give a time with its unit, such as 30m, 12h or 7d, of at most 365d.');
}

function formatInvitations(invitations: Invitation[]): string {
  if (invitations.length === 0) return 'There are no invitations. `edgesplit invite` makes one.';
  const cells: Record<string, (invitation: Invitation) => string> = {
    id: ({ id }) => id,
    state: ({ state }) => state,
    used: ({ joined, uses }) => `${joined.length} of ${uses}`,
    expires: ({ expiresAtMs }) => formatLocalTime(expiresAtMs),
    joined: ({ joined }) => joined.join(', '),
  };
  return formatTable(
    Object.entries(cells).map(([title, cell]) => ({ title, align: 'left' as const, cell })),
    invitations,
  );
}

async function run(flags: Flags): Promise<void> {
  const api = await connectToCoordinator(flags);
  const print = (answer: unknown, text: string): void =>
    console.log(flags.json ? JSON.stringify(answer, null, 2) : text);
  if (flags.list) {
    const answer = await api.request('GET', `${API}/invitations`, invitationsSchema);
    return print(answer, formatInvitations(answer.invitations));
  }
  if (flags.withdraw !== undefined) {
    const answer = await api.request('DELETE', pathWithId(`${API}/invitations/:id`, flags.withdraw), invitationSchema);
    const stay = answer.joined.length > 0 ? ' Those who joined with it stay; `edgesplit revoke ID` removes one.' : '';
    return print(answer, `Withdrew invitation ${answer.id}.${stay}`);
  }
  // An address that was typed and leads off this machine is likely the one that devices reach too.
  const origin = flags.url !== undefined && !isLoopback(new URL(api.url).hostname) ? api.url : undefined;
  const invitation = await api.invite({ uses: flags.uses, expiresInS: flags.expires, origin });
  print(invitation, formatInvitation(invitation));
}

export function register(program: Command): void {
  const command = program
    .command('invite')
    .description('print a link and a QR code with which a phone or a board joins')
    .option('--uses <count>', 'how many devices may join with it (default: 1)', integerIn(1, MOST_INVITATION_USES))
    .option('--expires <time>', 'how long it lasts, such as 30m, 12h or 7d (default: 24h)', parseDurationS)
    .addOption(new Option('--list', 'show the invitations, and who joined with each').conflicts(['uses', 'expires']))
    .addOption(new Option('--withdraw <id>', 'let nobody else join with it').conflicts(['uses', 'expires', 'list']))
    .option('--json', 'print JSON');
  addCoordinatorOptions(command).action(run);
}
