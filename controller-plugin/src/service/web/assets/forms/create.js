// The form that creates a circuit, which is a network of one virtual link between two switches.

import { call, unlessMissing } from "../api.js";
import { endsOf } from "../directory.js";
import { make, withAttributes } from "../dom.js";
import { fault, note } from "../parts.js";
import { paths, ports } from "../views/paths.js";
import { basisOf, embed, plannedBadge, previewFocus } from "./embed.js";
import { FieldError, input, labelled, options, readBandwidth, readVlans, required, row, select } from "./fields.js";

const PROTECTIONS = [["PROTECTION_BEST_EFFORT", "best effort"], ["PROTECTION_REQUIRED", "required"], ["hitless", "hitless"], ["PROTECTION_NONE", "none"]];
// The form's field for each field that the controller may name in an error.
const FIELDS = { "nodes[0].at": "from", "nodes[1].at": "to", name: "network" };

const suggestions = (id, items) => withAttributes(make("datalist", "", options(items.map(({ name }) => [name, name]))), { id });

const endFields = (end, label) => row(
  labelled(label, input(end, { list: "switch-names" })),
  labelled("Port", input(`${end}_port`, { placeholder: "access port", "aria-label": `${label}: port` })),
  labelled("VLAN", input(`${end}_vlan`, { "aria-label": `${label}: VLAN` })));

function attachment(values, end) {
  const [port, vlans] = [values[`${end}_port`].trim(), readVlans(values, `${end}_vlan`)];
  return port || Object.keys(vlans).length ? { port, ...vlans } : undefined;
}

const specOf = (values) => ({
  name: required(values, "network", "the circuit a name"),
  tenant: values.tenant.trim(),
  description: values.description.trim(),
  ...(values.protection === "hitless" ? { hitless: true } : { protection: values.protection }),
  nodes: [{ name: "A", at: required(values, "from", "the switch at each end") }, { name: "B", at: required(values, "to", "the switch at each end") }],
  links: [{
    from: "A", to: "B", from_attachment: attachment(values, "from"), to_attachment: attachment(values, "to"),
    bandwidth_bps: readBandwidth(values, "bandwidth"),
  }],
});

// Points an error of the controller, such as "networks[0].links[0].to_vlan: ...", at its field.
function located(error) {
  const [, field, problem] = /^networks\[0\]\.(?:links\[0\]\.)?([\w.[\]]+): (.*)$/s.exec(error.message) ?? [];
  if (!field) throw error;
  throw new FieldError(FIELDS[field] ?? field, `${field.startsWith("nodes") ? FIELDS[field] ?? field : field.replace("_", " ")}: ${problem}`);
}

async function plan(values) {
  const spec = specOf(values);
  // Embed would answer that an equal network is in place, as if it had created it.
  if (await unlessMissing(call("GetNetwork", { name: spec.name }))) throw new FieldError("network", `There is already a network named "${spec.name}".`);
  const planned = await embed(spec, { dry_run: true }).catch(located);
  return {
    content: [
      make("p", "", "It would be ", plannedBadge(planned)),
      endsOf(planned).filter((end) => !end.attachment).map((end) => fault(`It would carry no traffic, because ${end.switch} has no access port. Give a port.`)),
      ports(planned),
      paths(planned),
    ],
    focus: previewFocus(planned),
    basis: basisOf(planned),
    async commit(text) {
      await embed(spec, {}, text);
      return { address: { network: spec.name }, text: `${spec.name} was created.` };
    },
  };
}

// A click on a switch fills in the first end, or else the second.
function pick(picked, { from, to }) {
  if (!picked.switch) return false;
  (from.value ? to : from).value = picked.switch;
  return true;
}

export const createForm = (_, { nodes, tenants }) => ({
  title: "New circuit",
  action: "Create",
  back: {},
  fields: [
    row(labelled("Name", input("network")), labelled("Tenant (optional)", input("tenant", { list: "tenant-names" }))),
    endFields("from", "From switch"),
    endFields("to", "To switch"),
    note("Click two switches on the map, or type their names. An end with no port and no VLAN gets a free VLAN of the access port. A port with no VLAN is taken whole."),
    row(labelled("Bandwidth", input("bandwidth", { placeholder: "such as 100M" })), labelled("Protection", select("protection", PROTECTIONS))),
    labelled("Description (optional, and the tenant can read it)", withAttributes(make("textarea"), { name: "description", rows: 2 })),
    suggestions("switch-names", nodes),
    suggestions("tenant-names", tenants),
  ],
  focus: ({ from, to }) => ({ switches: new Set([from, to]) }),
  pick,
  plan,
});
