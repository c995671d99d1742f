import { render } from 'preact';
import '../../../shared/style/palette.css';
import './page.css';
import { App } from './app.js';
import { WorkerLink } from './worker-link.js';

const darkQuery = matchMedia('(prefers-color-scheme: dark)');
const followTheme = (): void => {
  document.documentElement.dataset.theme = darkQuery.matches ? 'dark' : 'light';
};
darkQuery.addEventListener('change', followTheme);
followTheme();

// A second link to this page differs only after its `#`, and so would not load by itself.
addEventListener('hashchange', () => location.reload());

const root = document.getElementById('app') as HTMLElement;
const agent: WorkerLink = new WorkerLink((update) =>
  render(<App update={update} send={(command) => agent.send(command)} />, root),
);
