// The files of users' own methods that this process may run. Only flags and configuration files add to them: settings,
// trials and the HTTP API carry a name, which can do no more than pick one.
import { createHash } from 'node:crypto';
import { accessSync, closeSync, constants, openSync, readFileSync, readSync, realpathSync, statSync } from 'node:fs';
import { basename, extname, resolve } from 'node:path';
import { InputError } from '../../../shared/base/errors.js';
import { closestName, parseInput } from '../../../shared/base/validation.js';
import {
  isOwnMethod,
  METHODS,
  type Method,
  methodSchema,
  OWN_PREFIX,
  type OwnMethod,
} from '../../../shared/planning/plan.js';

export interface MethodFile {
  name: OwnMethod;
  path: string;
  /** The program to run, with its arguments. Absent for a module. */
  command?: string[];
}

const MODULE_EXTENSIONS = ['.mjs', '.js', '.cjs'];
const registered = new Map<Method, MethodFile>();

/** Whether this is a path, and not a method's name. No name of ours has a dot or a slash. */
export const isMethodFile = (text: string): boolean => !isOwnMethod(text) && /[./\\]/.test(text);

/** The name that a file is, or would be, registered under: `own:mine.mjs` for `./mine.mjs`. */
export const ownMethodName = (path: string): OwnMethod => `${OWN_PREFIX}${basename(path)}`;

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

function namesItsInterpreter(path: string): boolean {
  const start = Buffer.alloc(2);
  const file = openSync(path, 'r');
  try {
    readSync(file, start);
  } finally {
    closeSync(file);
  }
  return start.toString() === '#!';
}

function commandFor(path: string): string[] | undefined {
  const extension = extname(path);
  const isWindows = process.platform === 'win32';
  const isScript = !isWindows && isExecutable(path) && namesItsInterpreter(path);
  if (MODULE_EXTENSIONS.includes(extension) && !isScript) return undefined;
  if (extension === '.py' && !isScript) return [isWindows ? 'python' : 'python3', path];
  if (isExecutable(path)) return [path];
  throw new InputError(
    `${path} is neither a module (.mjs), a Python script (.py) nor executable. Give it a #! line, and run: chmod +x ${path}`,
  );
}

/** Lets this process run the module or executable at `path`, and gives the method's name. Nothing is run yet. */
export function registerMethod(path: string, folder = '.'): OwnMethod {
  const absolute = resolve(folder, path);
  if (!statSync(absolute, { throwIfNoEntry: false })?.isFile())
    throw new InputError(`There is no method file ${absolute}. Check the path.`);
  const name = ownMethodName(absolute);
  parseInput(methodSchema, name, path);
  const earlier = registered.get(name)?.path;
  if (earlier && earlier !== absolute && realpathSync(earlier) !== realpathSync(absolute))
    throw new InputError(`${earlier} and ${absolute} would both be the method ${name}. Rename one.`);
  registered.set(name, { name, path: absolute, command: commandFor(absolute) });
  return name;
}

/** For what a flag or a local file says: a name stands, and a path, taken from `folder`, is registered. */
export function resolveMethod(nameOrPath: string, folder?: string): Method {
  if (isMethodFile(nameOrPath)) return registerMethod(nameOrPath, folder);
  const method = methodSchema.safeParse(nameOrPath).data;
  if (method) return method;
  const meant = closestName(nameOrPath, METHODS);
  throw new InputError(
    `There is no method "${nameOrPath}". ${meant ? `Did you mean "${meant}"?` : `The choices are ${METHODS.join(', ')}.`} For your own, give its path, such as ./mine.mjs.`,
  );
}

export const methodFileOf = (method: Method): MethodFile | undefined => registered.get(method);

/** Of the file as it is now, since each plan reads it anew. What it imports is not counted. */
export const sha256Of = ({ path }: MethodFile): string => createHash('sha256').update(readFileSync(path)).digest('hex');

/** Ours, then the registered ones. */
export const availableMethods = (): Method[] => [...METHODS, ...registered.keys()];

/** Why this process cannot run a method, if it cannot. */
export function unavailability(method: Method): string | undefined {
  if (!isOwnMethod(method) || registered.has(method)) return undefined;
  return `The method ${method} is not registered with this coordinator. Start it with --own-method PATH/${method.slice(OWN_PREFIX.length)}.`;
}
