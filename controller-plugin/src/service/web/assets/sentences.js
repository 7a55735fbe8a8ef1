// Puts an event into words.

import { spaced, word } from "./format.js";
import { listed, named } from "./parts.js";

const ACTIONS = {
  create: "created", update: "changed", release: "released", report: "reported", drain: "drained", undrain: "put back in service",
  reoptimise: "re-optimised", "set-topology": "topology set", adopt: "switches adopted",
};

function linkState({ state, maintenance, degraded }) {
  if (maintenance) return "down for maintenance";
  return degraded && word(state) === "up" ? "degraded" : word(state);
}

// Says what happened. The network `subject` goes unnamed, because the view is about it. Returns
// null for an event that only records a change.
export function whatHappened({ link, network, released, agent, missed }, subject) {
  const about = (name) => name !== subject && [named("network", name), " is "];
  if (link) return ["link ", named("link", link.link), ` is ${linkState(link)}`, link.cause && link.cause !== linkState(link) && `: ${link.cause}`];
  if (network) {
    const status = word(network.status);
    return [about(network.network), spaced(status), status !== "planned" && network.reason && `: ${network.reason}`];
  }
  if (released) return [about(released.network), "released"];
  if (agent) return ["the agent of ", named("switch", agent.switch), agent.connected ? " is connected" : " is gone"];
  return missed ? "some events were missed" : null;
}

// Says what else a network's event records, which tells apart two events with the same status.
export function particulars({ network }) {
  if (!network) return [];
  const list = (words, names) => names.length > 0 && [words, listed(names)];
  return [
    word(network.status) === "planned" && network.reason,
    list("no bypass for ", network.unprotected_links),
    list("may not survive ", [...network.unprotected_switches, ...network.unprotected_risk_groups]),
    list("borrows capacity to bypass ", network.borrowed_links),
    ...network.broken_limits,
  ].filter(Boolean);
}

// Says what was asked for, and by whom.
export const whoAsked = ({ action, author }) => `${ACTIONS[action] ?? action}${author && ` by ${author}`}`;

// Returns the CSS class that gives an event its colour.
export function tone({ link, network, agent }) {
  if (link) return { up: "protected", "down for maintenance": "maintenance" }[linkState(link)] ?? linkState(link);
  if (network) return word(network.status);
  return agent && !agent.connected ? "exposed" : "idle";
}
