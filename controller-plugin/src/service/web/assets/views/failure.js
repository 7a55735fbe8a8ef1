// The views of a switch and of a risk group. The failure of either takes down all its links at once.

import { call } from "../api.js";
import { make } from "../dom.js";
import { allNamed, badge, heading, impactGroups, loadedSection, missing, section } from "../parts.js";
import { recentHistory } from "./history.js";

async function failure(request, links) {
  const { impacts: [impact] } = await call("WhatIf", request);
  const names = links.map((link) => link.name);
  return {
    focus: { primaries: new Set(names), legend: { primary: "its links" } },
    content: [
      make("p", "", "Links: ", allNamed("link", names)),
      section("If it failed now", impactGroups(impact)),
    ],
  };
}

export function switchBadge({ dead, agent }) {
  if (dead) return badge("down", "dead");
  return agent ? badge("protected", "agent connected") : badge("idle", "no agent");
}

export async function switchView({ switch: name }, { nodes, links }) {
  const position = nodes.findIndex((node) => node.name === name);
  if (position < 0) return missing("switch", name);
  const [{ focus, content }, history] = await Promise.all([
    failure({ switches: [name] }, links.filter((link) => link.ends.includes(position))),
    loadedSection("History", recentHistory({ switch: name })),
  ]);
  return { title: name, focus: { ...focus, switches: new Set([name]) }, content: [heading("switch", name, switchBadge(nodes[position])), content, history] };
}

export async function riskGroupView({ risk_group: name }, { links }) {
  const members = links.filter((link) => link.risk_groups.includes(name));
  if (!members.length) return missing("risk group", name);
  const { focus, content } = await failure({ risk_groups: [name] }, members);
  return { title: name, focus, content: [heading("risk group", name), content] };
}
