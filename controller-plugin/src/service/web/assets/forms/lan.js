// The form that creates a LAN, or that adds, resizes and removes the sites of one.

import { Refusal, call, unlessMissing } from "../api.js";
import { endsOf } from "../directory.js";
import { make } from "../dom.js";
import { exactBandwidth } from "../format.js";
import { fault, listed, missing, note } from "../parts.js";
import { sites } from "../views/sites.js";
import { basisOf, embed, plannedBadge, previewFocus } from "./embed.js";
import { FieldError, input, labelled, readAttachment, readBandwidth, required, row, suggestions } from "./fields.js";
import { checkIsNew, descriptionField, nameFields, protectionField, readHeading } from "./heading.js";

const button = (text, className, onclick) => Object.assign(make("button", className, text), { type: "button", onclick });

// Tells the form that its preview is out of date.
const noteEdit = (element) => element.dispatchEvent(new Event("input", { bubbles: true }));

// Makes the fields of one site. The name of each starts with `prefix`.
function siteFields(prefix, { name = "", at = "", site = {} }) {
  const field = (label, suffix, value, attributes) => labelled(label, input(`${prefix}_${suffix}`, { value: value ?? "", ...attributes }));
  const leaf = Object.assign(input(`${prefix}_leaf`, { type: "checkbox" }), { checked: Boolean(site.leaf) });
  const remove = () => {
    const list = fields.parentElement;
    fields.remove();
    noteEdit(list);
  };
  const fields = make("fieldset", "site",
    row(field("Site", "name", name), field("Switch", "at", at, { list: "switch-names" }),
      field("Rate", "bandwidth", site.bandwidth_bps && exactBandwidth(site.bandwidth_bps), { placeholder: "such as 100M" })),
    row(field("Port", "port", site.attachment?.port, { placeholder: "access port" }), field("VLAN", "vlan", site.attachment?.vlan),
      make("label", "check", leaf, "Leaf"), button("Remove", "plain", remove)));
  return fields;
}

// Returns the list of the sites' fields, and a function that adds a site to it.
function siteList(nodes) {
  const list = make("div", "sites");
  let made = 0;
  const add = (node) => list.append(siteFields(`site${made++}`, node));
  nodes.forEach(add);
  return [list, add];
}

// Returns the prefix of each site's fields, in the order of the form.
const prefixes = (values) => Object.keys(values).flatMap((field) => /^(site\d+)_name$/.exec(field)?.[1] ?? []);

// Reads the sites. Each keeps the limits that the node of its name has in `present`.
const readNodes = (values, present) => prefixes(values).map((prefix) => {
  const name = required(values, `${prefix}_name`, "each site a name");
  const at = required(values, `${prefix}_at`, "the switch of each site");
  const old = present.find((node) => node.name === name);
  const site = { attachment: readAttachment(values, prefix), bandwidth_bps: readBandwidth(values, `${prefix}_bandwidth`), leaf: `${prefix}_leaf` in values };
  return { ...old, name, at, site: { ...old?.site, ...site } };
});

// Points an error of the controller, such as "networks[0].nodes[1].port: ...", at its field.
const locatedIn = (values) => (error) => {
  const [, position, field, problem] = /^networks\[0\]\.(?:nodes\[(\d+)\]\.)?(\w+): (.*)$/s.exec(error.message) ?? [];
  if (!field) throw error;
  const prefix = prefixes(values)[position];
  if (!prefix) throw new FieldError(field === "name" ? "network" : field, `${field === "nodes" ? "sites" : field}: ${problem}`);
  throw new FieldError(`${prefix}_${field}`, `site ${values[`${prefix}_name`]}, ${field}: ${problem}`);
};

// Plans `spec`, which is new unless there is a `present` network.
async function plan(values, spec, present) {
  const update = Boolean(present);
  const planned = await embed(spec, { update, dry_run: true }).catch(locatedIn(values));
  const removed = present?.sites.map((site) => site.name).filter((name) => !spec.nodes.some((node) => node.name === name)) ?? [];
  return {
    content: [
      make("p", "", "It would be ", plannedBadge(planned)),
      removed.length > 0 && fault("These sites would be removed: ", listed(removed)),
      endsOf(planned).filter((end) => !end.attachment).map((end) => fault(`A site would carry no traffic, because ${end.switch} has no access port. Give a port.`)),
      sites(planned),
    ],
    focus: previewFocus(planned, present),
    basis: [present?.spec, basisOf(planned)],
    async commit(text) {
      await embed(spec, { update }, text);
      return { address: { network: spec.name }, text: `${spec.name} was ${update ? "changed" : "created"}.` };
    },
  };
}

async function planNew(values) {
  const spec = { ...readHeading(values, "LAN"), lan: true, nodes: readNodes(values, []) };
  await checkIsNew(spec.name);
  return plan(values, spec);
}

// The form replaces all the sites, so it would undo a change to them that it has not shown.
async function planChange(values, { name, nodes: shown }) {
  const present = await call("GetNetwork", { name });
  if (JSON.stringify(present.spec.nodes) !== JSON.stringify(shown)) {
    throw new Refusal("Someone has changed the sites since this form was opened. Cancel it, and open it again");
  }
  return plan(values, { ...present.spec, nodes: readNodes(values, shown) }, present);
}

export async function lanForm({ network: name }, { nodes, tenants }) {
  const present = name === undefined ? undefined : await unlessMissing(call("GetNetwork", { name }));
  if (name !== undefined && !present?.spec.lan) return missing("LAN", name);
  const [list, add] = siteList(present?.spec.nodes ?? [{}, {}]);
  const addEmpty = () => {
    add({});
    list.lastChild.elements[0].focus();
    noteEdit(list);
  };
  const fields = [
    list,
    make("p", "actions", button("Add a site", "add", addEmpty)),
    note("A click on a switch of the map gives a site there. A site with no port and no VLAN gets a free VLAN of the access port. A leaf reaches only the sites that are not leaves."),
    suggestions("switch-names", nodes),
  ];
  const common = {
    focus: (values) => ({ switches: new Set(prefixes(values).map((prefix) => values[`${prefix}_at`])) }),
    pick({ switch: at }) {
      if (!at) return false;
      const empty = [...list.querySelectorAll("[name$=_at]")].find((field) => !field.value);
      if (empty) empty.value = at;
      else add({ at });
      return true;
    },
  };
  if (present) {
    return { ...common, title: "Change the sites of", subject: name, action: "Change", back: { network: name }, fields, plan: (values) => planChange(values, present.spec) };
  }
  return { ...common, title: "New LAN", action: "Create", back: {}, fields: [nameFields(tenants), fields, protectionField(), descriptionField()], plan: planNew };
}
