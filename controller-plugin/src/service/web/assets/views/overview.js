// The view with nothing picked: where capacity is short, what is drained, and who the tenants are.

import { make } from "../dom.js";
import { bandwidth, counted } from "../format.js";
import { allNamed, heading, more, named, note, section, table } from "../parts.js";

const FULLEST_SHOWN = 8;

export const tenantList = ({ tenants, unlisted_tenants: unlisted }) => [
  make("ul", "rows", tenants.map(({ name, networks }) => make("li", "", named("tenant", name), make("span", "note", counted(networks, "network"))))),
  more(unlisted),
];

export function overview(_, state) {
  const load = (link) => link.booked / (link.pool || 1);
  const fullest = state.links.filter((link) => link.booked).sort((a, b) => load(b) - load(a)).slice(0, FULLEST_SHOWN);
  const drained = state.links.filter((link) => ["drained", "maintenance"].includes(link.state)).map((link) => link.name);
  const row = (link) => [named("link", link.name), `${Math.round(100 * load(link))}%`, bandwidth(Math.max(0, link.pool - link.booked))];
  return {
    content: [
      heading("", "Overview"),
      note("Pick a network to see its paths and bypasses, or a link or a switch to see what losing it would do."),
      drained.length > 0 && section("Drained links", make("p", "", allNamed("link", drained))),
      fullest.length > 0 && section("Fullest links", table(["link", "booked", "free"], fullest.map(row))),
      state.tenants.length > 0 && section("Tenants", tenantList(state)),
    ],
  };
}
