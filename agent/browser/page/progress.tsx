// Where the model's layers run, and how far training is.
import type { JSX } from 'preact';
import { formatCount, formatSi } from '../../../shared/base/units.js';
import type { JoinedView, StepsView } from '../messages.js';

const CURVE = { width: 320, height: 72, margin: 3 };

function Cut({ task, total }: { task: NonNullable<JoinedView['task']>; total: number }): JSX.Element {
  const own = task.placement === 'local' ? total : task.layers;
  return (
    <figure class="cut">
      <div class={total > 12 ? 'layers dense' : 'layers'} aria-hidden="true">
        {Array.from({ length: total }, (_, layer) => (
          <i key={layer} class={layer < own ? 'own' : undefined} />
        ))}
      </div>
      <figcaption>
        <span>
          <b>{formatCount(own, 'layer')}</b> here
        </span>{' '}
        {own < total && (
          <span>
            {total - own} on <b>{task.server}</b>
          </span>
        )}
      </figcaption>
    </figure>
  );
}

function LossCurve({ curve }: Pick<StepsView, 'curve'>): JSX.Element {
  const { width, height, margin } = CURVE;
  const [firstStep, firstLoss] = curve[0];
  const [lastStep, lastLoss] = curve[curve.length - 1];
  const losses = curve.map(([, loss]) => loss);
  const highest = Math.max(...losses);
  const range = highest - Math.min(...losses) || 1;
  const points = curve
    .map(([step, loss]) => [
      (width * (step - firstStep)) / (lastStep - firstStep),
      margin + ((height - 4 * margin) * (highest - loss)) / range,
    ])
    .join(' ');
  return (
    <figure class="curve">
      <svg viewBox={`0 0 ${width} ${height}`} preserveAspectRatio="none" aria-hidden="true">
        <polygon points={`0,${height} ${points} ${width},${height}`} />
        <polyline points={points} />
      </svg>
      <figcaption class="hint">
        <span>
          Loss {firstLoss.toFixed(2)} at step {firstStep}
        </span>{' '}
        <span>
          {lastLoss.toFixed(2)} at step {lastStep}
        </span>
      </figcaption>
    </figure>
  );
}

export function Progress({ view: { job, task, steps } }: { view: JoinedView }): JSX.Element | null {
  const step = job?.step ?? steps.step;
  if (!job || (!task && step === 0)) return null;
  return (
    <section class="card" aria-label="Progress">
      {task && job.layers !== undefined && <Cut task={task} total={job.layers} />}
      <dl class="figures">
        <div>
          <dt>Steps</dt>
          <dd>
            {step.toLocaleString('en')}
            {job.steps !== null && <small> of {job.steps.toLocaleString('en')}</small>}
          </dd>
        </div>
        <div>
          <dt>Loss</dt>
          <dd>{steps.loss?.toFixed(2) ?? '–'}</dd>
        </div>
        <div>
          <dt>A step takes</dt>
          <dd>{formatSi(steps.delayS, 's')}</dd>
        </div>
      </dl>
      {steps.curve.length > 1 && <LossCurve curve={steps.curve} />}
      {steps.heldOutLoss !== null && (
        <p class="hint">
          On text that it never trains on, the loss is {steps.heldOutLoss.toFixed(2)}. Lower is better.
        </p>
      )}
    </section>
  );
}
