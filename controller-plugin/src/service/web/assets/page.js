// Keeps the page in step with the controller. Names only ever become text nodes, never markup.

import { graph } from "./graph.js";
import { NetworkMap, trouble } from "./map.js";

const EVENTS_SHOWN = 100;
const NAMES_SHOWN = 50;
const byId = (id) => document.getElementById(id);
const map = new NetworkMap(byId("map"), (link) => pick(link ? { link } : {}));

function make(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

// The selection is kept in the URL, so that it can be shared and the browser's Back button undoes
// it.
function pick(choice) {
  location.hash = new URLSearchParams(choice);
}

const button = (kind, name) => Object.assign(make("button", "", name), { onclick: () => pick({ [kind]: name }) });
const badge = (status, text = status) => make("span", `status ${status}`, text.replaceAll("-", " "));
const listed = (items) => [...items.slice(0, NAMES_SHOWN).flatMap((item, n) => (n ? [", ", item] : [item])),
  items.length > NAMES_SHOWN ? ` and ${items.length - NAMES_SHOWN} more` : items.length ? "" : "none"];

function bandwidth(bps) {
  const power = Math.min(5, Math.floor(Math.log10(bps || 1) / 3));
  return `${+(bps / 1000 ** power).toPrecision(3)} ${["", "k", "M", "G", "T", "P"][power]}bit/s`;
}

// Describes the loss and delay of one direction.
function quality({ loss, delay_ms: delay }) {
  return `${+(100 * loss).toPrecision(2)}% loss${delay === null ? "" : `, ${+delay.toPrecision(3)} ms`}`;
}

// Fetches JSON from the controller. Returns null if the controller answers 404.
async function get(path, parameters) {
  const response = await fetch(`api/${path}?${new URLSearchParams(parameters)}`);
  if (!response.ok && response.status !== 404) throw new Error(await response.text());
  return response.ok ? response.json() : null;
}

// Describes what probes have shown of a path. `now` is the controller's time, because the browser's
// clock may differ.
function proof(provedAt, stop, now) {
  if (stop) return make("span", "fault", ` fails its probes between ${stop.from} and ${stop.to}`);
  const seconds = Math.max(0, Math.round((now - provedAt) / 1e6));
  return make("span", "note", provedAt ? ` proved ${seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`} ago` : " not proved");
}

function traffic(link) {
  const counted = Object.entries(link.counters ?? {}).filter(([, counters]) => counters);
  if (!counted.length) return [];
  const series = Object.fromEntries(counted.map(([direction, counters]) => [direction, counters.recent_bps]));
  const peak = Math.max(...Object.values(series).flat());
  const caption = `the last 3 minutes, up to ${bandwidth(peak)}`;
  const line = ([direction, { frames, bytes, policed_frames: policed, ...measured }]) => make("p", `note key ${direction}`,
    `from ${direction === "forward" ? link.from : link.to}: ${frames.toLocaleString("en")} frames, ${bytes.toLocaleString("en")} bytes, ${policed.toLocaleString("en")} policed`,
    measured.loss === null ? "" : `; ${quality(measured)}`);
  return [...(peak ? [graph(series, peak, caption), make("p", "note", caption)] : []), ...counted.map(line)];
}

async function networkDetail(name, now) {
  const found = await get("network", { name });
  if (!found) return null;
  const { network, explanation } = found;
  const hops = network.links.flatMap((link) => link.hops);
  const wayBack = ({ forward, reverse }) => (forward && `${forward}` !== `${[...reverse].reverse()}` ? `; back ${reverse.join(", ")}` : "");
  const exposure = (kind, names) => (names.length ? make("p", "fault", "It may not survive ", ...listed(names.map((name) => button(kind, name)))) : "");
  const hopLine = (hop) => make("li", "", button("link", hop.link),
    make("span", "note", hop.bypass ? ` ${hop.borrowed ? "borrowed " : ""}bypass ${hop.bypass.join(", ")}${wayBack(hop)}` : " no bypass"),
    hop.bypass ? make("span", "note", " ·", proof(hop.bypass_proved_unix_micros, hop.bypass_stop, now)) : "");
  return {
    focus: { primaries: new Set(hops.map((hop) => hop.link)), bypasses: new Set(hops.flatMap((hop) => [...(hop.bypass ?? []), ...(hop.reverse ?? [])])) },
    content: [
      make("h2", "", name, badge(network.status)),
      ...[...network.faults, ...network.broken_limits].map((fault) => make("p", "fault", fault)),
      exposure("switch", network.unprotected_switches),
      exposure("risk_group", network.unprotected_risk_groups),
      make("p", "note", network.reason && network.reason !== network.faults[0] ? `${network.reason}. ` : "", "Its paths are thick on the map, and its bypasses dashed."),
      ...explanation.links.map((bare) => make("p", "", button("link", bare.link), ` is ${bare.cause === "exposed" ? "exposed" : "bare"}: ${bare.message}.`)),
      ...network.links.slice(0, NAMES_SHOWN).flatMap((link) =>
        [make("p", "", `${link.name}, ${bandwidth(link.bandwidth)}`, link.hops.length ? proof(link.proved_unix_micros, null, now) : ""),
          make("ul", "", ...link.hops.map(hopLine)), ...traffic(link)]),
    ],
  };
}

const group = (title, names) => make("p", "", `${title} (${names.length}): `, ...listed(names.map((name) => button("network", name))));

// Describes the failure of a switch or a risk group, which takes down all its links at once.
async function eventDetail(kind, name, { nodes, links }) {
  const [impact] = (await get("what-if", { [kind]: name }))?.impacts ?? [];
  const isTaken = (link) => (kind === "switch" ? link.ends.map((end) => nodes[end].name) : link.risk_groups).includes(name);
  const taken = links.filter(isTaken).map((link) => link.name);
  return impact && {
    focus: { primaries: new Set(taken), bypasses: new Set() },
    content: [
      make("h2", "", `${kind.replace("_", " ")} ${name}`),
      make("p", "note", "If it failed now, with ", ...listed(taken.map((link) => button("link", link))), ":"),
      group("Go down", impact.down),
      group("Ride a bypass", impact.on_bypass),
    ],
  };
}

// Describes what is measured on a link, and what its queues do.
function delivery(link, nodes) {
  const ends = link.ends.map((end) => nodes[end].name);
  const directions = [link.forward, link.reverse].map((measured, end) => measured && `${ends[end]} to ${ends[1 - end]}: ${quality(measured)}`);
  const [booked, other] = link.queue_drops.map((frames) => frames.toLocaleString("en"));
  const drops = link.queue_drops.some(Boolean) && `its queues have dropped ${booked} booked frames and ${other} others`;
  return [...[...directions, drops].filter(Boolean).map((line) => make("p", "note", line)), link.queue_note ? make("p", "fault", link.queue_note) : ""];
}

async function linkDetail(link, { nodes, bypasses, now_unix_micros: now }) {
  const [impact] = (link && (await get("what-if", { link: link.name })))?.impacts ?? [];
  return impact && {
    focus: { link: link.name },
    content: [
      make("h2", "", link.name, badge(link.state === "up" ? "protected" : link.state, link.state)),
      make("p", trouble(link) && link.reason ? "fault" : "note",
        link.cabling.replaceAll("-", " "), link.mtu ? `, MTU ${link.mtu}` : "", link.reason && `: ${link.reason}`),
      ...delivery(link, nodes),
      make("ul", "", ...bypasses.slice(0, NAMES_SHOWN).map((bypass) =>
        make("li", "", `bypass ${bypass.links.join(", ")}`, proof(bypass.proved_unix_micros, bypass.stop, now)))),
      make("p", "note", link.latency_ms === null ? "" : `${+link.latency_ms.toPrecision(3)} ms. `, "It fails with ",
        ...listed([...link.ends.map((end) => button("switch", nodes[end].name)), ...link.risk_groups.map((name) => button("risk_group", name))])),
      make("p", "note", `${bandwidth(link.booked)} booked of ${bandwidth(link.pool)}. If it were cut now:`),
      group("Go down", impact.down),
      group("Ride a bypass", impact.on_bypass),
    ],
  };
}

async function draw() {
  const choice = new URLSearchParams(location.hash.slice(1));
  const state = await get("state", { filter: byId("filter").value, link: choice.get("link") ?? "" });
  const event = ["switch", "risk_group"].find((kind) => choice.has(kind));
  const detail = await (choice.has("network") ? networkDetail(choice.get("network"), state.now_unix_micros)
    : event ? eventDetail(event, choice.get(event), state)
    : linkDetail(state.links.find((link) => link.name === choice.get("link")), state));
  map.show(state.nodes, state.links, detail?.focus ?? {});
  byId("detail").replaceChildren(...(detail?.content ??
    [make("p", "note", "Pick a network to see its paths and bypasses, or a link to see what cutting it would do.")]));

  const totals = Object.entries(state.totals).map(([status, count]) => badge(status, `${count} ${status}`));
  byId("totals").replaceChildren(make("span", "", `${state.nodes.length} switches, ${state.links.length} links \u2003`), ...totals);
  const row = ({ name, status, planned }) =>
    make("li", "", button("network", name), badge(status, status === "planned" ? `planned: ${planned}` : status));
  byId("networks").replaceChildren(...state.networks.map(row), make("li", "note", state.unlisted ? `and ${state.unlisted} more` : ""));
  const troubles = [
    ...state.nodes.filter((node) => node.dead).map((node) => make("li", "fault", `switch ${node.name} is dead`)),
    ...state.links.filter(trouble).map((link) =>
      make("li", "", button("link", link.name), make("span", "fault", ` ${trouble(link)}`), make("span", "note", link.reason && `: ${link.reason}`))),
  ];
  byId("troubles").replaceChildren(...troubles.slice(0, NAMES_SHOWN));
  byId("troubles").parentElement.hidden = !troubles.length;
  const absent = state.nodes.filter((node) => !node.agent).map((node) => node.name);
  const someAbsent = absent.length > 0 && absent.length < state.nodes.length;
  byId("agents").replaceChildren(`${state.nodes.length - absent.length} of ${state.nodes.length} connected`, ...(someAbsent ? [". Missing: ", ...listed(absent)] : []));
}

function setConnection(problem) {
  Object.assign(byId("connection"), { textContent: problem ? `out of date: ${problem}` : "live", className: problem ? "lost" : "" });
}

// A burst of events causes only one redraw, and the page polls a slow controller less often.
let [stale, drawing] = [false, false];
async function refresh() {
  stale = true;
  if (drawing) return;
  for (drawing = true; stale; ) {
    const started = performance.now();
    stale = false;
    await draw().then(() => setConnection(), (error) => setConnection(error.message));
    await new Promise((wake) => setTimeout(wake, 100 + 3 * (performance.now() - started)));
  }
  drawing = false;
}

const SENTENCES = {
  link: (event) => `link ${event.link} is ${event.state === "maintenance" ? "down for maintenance" : event.state}: ${event.cause}`,
  network: (event) => `network ${event.network} is ${event.status.replaceAll("-", " ")}${event.status !== "planned" && event.reason ? `: ${event.reason}` : ""}`,
  released: (event) => `network ${event.network} is released`,
  agent: (event) => `the agent of ${event.switch} is ${event.connected ? "connected" : "gone"}`,
};

function listen() {
  const [source, log] = [new EventSource("api/events"), byId("events")];
  source.onopen = () => log.replaceChildren();
  source.onmessage = (message) => {
    const event = JSON.parse(message.data);
    const time = new Date(event.time_unix_micros / 1000).toLocaleTimeString("en-GB");
    if (event.kind in SENTENCES) log.prepend(make("li", "", `${time} ${SENTENCES[event.kind](event)}`));
    log.children[EVENTS_SHOWN]?.remove();
    refresh();
  };
  source.onerror = () => {
    source.close();
    setConnection("no controller");
    setTimeout(listen, 1000);
  };
}

addEventListener("hashchange", refresh);
byId("filter").oninput = refresh;
// The page also polls, because the controller sends no event for new counters, probe results, a new
// topology or a change of bandwidth.
setInterval(refresh, 5000);
listen();
refresh();
