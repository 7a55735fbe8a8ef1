// The form that changes the bandwidth of one of a network's virtual links.

import { call, unlessMissing } from "../api.js";
import { booking, exactBandwidth } from "../format.js";
import { facts, missing, note } from "../parts.js";
import { specFacts } from "../views/network.js";
import { focusOn, paths } from "../views/paths.js";
import { basisOf, embed, plannedBadge, previewFocus } from "./embed.js";
import { FieldError, input, labelled, readBandwidth, row, select } from "./fields.js";
import { lanForm } from "./lan.js";

// An update replaces the whole spec. So each plan starts from the spec as it is now, and has that
// spec in its basis, which keeps the form from undoing someone else's change.
async function plan(name, values) {
  const bps = readBandwidth(values, "bandwidth");
  const present = await call("GetNetwork", { name });
  const position = present.links.findIndex((link) => link.name === values.link);
  if (position < 0) throw new FieldError("link", `The network no longer has the virtual link "${values.link}".`);
  const before = present.links[position].bandwidth_bps;
  if (before === bps) throw new FieldError("bandwidth", `It already has ${booking(bps)}.`);

  const spec = structuredClone(present.spec);
  spec.links[position].bandwidth_bps = bps;
  const planned = await embed(spec, { update: true, dry_run: true });
  const focus = previewFocus(planned, present);
  return {
    content: [
      facts(["Bandwidth", `${booking(before)} → ${booking(bps)}`], ["Status", [plannedBadge(present), " → ", plannedBadge(planned)]]),
      specFacts(spec),
      note(focus.former.size ? "It would move to another path, make before break." : "It would keep its path."),
      paths({ links: [planned.links[position]] }),
    ],
    focus,
    basis: [present.spec, basisOf(planned)],
    async commit(text) {
      await embed(spec, { update: true }, text);
      return { address: { network: name }, text: `${name} was resized to ${booking(bps)}.` };
    },
  };
}

export async function resizeForm({ network: name = "" }, state) {
  const network = await unlessMissing(call("GetNetwork", { name }));
  if (!network) return missing("network", name);
  if (network.spec.lan) return lanForm({ network: name }, state);
  const bandwidths = new Map(network.links.map((link) => [link.name, exactBandwidth(link.bandwidth_bps)]));
  const link = select("link", [...bandwidths.keys()].map((it) => [it, it]));
  const bandwidth = input("bandwidth", { value: bandwidths.get(link.value) ?? "" });
  // The field follows the choice of virtual link until something else is typed into it.
  link.onchange = () => bandwidth.setAttribute("value", bandwidths.get(link.value));
  return {
    title: "Resize",
    subject: name,
    action: "Resize",
    back: { network: name },
    fields: row(labelled("Bandwidth", bandwidth), labelled("Virtual link", link)),
    focus: () => focusOn(network),
    plan: (values) => plan(name, values),
  };
}
