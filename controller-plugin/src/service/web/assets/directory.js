// Gets what every view starts from: the networks in the worst state, the totals, and the matches
// of a search. The controller sums these up, with the map, for a caller who may see everything. A
// tenant gets the same shape, with no map, from the list of its own networks.

import { call, callCached, summary } from "./api.js";
import { maySeeAll } from "./caller.js";
import { vlans, word } from "./format.js";

const LISTED = 200;
// A tenant's totals cover about this many networks. Only a search reads the rest.
const SUMMED = 1000;
const WORST_FIRST = ["down", "on-bypass", "unprotected", "partly-protected", "protected"];

export async function directory({ link, search, tenant }) {
  if (maySeeAll()) return summary(Object.entries({ link, search, tenant }).filter(([, value]) => value !== undefined));
  const { networks, isPartial } = await ownNetworks(SUMMED, (page) => call("ListNetworks", page));
  const totals = {};
  for (const { status } of networks) totals[word(status)] = (totals[word(status)] ?? 0) + 1;
  return { ...listing(networks), totals, partial: isPartial && networks.length, found: search !== undefined && (await find(search)) };
}

async function ownNetworks(limit, list) {
  const networks = [];
  let token = "";
  do {
    const page = await list({ page_token: token });
    networks.push(...page.networks);
    token = page.next_page_token;
  } while (token && networks.length < limit);
  return { networks, isPartial: Boolean(token) };
}

function listing(networks) {
  const rows = networks.map((it) => ({ name: it.spec.name, status: word(it.status), planned: word(it.planned_status) }));
  const rank = (row) => WORST_FIRST.indexOf(row.status === "planned" ? row.planned : row.status);
  return { networks: rows.sort((a, b) => rank(a) - rank(b)).slice(0, LISTED), unlisted: Math.max(0, rows.length - LISTED) };
}

// Returns the sites of a LAN, or else the two ends of each virtual link. An end that is not attached
// has no `attachment`.
export function endsOf({ nodes, links, sites }) {
  if (sites.length) return sites.map(({ at, site }) => ({ switch: at, attachment: site.attachment }));
  const switches = new Map(nodes.map((node) => [node.name, node.at]));
  return links.flatMap((link) => ["from", "to"].map((end) =>
    ({ link: link.name, switch: switches.get(link[end]), attachment: link[`${end}_attachment`] })));
}

// Searches a tenant's networks by the same rules as search.rs.
async function find(search) {
  const { networks } = await ownNetworks(Infinity, (page) => callCached(10, "ListNetworks", page));
  const text = search.trim().toLowerCase();
  const id = Number(/^(?:vlan)?\s*(\d+)$/.exec(text)?.[1]);
  const hasVlan = ({ attachment: at }) => at?.vlan === id || (at?.selection?.range?.first <= id && id <= at.selection.range.last);
  const ports = networks.flatMap((network) => endsOf(network).filter(hasVlan).map((end) =>
    ({ network: network.spec.name, switch: end.switch, port: end.attachment.port, vlans: vlans(end.attachment) })));
  const matching = networks.filter(({ spec }) => [spec.name, spec.description].some((own) => own.toLowerCase().includes(text)));
  return { ...listing(matching), ports: ports.slice(0, LISTED), unlisted_ports: Math.max(0, ports.length - LISTED) };
}
