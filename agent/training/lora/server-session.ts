import { LinkError } from '../../../shared/transport/link.js';
import type { StepSize } from '../data/dataset.js';
import { accumulate } from '../gradients.js';
import type { Snapshot } from './layers.js';
import { LORA_ERRORS, type Position, type StepPosition } from './protocol.js';

/**
 * A model's last layers, held for one device. The server cannot know whether an answer arrived, so it keeps the state
 * from before a step or a round beside the one after it. The device's next call says which of the two is real.
 */
export class ServerSession {
  /** Granted by a step that is followed by an evaluation. */
  evaluationsLeft = 0;
  /** Under clipping, a step's outcome depends on the device's gradients too, so it waits for the next call's scale. */
  private stepped: ((gradientScale: number) => Snapshot) | undefined;
  private adopted: { revision: number; snapshot: Snapshot } | undefined;
  private accumulated: { cut: number; batches: number; gradients: Float32Array[] } | undefined;

  constructor(
    readonly id: string,
    readonly size: StepSize,
    private readonly modelLayers: number,
    private base: Snapshot,
    private revision = 0,
  ) {}

  /** The layers from `cut` on. A device never goes back within a session, so earlier states are dropped. */
  at(position: Position): Snapshot {
    const { completed, cut, revision = 0, gradientScale = 1 } = position;
    if (this.stepped && completed === this.base.step + 1 && revision === this.revision)
      this.moveOn(this.stepped(gradientScale), revision);
    else if (this.adopted?.revision === revision && completed === this.base.step)
      this.moveOn(this.adopted.snapshot, revision);
    const count = this.modelLayers - cut;
    if (!this.isAt(position) || count < 1 || count > this.base.layers.length)
      throw new LinkError(LORA_ERRORS.noSession, `The server does not hold layer ${cut} on, after step ${completed}.`);
    return { step: completed, layers: this.base.layers.slice(-count) };
  }

  /** The step's gradients so far. A step that is repeated starts again from its first batch. */
  accumulate(position: StepPosition, gradients: Float32Array[]): Float32Array[] {
    const { cut, batchIndex = 0, batchWeight = 1 } = position;
    const before = batchIndex > 0 ? this.accumulated : undefined;
    if (!this.isAt(position) || (batchIndex > 0 && (before?.batches !== batchIndex || before.cut !== cut)))
      throw new LinkError(
        'out-of-order',
        `Batch ${batchIndex + 1} of step ${position.completed + 1} came out of turn.`,
      );
    this.accumulated = {
      cut,
      batches: batchIndex + 1,
      gradients: accumulate(before?.gradients, gradients, batchWeight),
    };
    return this.accumulated.gradients;
  }

  /** Follows the `accumulate` of a step's last batch. */
  proposeStep(outcome: (gradientScale: number) => Snapshot): void {
    this.stepped = outcome;
    this.accumulated = undefined;
  }

  /** Keeps a round's outcome, unless the device has gone further or asked again in the meantime. */
  proposeRound(from: Position, revision: number, snapshot: Snapshot): void {
    if (this.isAt(from) && revision > (this.adopted?.revision ?? this.revision)) this.adopted = { revision, snapshot };
  }

  private isAt({ completed, revision = 0 }: Position): boolean {
    return completed === this.base.step && revision === this.revision;
  }

  private moveOn(base: Snapshot, revision: number): void {
    this.base = base;
    this.revision = revision;
    this.stepped = undefined;
    this.adopted = undefined;
    this.accumulated = undefined;
  }
}
