// Plots of the last hour, with a bar for each minute.

import { h } from "./dom.js";
import { clock, deliveries, number } from "./format.js";

const MINUTES = 60;
const ZEROS = Array(MINUTES).fill(0);

/** @type {Hour} */
export const QUIET_HOUR = { succeeded: ZEROS, failed: ZEROS, total_ms: ZEROS, slowest_ms: ZEROS };

/** @type {(values: number[]) => number} */
export function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}

/**
 * `reach` is the length of the longest possible bar, upwards if negative. One failure among thousands still shows.
 * @type {(style: string, values: number[], most: number, base: number, reach: number) => Element}
 */
function bars(style, values, most, base, reach) {
  const length = (/** @type {number} */ value) => Math.sign(reach) * Math.max(2, (Math.abs(reach) * value) / most);
  const d = values.map((value, minute) => (value ? `M${minute} ${base}v${length(value).toFixed(1)}h.8V${base}z` : ""));
  return h(`path.${style}`, { d: d.join("") || null });
}

/** @type {(height: number, label: string, ...content: Child[]) => Element} */
function canvas(height, label, ...content) {
  return h(
    "svg",
    { viewBox: `0 0 ${MINUTES} ${height}`, preserveAspectRatio: "none", role: "img", "aria-label": label },
    content,
  );
}

/**
 * Deliveries stand on the line and failures hang from it, so colour is not all that tells them apart.
 * @type {(hour: Hour) => Element}
 */
export function sparkline({ succeeded, failed }) {
  const label = `Last hour: ${deliveries(sum(succeeded))} above the line, failed attempts below it: ${number(sum(failed))}`;
  const most = Math.max(...succeeded, ...failed);
  const axis = h("rect.axis", { y: 17.5, width: MINUTES, height: 1 });
  return h(
    "div.sparkline",
    { title: label },
    canvas(30, label, axis, bars("good", succeeded, most, 17, -16), bars("bad", failed, most, 19, 11)),
  );
}

/**
 * Later series are drawn over earlier ones, and must not exceed them.
 * @type {(plot: { title: string, summary: string, start: string, unit: (value: number) => string,
 *   series: { name: string, style: string, values: number[] }[] }) => Element}
 */
export function plot({ title, summary, start, unit, series }) {
  const most = Math.max(...series[0].values);
  const tips = ZEROS.map((_, minute) => {
    const values = series.map(({ name, values }) => `${unit(values[minute])} ${name}`).join(", ");
    return h(
      "rect.minute",
      { x: minute, width: 1, height: 100 },
      h("title", {}, `${clock(Date.parse(start) + minute * 60_000)}: ${values}`),
    );
  });
  const drawn = series.map(({ style, values }) => bars(style, values, most, 100, -100));
  return h(
    "figure.card.plot",
    {},
    h("figcaption", {}, h("h2", {}, title), h("span.faint", {}, summary)),
    h("div.scale", {}, most ? `${unit(most)} ${series[0].name}` : "None in the last hour"),
    canvas(100, `${title}: ${summary}`, drawn, tips),
    h("div.scale", {}, h("span", {}, clock(start)), h("span", {}, "now")),
  );
}
