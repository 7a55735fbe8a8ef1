// Starts the console, and keeps it in step with the address and with the controller.
//
// Each refresh gets the state from directory.js, and has routes.js turn the address into one of
// `views` or `forms`. frame.js draws the header and the lists, and map.js the map.

import { go, here, href } from "./address.js";
import { Refusal, forgetAnswers, now } from "./api.js";
import { identify, maySeeAll } from "./caller.js";
import { directory } from "./directory.js";
import { byId, make, update } from "./dom.js";
import { followEvents } from "./events.js";
import { time } from "./format.js";
import { Form } from "./forms/form.js";
import { drawFrame, showConnection } from "./frame.js";
import { NetworkMap } from "./map.js";
import { fault } from "./parts.js";
import { viewAt } from "./routes.js";

const POLL_MS = 5000;
const TYPING_PAUSE_MS = 200;
const [detail, search] = [byId("detail"), byId("search")];

// What is on the screen, and the outcome of the last change with the address at which it is shown.
let shown = {};
let notice = {};

// A click on the map never leaves a form.
const map = new NetworkMap(byId("map"), (picked) => (shown.view instanceof Form ? shown.view.pick(picked) : go(picked)));

function drawMap() {
  const { state, view } = shown;
  if (!state?.nodes) return;
  map.show(state.nodes, state.links, view.focus ?? {});
  update(byId("highlights"), Object.entries(view.focus?.legend ?? {}).map(([kind, text]) => make("li", kind, text)));
}

function drawNotice() {
  update(byId("notice"), notice.text);
  byId("notice").className = notice.isWarning ? "warning" : "";
}

const formEvents = {
  previewed: drawMap,
  closed(formKey, { address, text, isWarning }) {
    forgetAnswers();
    // A drain can take seconds, in which the user may have gone on to another view.
    if (href(here()) === formKey) go(address);
    // The notice has its time, because what it says may not stay true.
    notice = { key: href(here()), text: text && [make("time", "note", time(now())), " ", text], isWarning };
    drawNotice();
  },
};

function paint(key, state, view) {
  const hasMoved = key !== shown.key || (view instanceof Form && view !== shown.view);
  const isFirst = !shown.key;
  shown = { key, state, view };
  document.title = view.title ? `${view.title} · Sidestep` : "Sidestep";
  document.body.classList.toggle("mapless", !maySeeAll());
  drawFrame(state);
  drawMap();
  if (hasMoved) detail.replaceChildren();
  if (!(view instanceof Form)) update(detail, view.content);
  if (!hasMoved) return;

  if (notice.key !== key) notice = {};
  drawNotice();
  detail.parentElement.scrollTop = 0;
  if (document.activeElement !== search) {
    search.value = here().search ?? "";
    if (!isFirst) detail.focus({ preventScroll: true });
  }
  if (view instanceof Form) view.open(detail);
}

// Draws may overlap, as when the address changes during a slow one. Only the latest is painted.
let latestDraw = 0;
async function draw() {
  const [turn, address] = [++latestDraw, here()];
  const isWanted = () => turn === latestDraw && href(address) === href(here());
  try {
    await identify();
    const state = await directory(address);
    if (!isWanted()) return;
    const view = await viewAt(address, state, formEvents).catch((error) =>
      (error instanceof Refusal ? { content: fault(error.message) } : Promise.reject(error)));
    if (!isWanted()) return;
    paint(href(address), state, view);
    showConnection();
  } catch (error) {
    if (isWanted()) showConnection(error.message);
  }
}

// A burst of events causes only one redraw, and the page polls a slow controller less often.
let [isStale, isRefreshing] = [false, false];
async function refresh() {
  isStale = true;
  if (isRefreshing) return;
  for (isRefreshing = true; isStale; ) {
    const started = performance.now();
    isStale = false;
    await draw();
    await new Promise((wake) => setTimeout(wake, 100 + 3 * (performance.now() - started)));
  }
  isRefreshing = false;
}

// All the typing of one search makes one step for the Back button.
function showSearch() {
  const address = search.value.trim() ? { search: search.value } : {};
  if ("search" in here()) location.replace(href(address));
  else if (address.search) go(address);
}

let typing;
search.oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(showSearch, TYPING_PAUSE_MS);
};
search.onkeydown = (event) => {
  if (event.key !== "Enter") return;
  clearTimeout(typing);
  showSearch();
  detail.focus();
};
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target.matches("input, textarea, select")) return;
  event.preventDefault();
  search.focus();
  search.select();
});

addEventListener("hashchange", draw);
// The page also polls, because the controller sends no event for new counters or probe results.
setInterval(refresh, POLL_MS);
followEvents(refresh, () => showConnection("no controller"));
refresh();
