// The form that releases a network.

import { call, unlessMissing } from "../api.js";
import { make } from "../dom.js";
import { booking, counted } from "../format.js";
import { missing } from "../parts.js";
import { specFacts } from "../views/network.js";
import { focusOn, ports } from "../views/paths.js";

async function plan(name) {
  const network = await call("GetNetwork", { name });
  const booked = network.links.reduce((sum, link) => sum + Number(link.bandwidth_bps), 0);
  const freed = network.spec.lan ? "these sites" : `${booking(booked)} in ${counted(network.links.length, "virtual link")}, and these ports`;
  const { primaries, switches } = focusOn(network);
  return {
    content: [
      make("p", "", `Its traffic would stop. That frees ${freed}. Its history stays.`),
      specFacts(network.spec),
      ports(network),
    ],
    focus: { primaries: new Set(), former: primaries, switches, legend: { former: "path that is freed" } },
    basis: network.spec,
    async commit(note) {
      const { released } = await call("Release", { name }, note);
      return { address: { network: name }, text: released ? `${name} was released.` : `${name} had already been released.` };
    },
  };
}

export async function releaseForm({ network: name = "" }) {
  if (!(await unlessMissing(call("GetNetwork", { name })))) return missing("network", name);
  return { title: "Release", subject: name, action: "Release", isDestructive: true, back: { network: name }, previewsAtOnce: true, plan: () => plan(name) };
}
