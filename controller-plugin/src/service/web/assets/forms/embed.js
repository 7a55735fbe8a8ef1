// What the forms that create and resize a network share: the Embed call, and its preview.

import { Refusal, call } from "../api.js";
import { word } from "../format.js";
import { badge } from "../parts.js";
import { focusOn, primaryLinks } from "../views/paths.js";

// Embeds one network, and returns it. A rejection becomes an error.
export async function embed(spec, options, note) {
  const { outcomes: [{ network, rejection }] } = await call("Embed", { networks: [spec], ...options }, note);
  if (rejection) throw new Refusal(`It does not fit: ${rejection.message}`);
  return network;
}

export const plannedBadge = (network) => badge(word(network.planned_status));

// Returns the facts of a dry run that must still hold when the change is made.
export const basisOf = (network) => [network.planned_status, [...primaryLinks(network)], network.unprotected_links];

// Returns the focus that shows a dry run, and the links that the network would leave.
export function previewFocus(planned, present) {
  const focus = focusOn(planned);
  const former = new Set([...(present ? primaryLinks(present) : [])].filter((link) => !focus.primaries.has(link)));
  return { ...focus, former, legend: { primary: "path after the change", bypass: "bypass", ...(former.size && { former: "path that it leaves" }) } };
}
