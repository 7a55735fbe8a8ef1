// The small pieces that the views are made of.

import { href } from "./address.js";
import { now } from "./api.js";
import { mayChange, maySeeAll } from "./caller.js";
import { make, withAttributes } from "./dom.js";
import { count, spaced } from "./format.js";

export const NAMES_SHOWN = 50;

export const anchor = (address, text, className = "") => withAttributes(make("a", className, text), { href: href(address) });

// Names a network, a tenant, a link, a switch or a risk group, and leads to its view if the caller
// may see that.
export const named = (kind, name) => (kind === "network" || maySeeAll() ? anchor({ [kind]: name }, name) : name);

// Leads to forms, for a caller who may make changes. Each choice is an address and its text.
export const actions = (...choices) => mayChange() && make("p", "actions", choices.map(([address, text]) => anchor(address, text, "button")));

export const badge = (status, text = status) => make("span", `status ${status}`, spaced(text));
export const note = (...children) => make("p", "note", children);
export const fault = (...children) => make("p", "fault", children);
export const heading = (kind, name, status) => [make("p", "kind", kind), make("h2", "", make("span", "", name), status)];
export const section = (title, ...children) => make("section", "", make("h3", "", title), children);
export const more = (number) => number > 0 && note(`and ${count(number)} more`);

export function listed(items) {
  if (!items.length) return "none";
  const shown = items.slice(0, NAMES_SHOWN).map((item, n) => [n > 0 && ", ", item]);
  return [shown, items.length > NAMES_SHOWN && ` and ${count(items.length - NAMES_SHOWN)} more`];
}

export const allNamed = (kind, names) => listed(names.map((name, n) => n < NAMES_SHOWN && named(kind, name)));

export const group = (title, networks) => make("p", "", `${title} (${networks.length}): `, allNamed("network", networks));

// Lists labels with their values, and leaves out each label that has no value.
export const facts = (...pairs) =>
  make("dl", "", pairs.filter(([, value]) => value).map(([label, value]) => [make("dt", "", label), make("dd", "", value)]));

export const table = (titles, rows) => make("table", "",
  make("thead", "", make("tr", "", titles.map((title) => make("th", "", title)))),
  make("tbody", "", rows.map((cells) => make("tr", "", cells.map((cell) => make("td", "", cell))))));

export const networkRow = ({ name, status, planned }) =>
  make("li", "", named("network", name), badge(status, status === "planned" ? `planned: ${planned}` : status));

// Describes what probes have shown of a path.
export function proof(provedAt, stop) {
  if (stop) return make("span", "fault", ` fails its probes between ${stop.from} and ${stop.to}`);
  const seconds = Math.max(0, Math.round((now() - provedAt) / 1e6));
  return make("span", "note", provedAt ? ` proved ${seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`} ago` : " not proved");
}

// Makes a section whose content needs a call of its own. If that fails, the rest of the view stays.
export const loadedSection = async (title, content) =>
  section(title, await content.catch((error) => fault(`This could not be read: ${error.message}`)));

export const missing = (kind, name) => ({ title: name, content: [heading(kind, name), note(`There is no ${kind} with this name.`)] });

// Lists the networks that a failure would affect, from one impact of a what-if.
export const impactGroups = (impact) => [
  group("Go down", impact.down),
  group("Ride a bypass", impact.on_bypass),
  impact.on_one_copy.length > 0 && group("Keep one copy", impact.on_one_copy),
];
