// Shows where a network is attached and how it is routed, in its view and in previews.

import { endsOf } from "../directory.js";
import { make } from "../dom.js";
import { bandwidth, booking, count, quality, vlans } from "../format.js";
import { sparkline } from "../graph.js";
import { NAMES_SHOWN, allNamed, more, named, note, proof, table } from "../parts.js";
import { sites } from "./sites.js";

const hopsOf = (network) => network.links.flatMap((link) => [...link.hops, ...link.second_hops]);

export const primaryLinks = (network) => new Set(hopsOf(network).map((hop) => hop.link));

// Returns the focus that shows a network on the map.
export const focusOn = (network) => ({
  primaries: primaryLinks(network),
  bypasses: new Set(hopsOf(network).flatMap((hop) => [...hop.bypass, ...hop.reverse])),
  switches: new Set(network.nodes.map((node) => node.at)),
  protection: { exposed: new Set(network.unprotected_links), borrowed: new Set(network.borrowed_links) },
  legend: { primary: "path", bypass: "bypass" },
});

export function ports(network) {
  if (network.spec.lan) return sites(network);
  const ends = endsOf(network);
  const row = ({ link, switch: at, attachment }) =>
    [link, at && named("switch", at), attachment?.port ?? "not attached", attachment && vlans(attachment)];
  return [table(["virtual link", "switch", "port", "VLAN"], ends.slice(0, 2 * NAMES_SHOWN).map(row)), more(ends.length - 2 * NAMES_SHOWN)];
}

// `proofs` has the probe results of the virtual link's bypasses. A preview has none.
function hopLine(hop, proofs) {
  if (!hop.bypass.length) return make("li", "", named("link", hop.link), make("span", "note", " no bypass"));
  const isSameWayBack = `${hop.forward}` === `${[...hop.reverse].reverse()}`;
  const way = ` ${hop.borrowed ? "borrowed " : ""}bypass ${hop.bypass.join(", ")}${isSameWayBack ? "" : `; back ${hop.reverse.join(", ")}`}`;
  const probed = proofs?.find((it) => it.link === hop.link);
  return make("li", "", named("link", hop.link), make("span", "note", way, proofs && [" ·", proof(probed?.proved_unix_micros, probed?.stop)]));
}

// Lists the two paths of a hitless link. `copies` has their probes and counters. A preview has none.
function copyLines(link, copies) {
  const line = ([name, hops], position) => {
    const copy = copies?.[position];
    const arrived = ["forward", "reverse"].map((direction) => (copy?.[direction] ? count(copy[direction].received_frames) : "-"));
    return make("li", "", `${name} copy: `, allNamed("link", hops.map((hop) => hop.link)),
      copy && make("span", "note", ` · ${arrived[0]} frames reached ${link.to}, ${arrived[1]} reached ${link.from} ·`, proof(copy.proved_unix_micros)));
  };
  return [["first", link.hops], ["second", link.second_hops]].map(line);
}

function counters(link, measured) {
  const directions = ["forward", "reverse"].filter((direction) => measured?.[direction]);
  const series = Object.fromEntries(directions.map((direction) => [direction, measured[direction].recent_bps]));
  const peak = Math.max(0, ...Object.values(series).flat());
  const caption = `the last 3 minutes, up to ${bandwidth(peak)}`;
  const line = (direction) => {
    const { frames, bytes, policed_frames: policed, quality: seen } = measured[direction];
    const delay = seen?.delay_micros ?? null;
    return make("p", `note key ${direction}`,
      `from ${direction === "forward" ? link.from : link.to}: ${count(frames)} frames, ${count(bytes)} bytes, ${count(policed)} policed`,
      seen && `; ${quality(seen.loss, delay === null ? null : delay / 1e3)}`);
  };
  return [peak > 0 && [sparkline(series, peak, caption), note(caption)], directions.map(line)];
}

// Lists each virtual link's hops and bypasses, with its counters and probes if there is `telemetry`.
export function paths(network, telemetry) {
  const route = (link) => {
    const measured = telemetry?.links.find((it) => it.name === link.name);
    const isHitless = link.second_hops.length > 0;
    return make("div", "route",
      make("p", "", `${link.name}, ${booking(link.bandwidth_bps)}`, link.latency_nanos && `, ${+(link.latency_nanos / 1e6).toPrecision(3)} ms`,
        telemetry && link.hops.length > 0 && !isHitless && proof(measured?.proved_unix_micros)),
      make("ul", "hops", isHitless ? copyLines(link, measured?.copies) : link.hops.map((hop) => hopLine(hop, telemetry && (measured?.bypasses ?? [])))),
      counters(link, measured));
  };
  return [network.links.slice(0, NAMES_SHOWN).map(route), more(network.links.length - NAMES_SHOWN)];
}
