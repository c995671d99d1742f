import 'uplot/dist/uPlot.min.css';
import '../../../shared/style/palette.css';
import './styles/base.css';
import './styles/frame.css';
import './styles/fleet.css';
import './styles/swarms.css';
import './styles/panels.css';
import './styles/rounds.css';
import { render } from 'preact';
import { App } from './app.js';
import { LiveSite } from './live-site.js';

render(<App site={new LiveSite()} />, document.getElementById('app') ?? document.body);
