// The view of one tenant, which is also the first view that the tenant itself gets.

import { make } from "../dom.js";
import { count } from "../format.js";
import { heading, loadedSection, more, networkRow, note, section } from "../parts.js";
import { availabilityOfTenant } from "./availability.js";
import { recentHistory } from "./history.js";

const reports = (tenant) => Promise.all([
  loadedSection("Availability over 30 days", availabilityOfTenant(tenant)),
  loadedSection("History", recentHistory({ tenant })),
]);

export const networkSection = ({ networks, unlisted }, caption) =>
  section(`Networks (${count(networks.length + unlisted)})`, caption, make("ul", "rows", networks.map(networkRow)), more(unlisted));

export async function tenantView({ tenant }, { owned }) {
  return {
    title: tenant,
    focus: { primaries: new Set(owned.links), legend: { primary: "the tenant's paths" } },
    content: [heading("tenant", tenant), owned.networks.length ? networkSection(owned) : note("No network has this tenant now."), await reports(tenant)],
  };
}

export async function ownTenantView(tenant) {
  return { title: tenant, content: [heading("tenant", tenant), make("div", "columns", await reports(tenant))] };
}
