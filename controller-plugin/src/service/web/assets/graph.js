// Draws graphs of values over time.

import { make, shape } from "./dom.js";
import { date, time } from "./format.js";

const [WIDTH, HEIGHT] = [1000, 100];
const TICKS = [0, 0.25, 0.5, 0.75, 1];

// The plot is stretched to the size that the style sheet gives it, so its labels are outside it.
const plot = (className, label) =>
  shape("svg", { class: className, viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": label });

const height = (value, top) => (HEIGHT * (1 - value / (top || 1))).toFixed(1);

// Draws a virtual link's recent rates. `series` has the rates of each direction, oldest first. The
// top of the graph is `peak`.
export function sparkline(series, peak, label) {
  const svg = plot("graph small", label);
  for (const [direction, rates] of Object.entries(series)) {
    const points = rates.map((rate, n) => `${(n * WIDTH) / (rates.length - 1)},${height(rate, peak)}`);
    svg.append(shape("polyline", { class: direction, points: points.join(" ") }));
  }
  return svg;
}

// Returns the lowest of 1, 2, 5, 10, 20 and so on that is at least `value`.
function roundedUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].find((step) => step * power >= value) * power;
}

// Draws each series of `{since, until, value}` as steps over a period. A time with no sample is
// left blank. The scale reaches at least `least`, and `spell` writes its values.
export function chart(series, { since, until }, { least, spell, label }) {
  const top = roundedUp(Math.max(least, ...Object.values(series).flat().map((sample) => sample.value)));
  const x = (at) => (WIDTH * Math.max(0, Math.min(1, (at - since) / (until - since)))).toFixed(1);
  const svg = plot("graph", label);
  svg.append(shape("path", { class: "grid", d: `M0,${HEIGHT / 2}H${WIDTH}${TICKS.slice(1, -1).map((at) => `M${at * WIDTH},0V${HEIGHT}`).join("")}` }));
  for (const [name, samples] of Object.entries(series)) {
    const runs = [];
    samples.forEach((sample, n) => (n > 0 && x(sample.since) - x(samples[n - 1].until) < 1 ? runs.at(-1).push(sample) : runs.push([sample])));
    const corner = (sample) => `${x(sample.since)},${height(sample.value, top)}`;
    const steps = (run) => `M${run.map((sample) => `${corner(sample)}H${x(sample.until)}`).join("L")}`;
    // A run that is too short to be seen as a line also gets a dot.
    const brief = runs.filter((run) => x(run.at(-1).until) - x(run[0].since) < WIDTH / 100).flat();
    svg.append(shape("path", { class: name, d: runs.map(steps).join("") }));
    svg.append(shape("path", { class: `${name} dots`, d: brief.map((sample) => `M${corner(sample)}h0.1`).join("") }));
  }
  const isOverDays = until - since > 2 * 86400e6;
  const tick = (at) => (isOverDays ? date(at).slice(5) : time(at).slice(0, 5));
  return make("div", "chart",
    make("div", "scale", [spell(top), spell(top / 2), "0"].map((text) => make("span", "", text))), svg,
    make("div", "ticks", TICKS.map((at) => make("span", "", tick(since + at * (until - since))))));
}
