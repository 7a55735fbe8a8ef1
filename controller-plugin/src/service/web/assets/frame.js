// Draws what surrounds every view: the header, and the lists of faults, networks, agents and events.

import { caller, mayChange } from "./caller.js";
import { byId, make, update } from "./dom.js";
import { latestEvents } from "./events.js";
import { count, counted, time } from "./format.js";
import { trouble } from "./map.js";
import { NAMES_SHOWN, allNamed, anchor, badge, named, networkRow } from "./parts.js";
import { whatHappened, whoAsked } from "./sentences.js";

export function drawFrame(state) {
  update(byId("caller"), `${caller.role} ${caller.name}`.trim());
  update(byId("menu"),
    mayChange() && [anchor({ view: "create" }, "New circuit", "button"), anchor({ view: "lan" }, "New LAN", "button")],
    anchor({ view: "history" }, "History", "button"));
  update(byId("totals"),
    state.nodes && make("span", "", `${counted(state.nodes.length, "switch", "switches")}, ${counted(state.links.length, "link")}`),
    state.partial && make("span", "", `Of the first ${count(state.partial)} networks:`),
    Object.entries(state.totals).map(([status, number]) => badge(status, `${count(number)} ${status}`)));

  const rest = state.partial ? "Search finds the rest." : state.unlisted ? `and ${count(state.unlisted)} more` : !state.networks.length && "none";
  update(byId("networks"), state.networks.map(networkRow), rest && make("li", "note", rest));
  update(byId("events"), latestEvents().map((event) =>
    make("li", "", make("time", "", time(event.time_unix_micros)), " ", whatHappened(event) ?? (event.change && whoAsked(event.change)))));
  if (state.nodes) {
    drawFaults(state);
    drawAgents(state);
  }
}

function drawFaults({ nodes, links }) {
  const faults = [
    ...nodes.filter((node) => node.dead).map((node) => make("li", "", "switch ", named("switch", node.name), make("span", "fault", " is dead"))),
    ...links.filter(trouble).map((link) =>
      make("li", "", named("link", link.name), make("span", "fault", ` ${trouble(link)}`), make("span", "note", link.reason && `: ${link.reason}`))),
  ];
  update(byId("troubles"), faults.slice(0, NAMES_SHOWN), faults.length > NAMES_SHOWN && make("li", "note", `and ${faults.length - NAMES_SHOWN} more`));
  byId("troubles").parentElement.hidden = !faults.length;
}

function drawAgents({ nodes }) {
  const absent = nodes.filter((node) => !node.agent).map((node) => node.name);
  const areSomeAbsent = absent.length > 0 && absent.length < nodes.length;
  update(byId("agents"), `${nodes.length - absent.length} of ${nodes.length} connected`, areSomeAbsent && [". Missing: ", allNamed("switch", absent)]);
  byId("agents").parentElement.hidden = false;
}

// Says whether the page is current. `problem` is why it is not.
export function showConnection(problem) {
  update(byId("connection"), problem ? `out of date: ${problem}` : "live");
  document.body.classList.toggle("stale", Boolean(problem));
}
