import type { ComponentChildren, JSX } from 'preact';
import { useEffect, useId, useRef } from 'preact/hooks';
import type { Command, Update } from '../messages.js';

/** What every screen is given. */
export interface Controls {
  update: Update;
  send(command: Command): void;
}

export function Card({ title, children }: { title: string; children: ComponentChildren }): JSX.Element {
  const id = useId();
  return (
    <section class="card" aria-labelledby={id}>
      <h2 id={id}>{title}</h2>
      {children}
    </section>
  );
}

/** A screen's heading. It takes the focus when the screen appears, since the button that led here has gone. */
export function Headline({ title, children }: { title: string; children?: ComponentChildren }): JSX.Element {
  const heading = useRef<HTMLHeadingElement>(null);
  useEffect(() => {
    scrollTo(0, 0);
    heading.current?.focus({ preventScroll: true });
  }, []);
  return (
    <div class="headline">
      <h1 ref={heading} tabIndex={-1} aria-live="polite">
        {title}
      </h1>
      {children && <p class="soft">{children}</p>}
    </div>
  );
}

/** Why one of these commands failed, if it was the latest. */
export function Problem({ update, of }: { update: Update; of: Command['kind'][] }): JSX.Element | null {
  const { problem } = update;
  if (!problem || !of.includes(problem.of)) return null;
  return (
    <p class="problem" role="alert">
      {problem.message}
    </p>
  );
}
