// The flags with which `coordinator` and `demo` are told how to plan.
import { Option } from 'commander';
import { registerMethod, resolveMethod } from '../coordinator/planner/own/registry.js';
import { METHODS, type Method } from '../shared/planning/plan.js';
import { setting } from './arguments.js';

export interface MethodFlags {
  method?: string;
  ownMethod?: string[];
}

export function methodOptions(): Option[] {
  return [
    // The choices are for the help: a path will do as well.
    setting('--method <name>', 'how to plan, or the path of a method of your own').choices(METHODS).argParser(String),
    new Option(
      '--own-method <file>',
      'let the dashboard, the API and trials pick this method of your own; may be repeated',
    ).argParser((file, earlier: string[] = []) => [...earlier, file]),
  ];
}

/** Registers every file that the flags name, and gives the method that they choose. */
export function chooseMethod({ method, ownMethod = [] }: MethodFlags): Method | undefined {
  for (const file of ownMethod) registerMethod(file);
  return method === undefined ? undefined : resolveMethod(method);
}
