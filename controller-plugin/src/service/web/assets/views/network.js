// The view of one network. A network that was released still has its reports and its history.

import { call, unlessMissing } from "../api.js";
import { maySeeAll } from "../caller.js";
import { spaced, word } from "../format.js";
import { actions, allNamed, badge, facts, fault, heading, loadedSection, missing, named, note, section } from "../parts.js";
import { make } from "../dom.js";
import { availabilityOf } from "./availability.js";
import { recentHistory } from "./history.js";
import { focusOn, paths, ports } from "./paths.js";
import { siteCounters } from "./sites.js";
import { trafficOf } from "./traffic.js";

// Lists the protection levels that a network's virtual links have, which may replace the network's own.
function protectionLevels(spec) {
  const hasOwn = ({ hitless, protection }) => hitless || (protection && protection !== "PROTECTION_UNSPECIFIED");
  const level = ({ hitless, protection }) => (hitless ? "hitless" : spaced(word(protection)));
  const deciding = spec.links?.length > 0 ? spec.links.map((link) => (hasOwn(link) ? link : spec)) : [spec];
  return [...new Set(deciding.map(level))].join(", ");
}

export const specFacts = (spec) => facts(
  ["Tenant", spec.tenant && named("tenant", spec.tenant)],
  ["Description", spec.description && make("span", "written", spec.description)],
  ["Protection", protectionLevels(spec)]);

function problems(network) {
  const exposure = (kind, names) => names.length > 0 && fault("It may not survive ", allNamed(kind, names));
  return [
    [...network.faults, ...network.broken_limits].map((text) => fault(text)),
    exposure("switch", network.unprotected_switches),
    exposure("risk_group", network.unprotected_risk_groups),
    network.reason && network.reason !== network.faults[0] && note(`${network.reason}.`),
  ];
}

const explained = (bare) => make("p", "", named("link", bare.link), ` is ${word(bare.cause) === "exposed" ? "exposed" : "bare"}: ${bare.message}.`);

async function reports(name, period) {
  return Promise.all([
    loadedSection("Traffic and loss", trafficOf(name, period)),
    loadedSection("Availability over 30 days", availabilityOf(name)),
    loadedSection("History", recentHistory({ network: name })),
  ]);
}

export async function networkView({ network: name, period }) {
  const network = await unlessMissing(call("GetNetwork", { name }));
  if (!network) return releasedView(name, period);
  const [telemetry, explanation, [traffic, availability, history]] = await Promise.all([
    unlessMissing(call("GetTelemetry", { network: name })),
    maySeeAll() ? unlessMissing(call("Explain", { network: name })) : null,
    reports(name, period),
  ]);
  const { lan } = network.spec;
  const change = lan ? [{ view: "lan", network: name }, "Change sites"] : [{ view: "resize", network: name }, "Resize"];
  const attachments = lan
    ? [section("Sites", ports(network)), section("Frames at each site", siteCounters(telemetry))]
    : section("Ports", ports(network));
  return {
    title: name,
    focus: focusOn(network),
    content: [
      heading(lan ? "LAN" : "network", name, badge(word(network.status))),
      make("div", "", problems(network), explanation?.links.map(explained)),
      specFacts(network.spec),
      actions(...(network.links.length ? [change] : []), [{ view: "release", network: name }, "Release"]),
      make("div", "columns", attachments, traffic, availability, section("Paths", paths(network, telemetry)), history),
    ],
  };
}

async function releasedView(name, period) {
  const past = name && (await unlessMissing(call("ListHistory", { network: name, page_size: 1 })));
  if (!past?.events?.length) return missing("network", name);
  const content = [heading("network", name, badge("idle", "released")), make("div", "columns", await reports(name, period))];
  return { title: name, content };
}
