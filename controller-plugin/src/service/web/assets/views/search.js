// Lists what matches a search. The directory has found the networks, the tenants and the VLANs.

import { make } from "../dom.js";
import { count } from "../format.js";
import { NAMES_SHOWN, heading, more, named, note, section, table } from "../parts.js";
import { switchBadge } from "./failure.js";
import { linkBadge } from "./link.js";
import { tenantList } from "./overview.js";
import { networkSection } from "./tenant.js";

function matches(title, kind, items, status) {
  const row = (item) => make("li", "", named(kind, item.name), status?.(item));
  return items.length > 0 && section(`${title} (${count(items.length)})`, make("ul", "rows", items.slice(0, NAMES_SHOWN).map(row)), more(items.length - NAMES_SHOWN));
}

function vlanSection({ ports, unlisted_ports: unlisted }) {
  const row = (port) => [named("network", port.network), port.switch && named("switch", port.switch), port.port, port.vlans];
  return section(`VLANs (${count(ports.length + unlisted)})`, table(["network", "switch", "port", "VLAN"], ports.map(row)), more(unlisted));
}

export function searchView({ search }, state) {
  const { found, nodes = [], links = [], tenants = [] } = state;
  const text = search.trim().toLowerCase();
  const matching = (items) => items.filter((item) => item.name.toLowerCase().includes(text));
  const riskGroups = [...new Set(links.flatMap((link) => link.risk_groups))].map((name) => ({ name }));
  const sections = [
    found.ports.length > 0 && vlanSection(found),
    tenants.length > 0 && section(`Tenants (${count(tenants.length + state.unlisted_tenants)})`, tenantList(state)),
    matches("Switches", "switch", matching(nodes), switchBadge),
    matches("Links", "link", matching(links), linkBadge),
    matches("Risk groups", "risk_group", matching(riskGroups)),
    found.networks.length > 0 && networkSection(found, note("by name or by description")),
  ];
  return {
    title: search,
    focus: { switches: new Set([...matching(nodes).map((node) => node.name), ...found.ports.map((port) => port.switch)]) },
    content: [heading("search", search), sections.some(Boolean) ? sections : note("Nothing matches. Try part of a name or of a description, or a VLAN id.")],
  };
}
