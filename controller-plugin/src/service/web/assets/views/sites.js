// Shows the sites of a LAN, and what their switches have counted.

import { booking, count, vlans, word } from "../format.js";
import { badge, named, note, table } from "../parts.js";

// The counters of dropped frames, each with the words for its cause.
const DROPS = {
  policed_frames: "sent over its rate",
  receive_policed_frames: "received over its rate",
  flood_policed_frames: "over its flood limit",
  over_address_limit_frames: "over its address limit",
  looped_frames: "in a loop",
};

export function sites(network) {
  const row = ({ name, at, status, site: { attachment, bandwidth_bps: bps, leaf } }) => [
    leaf ? `${name} (leaf)` : name, named("switch", at), attachment?.port ?? "not attached", attachment && vlans(attachment),
    booking(bps), badge(word(status))];
  return table(["site", "switch", "port", "VLAN", "rate", "status"], network.sites.map(row));
}

export function siteCounters(telemetry) {
  const counted = telemetry?.sites.filter((site) => site.counters) ?? [];
  if (!counted.length) return note("No switch has reported yet.");
  const dropped = (counters) => Object.entries(DROPS).filter(([field]) => counters[field] > 0)
    .map(([field, cause]) => `${count(counters[field])} ${cause}`).join(", ") || "0";
  const row = ({ name, counters }) =>
    [name, count(counters.sent_frames), count(counters.flooded_frames), count(counters.received_frames), dropped(counters)];
  return table(["site", "sent", "of which flooded", "received", "dropped"], counted.map(row));
}
