// Reports how a network, or each network of a tenant, spent the last 30 days.

import { callCached } from "../api.js";
import { make } from "../dom.js";
import { counted, dateAndTime, duration } from "../format.js";
import { NAMES_SHOWN, facts, more, named, note, table } from "../parts.js";

const REUSE_SECONDS = { network: 10, tenant: 60 };
const OUTAGES_SHOWN = 5;

// The share is rounded down, so that a network which had an outage never shows 100%.
const share = ({ availability }) => (typeof availability === "number" ? `${Math.floor(availability * 1e6) / 1e4}%` : "unknown");

const ifAny = (micros) => micros > 0 && duration(micros);

function report(item, hasSeveralTenants) {
  const outage = ({ period, cause }) =>
    [make("time", "", dateAndTime(period.since_unix_micros)), make("time", "", duration(period.until_unix_micros - period.since_unix_micros)), cause];
  const latest = item.outages.slice(-OUTAGES_SHOWN).reverse();
  const isKnown = typeof item.availability === "number";
  return [
    facts(
      ["Tenant", hasSeveralTenants && (item.tenant || "none")],
      ["Available", [make("strong", "", share(item)), isKnown && ` of the ${duration(Number(item.up_micros) + Number(item.down_micros))} observed`]],
      ["Down", item.outage_count > 0 && `${duration(item.down_micros)}, in ${counted(item.outage_count, "outage")}`],
      ["On a bypass", ifAny(item.on_bypass_micros)],
      ["Unprotected", ifAny(item.unprotected_micros)],
      ["Unknown", ifAny(item.unknown_micros)]),
    latest.length > 0 && [table(["outage", "length", "cause"], latest.map(outage)), more(item.outage_count - latest.length)],
  ];
}

// Lists networks or sites, those that were down for longest first.
function comparison(kind, items, nameOf) {
  const worst = [...items].sort((a, b) => b.down_micros - a.down_micros).slice(0, NAMES_SHOWN);
  const row = (item) => [nameOf(item), share(item), duration(item.down_micros), duration(item.unknown_micros)];
  return [table([kind, "available", "down", "unknown"], worst.map(row)), more(items.length - worst.length)];
}

export async function availabilityOf(network) {
  const { networks, sites } = await callCached(REUSE_SECONDS.network, "GetAvailability", { network });
  if (!networks.length) return note("Nothing was recorded in this time.");
  return [networks.map((item) => report(item, networks.length > 1)), sites.length > 0 && comparison("site", sites, (item) => item.site)];
}

export async function availabilityOfTenant(tenant) {
  const { networks, next_page_token: hasMore } = await callCached(REUSE_SECONDS.tenant, "GetAvailability", { tenant });
  if (!networks.length) return note("Nothing was recorded in this time.");
  return [
    comparison("network", networks, (item) => named("network", item.network)),
    hasMore && note(`This covers the first ${counted(networks.length, "network")} by name. The command "sidestep availability" reports on all.`),
  ];
}
