// The view of one link: its state, what is measured on it, and what cutting it would do.

import { call } from "../api.js";
import { make } from "../dom.js";
import { bandwidth, count, quality, spaced } from "../format.js";
import { trouble } from "../map.js";
import { NAMES_SHOWN, actions, badge, facts, fault, heading, impactGroups, listed, loadedSection, missing, more, named, note, proof, section } from "../parts.js";
import { recentHistory } from "./history.js";

export const isDrained = (link) => ["drained", "maintenance"].includes(link.state);

export const linkBadge = (link) => badge(link.state === "up" ? "protected" : link.state, link.state);

function linkFacts(link, ends) {
  const directions = [link.forward, link.reverse].map((seen, end) =>
    seen && make("p", "", `${ends[end]} to ${ends[1 - end]}: ${quality(seen.loss, seen.delay_ms)}`));
  const [booked, other] = link.queue_drops.map(count);
  return facts(
    ["Cabling", [spaced(link.cabling), link.mtu && `, MTU ${link.mtu}`]],
    ["Measured", directions.some(Boolean) && directions],
    ["Queue drops", link.queue_drops.some(Boolean) && `${booked} booked frames and ${other} others`],
    ["Booked", `${bandwidth(link.booked)} of ${bandwidth(link.pool)}`],
    ["Latency", link.latency_ms !== null && `${+link.latency_ms.toPrecision(3)} ms`],
    ["Fails with", listed([...ends.map((end) => named("switch", end)), ...link.risk_groups.map((name) => named("risk_group", name))])]);
}

export async function linkView({ link: name }, { nodes, links, bypasses }) {
  const link = links.find((it) => it.name === name);
  if (!link) return missing("link", name);
  const [{ impacts: [impact] }, history] = await Promise.all([call("WhatIf", { links: [name] }), loadedSection("History", recentHistory({ link: name }))]);
  const ends = link.ends.map((end) => nodes[end].name);
  const bypassLine = (bypass) => make("li", "", `bypass ${bypass.links.join(", ")}`, proof(bypass.proved_unix_micros, bypass.stop));
  return {
    title: name,
    focus: { link: name },
    content: [
      heading("link", name, linkBadge(link)),
      make("div", "", link.reason && (trouble(link) ? fault : note)(link.reason), link.queue_note && fault(link.queue_note)),
      linkFacts(link, ends),
      actions(isDrained(link) ? [{ view: "undrain", link: name }, "Put back in service"] : [{ view: "drain", link: name }, "Drain"]),
      section("If it were cut now", impactGroups(impact)),
      bypasses.length > 0 && section("Bypasses", make("ul", "hops", bypasses.slice(0, NAMES_SHOWN).map(bypassLine)), more(bypasses.length - NAMES_SHOWN)),
      history,
    ],
  };
}
