// Graphs a network's traffic and loss over an hour, a day or a week.

import { callCached, now } from "../api.js";
import { make } from "../dom.js";
import { bandwidth, bytes, count, percent } from "../format.js";
import { chart } from "../graph.js";
import { anchor, note } from "../parts.js";

const PERIOD_SECONDS = new Map([["hour", 3600], ["day", 86400], ["week", 7 * 86400]]);
const REUSE_SECONDS = 4;

const span = (period) => ({ since: Number(period.since_unix_micros), until: Number(period.until_unix_micros) });

export async function trafficOf(network, wanted) {
  const length = PERIOD_SECONDS.has(wanted) ? wanted : "day";
  const request = { network, period: { since_unix_micros: String(Math.round(now() - 1e6 * PERIOD_SECONDS.get(length))) } };
  const { period, samples } = await callCached(REUSE_SECONDS, "GetTrafficHistory", request, `${length} ${network}`);
  const choice = (name) => (name === length ? make("strong", "", name) : anchor({ network, period: name }, name));
  const choices = make("p", "choices", [...PERIOD_SECONDS.keys()].map(choice));
  if (!samples.length) return [choices, note(`No traffic was recorded in the last ${length}.`)];
  return [choices, rates(samples, span(period)), loss(samples, span(period))];
}

const total = (samples, field) => samples.reduce((sum, sample) => sum + Number(sample[field]), 0);

function rates(samples, period) {
  const rate = (field) => samples.map((sample) => {
    const { since, until } = span(sample.period);
    return { since, until, value: (8e6 * sample[field]) / Math.max(1, until - since) };
  });
  const series = { forward: rate("forward_bytes"), reverse: rate("reverse_bytes") };
  const peak = Math.max(...Object.values(series).flat().map((sample) => sample.value));
  return [
    chart(series, period, { least: 1000, spell: bandwidth, label: `Traffic, up to ${bandwidth(peak)}` }),
    make("p", "note keys",
      make("span", "key forward", `forward ${bytes(total(samples, "forward_bytes"))}`),
      make("span", "key reverse", `reverse ${bytes(total(samples, "reverse_bytes"))}`),
      make("span", "", `${count(total(samples, "policed_frames"))} frames policed`)),
  ];
}

function loss(samples, period) {
  const measured = samples.filter((sample) => typeof sample.loss === "number").map((sample) => ({ ...span(sample.period), value: sample.loss }));
  if (!measured.length) return note("Loss was not measured.");
  const worst = Math.max(...measured.map((sample) => sample.value));
  const caption = worst ? `loss, up to ${percent(worst)}` : "no loss";
  return [
    chart({ loss: measured }, period, { least: 0.001, spell: percent, label: caption }),
    make("p", "note keys", make("span", "key loss", caption), make("span", "", "a gap has no measurement")),
  ];
}
