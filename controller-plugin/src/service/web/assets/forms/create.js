// The form that creates a circuit, which is a network of one virtual link between two switches.

import { endsOf } from "../directory.js";
import { make } from "../dom.js";
import { fault, note } from "../parts.js";
import { paths, ports } from "../views/paths.js";
import { basisOf, embed, plannedBadge, previewFocus } from "./embed.js";
import { FieldError, input, labelled, readAttachment, readBandwidth, required, row, suggestions } from "./fields.js";
import { checkIsNew, descriptionField, nameFields, protectionField, readHeading } from "./heading.js";

// The form's field for each field that the controller may name in an error.
const FIELDS = { "nodes[0].at": "from", "nodes[1].at": "to", name: "network" };

const endFields = (end, label) => row(
  labelled(label, input(end, { list: "switch-names" })),
  labelled("Port", input(`${end}_port`, { placeholder: "access port", "aria-label": `${label}: port` })),
  labelled("VLAN", input(`${end}_vlan`, { "aria-label": `${label}: VLAN` })));

const specOf = (values) => ({
  ...readHeading(values, "circuit"),
  nodes: [{ name: "A", at: required(values, "from", "the switch at each end") }, { name: "B", at: required(values, "to", "the switch at each end") }],
  links: [{
    from: "A", to: "B", from_attachment: readAttachment(values, "from"), to_attachment: readAttachment(values, "to"),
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
  await checkIsNew(spec.name);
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
    nameFields(tenants),
    endFields("from", "From switch"),
    endFields("to", "To switch"),
    note("Click two switches on the map, or type their names. An end with no port and no VLAN gets a free VLAN of the access port. A port with no VLAN is taken whole."),
    row(labelled("Bandwidth", input("bandwidth", { placeholder: "such as 100M" })), protectionField()),
    descriptionField(),
    suggestions("switch-names", nodes),
  ],
  focus: ({ from, to }) => ({ switches: new Set([from, to]) }),
  pick,
  plan,
});
