import type { Architecture } from '../../../models/families/family.js';
import type { Exports } from '../wasm/module.js';
import { activationKernels } from './activations.js';
import { oneTokenKernels } from './one-token.js';
import { normKernels, panelKernels } from './panel.js';
import { productKernels } from './products.js';
import { weightKernels } from './weights.js';

export function kernelsFor({ norm, activation, gate }: Architecture) {
  return {
    ...productKernels,
    ...oneTokenKernels,
    ...weightKernels,
    ...panelKernels,
    ...normKernels(norm),
    ...activationKernels(activation.value, gate !== undefined),
  };
}

export type KernelSources = ReturnType<typeof kernelsFor>;
export type Kernels = Exports<KernelSources>;

/** What a task has of the thread that runs it. */
export interface TaskThread {
  kernels: Kernels;
  /** From 0, to choose scratch memory by. */
  index: number;
}
