// HTML in which text is escaped unless it is already markup.
import { escapeMarkup } from '../../../shared/plots/index.js';

export class Markup {
  constructor(readonly text: string) {}
}

export type Content = Markup | string | number | false | undefined | Content[];

function render(content: Content): string {
  if (content instanceof Markup) return content.text;
  if (Array.isArray(content)) return content.map(render).join('');
  return content === false || content === undefined ? '' : escapeMarkup(String(content));
}

export function html(strings: TemplateStringsArray, ...contents: Content[]): Markup {
  return new Markup(strings.map((text, index) => text + render(contents[index])).join(''));
}

export const figure = (svg: string): Markup => html`<figure>${new Markup(svg)}</figure>`;

/** The first `textColumns` columns are aligned left, and the rest are figures. */
export function table(headings: Content[], rows: Content[][], textColumns = 1): Markup {
  const kind = (index: number): string => (index < textColumns ? 'text' : 'figure');
  const head = headings.map((heading, index) => html`<th scope="col" class="${kind(index)}">${heading}</th>`);
  const body = rows.map(
    (row) => html`<tr>${row.map((cell, index) => html`<td class="${kind(index)}">${cell}</td>`)}</tr>`,
  );
  return html`<div class="scroll" tabindex="0"><table><thead><tr>${head}</tr></thead><tbody>${body}</tbody></table></div>`;
}

export const STYLE = `
:root { color-scheme: only light; font: 15px/1.55 system-ui, Helvetica, Arial, sans-serif; color: #1f2933; background: #fff }
body { max-width: 920px; margin: 0 auto; padding: 40px 20px 64px; overflow-wrap: break-word }
h1 { font-size: 30px; line-height: 1.2; margin: 4px 0 10px }
h2 { font-size: 20px; margin: 44px 0 8px; padding-top: 16px; border-top: 1px solid #e4e8ec; break-after: avoid }
h3 { font-size: 16px; margin: 24px 0 4px; break-after: avoid }
p, ul { margin: 8px 0 }
li { margin: 4px 0 }
code { font-size: 13px; overflow-wrap: anywhere }
summary { cursor: pointer; font-weight: 600; margin-top: 14px }
.faint, small { color: #5f6b76 }
small { display: block; font-size: 12px; font-weight: 400 }
.notice { margin: 16px 0; padding: 8px 16px; border-left: 4px solid #e69f00; background: #fff8e8 }
.notice ul { padding-left: 18px }
.findings { display: grid; grid-template-columns: repeat(auto-fit, minmax(260px, 1fr)); gap: 14px; margin: 20px 0 }
.finding { padding: 14px 18px; border: 1px solid #d5dbe1; border-radius: 8px; break-inside: avoid }
.finding p { margin: 10px 0 0; font-size: 13px }
.finding strong { display: block; font-size: 21px; line-height: 1.3 }
.lower { color: #00704f }
.higher { color: #b03f00 }
.tag { padding: 1px 6px; border-radius: 4px; background: #fdeec6; color: #674700; font-size: 11px; font-weight: 600; white-space: nowrap }
.tag.measured { background: #dcf2ea; color: #00553c }
.scroll, figure { overflow-x: auto; margin: 14px 0 }
figure { break-inside: avoid }
figure svg { display: block; width: 100%; min-width: 540px; max-width: 780px; height: auto; margin: 0 auto }
table { width: 100%; border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 6px 10px; border-bottom: 1px solid #e4e8ec; vertical-align: top }
th { border-bottom-color: #9aa5b1; vertical-align: bottom }
tr { break-inside: avoid }
.text { text-align: left; min-width: 6.5em }
.figure { text-align: right }
td.figure { white-space: nowrap }
@media print { body { padding: 0 } .scroll, figure { overflow: visible } }
`;
