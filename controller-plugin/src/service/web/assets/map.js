// Draws the switches and links, and lets the reader zoom, drag and pick a link or a switch.

import { shape } from "./dom.js";
import { layOut } from "./layout.js";

const MARGIN = 40;
const TROUBLES_NAMED = 30;
const WIDTHS = { primary: 6, former: 4, bypass: 2 };
const ARROWS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };
const ZOOMS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 };

// Returns what is wrong with a link in a word or two, or null if nothing is.
export function trouble(link) {
  if (link.state === "maintenance") return null;
  if (!["verified", "unverified"].includes(link.cabling)) return link.cabling.replaceAll("-", " ");
  if (["down", "degraded"].includes(link.state)) return link.state;
  if (link.suspect) return "loses probes";
  return link.failing_bypass ? "bypass fails" : null;
}

// Returns the CSS class that shows a link's state. On the path of one network, the colour tells of
// that network alone.
function look(link, { primaries, protection }) {
  if (link.state !== "up") return link.state;
  if (link.suspect) return "suspect";
  if (protection && primaries.has(link.name)) {
    if (protection.exposed.has(link.name) || link.failing_bypass) return "exposed";
    return protection.borrowed.has(link.name) ? "borrowed" : "protected";
  }
  if (link.exposed || link.failing_bypass) return "exposed";
  if (link.borrowing) return "borrowed";
  return link.networks ? "protected" : "idle";
}

// Returns the CSS class that shows a link's part in the focus. A link with a fault keeps its look.
function roleOf(link, { primaries, bypasses, former }) {
  if (primaries?.has(link.name)) return "primary";
  if (!primaries || link.state !== "up" || link.suspect) return "";
  if (former?.has(link.name)) return "former";
  return bypasses?.has(link.name) ? "bypass" : "dim";
}

export class NetworkMap {
  #svg; #nodes = []; #links = []; #points = []; #outline; #focus = {};
  #zoom = 1; #shift = [0, 0]; #frame;

  // `pick` is given the address of what was clicked, which is empty for the background.
  constructor(svg, pick) {
    this.#svg = svg;
    let dragged = 0;
    svg.onwheel = (event) => {
      event.preventDefault();
      const box = svg.getBoundingClientRect();
      this.#zoomBy(Math.exp(-event.deltaY / 400), [event.clientX - box.x - box.width / 2, event.clientY - box.y - box.height / 2]);
    };
    svg.onkeydown = (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey) return;
      if (event.key in ZOOMS) this.#zoomBy(ZOOMS[event.key], [0, 0]);
      if (event.key in ARROWS) this.#moveBy(ARROWS[event.key]);
    };
    svg.onpointerdown = () => (dragged = 0);
    svg.onpointermove = (event) => {
      if (!event.buttons) return;
      dragged += Math.hypot(event.movementX, event.movementY);
      this.#moveBy([event.movementX, event.movementY]);
    };
    svg.onpointerup = (event) => dragged < 4 && pick({ ...event.target.dataset });
    new ResizeObserver(() => this.#redraw()).observe(svg);
  }

  // Zooms about the point `at`, which is measured from the middle of the map.
  #zoomBy(wanted, at) {
    const factor = Math.max(1, Math.min(200, this.#zoom * wanted)) / this.#zoom;
    this.#zoom *= factor;
    this.#shift = this.#shift.map((shift, axis) => (this.#zoom <= 1 ? 0 : at[axis] + (shift - at[axis]) * factor));
    this.#redraw();
  }

  #moveBy(step) {
    this.#shift = this.#shift.map((shift, axis) => shift + step[axis]);
    this.#redraw();
  }

  // `focus` may have a picked `link`, and a set of picked `switches`. It may also have sets of links:
  // `primaries` are thick, `bypasses` are dashed, and `former` are those that traffic would leave.
  // The focus on one network also has its `protection`, as the sets `exposed` and `borrowed`.
  show(nodes, links, focus) {
    const outline = JSON.stringify([nodes.map((node) => node.position), links.map((link) => link.ends)]);
    if (outline !== this.#outline) this.#points = layOut(nodes, links);
    [this.#nodes, this.#links, this.#outline, this.#focus] = [nodes, links, outline, focus];
    this.#redraw();
  }

  #redraw() {
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => {
      const { width, height } = this.#svg.getBoundingClientRect();
      const places = this.#places([width, height]);
      const size = Math.max(0.4, Math.min(1, (Math.sqrt(this.#zoom) * 10) / Math.sqrt(places.length)));
      const layers = [this.#drawLinks(places, size), this.#drawNodes(places, size), this.#drawLabels(places, width, height), this.#drawTroubles(places)];
      this.#svg.replaceChildren(...layers.flat());
    });
  }

  #places(extent) {
    const bounds = [0, 1].map((axis) => this.#points.map((point) => point[axis])).map((all) => [Math.min(...all), Math.max(...all)]);
    const fit = Math.min(...bounds.map(([low, high], axis) => (extent[axis] - 2 * MARGIN) / (high - low || 1e-9)));
    const place = (value, axis) => (value - (bounds[axis][0] + bounds[axis][1]) / 2) * fit * this.#zoom + extent[axis] / 2 + this.#shift[axis];
    return this.#points.map((point) => point.map(place));
  }

  #drawLinks(places, size) {
    const { link: picked } = this.#focus;
    const twins = new Map();
    return this.#links.flatMap((link) => {
      const ends = [...link.ends].sort((a, b) => a - b);
      const [[ax, ay], [bx, by]] = ends.map((end) => places[end]);
      // Parallel links curve to alternate sides, so that they do not overlap.
      const twin = twins.get(`${ends}`) ?? 0;
      twins.set(`${ends}`, twin + 1);
      const bow = (Math.ceil(twin / 2) * (twin % 2 ? 12 : -12) * size) / (Math.hypot(bx - ax, by - ay) || 1);
      const d = `M${ax},${ay}Q${(ax + bx) / 2 + (by - ay) * bow},${(ay + by) / 2 - (bx - ax) * bow} ${bx},${by}`;

      const role = roleOf(link, this.#focus);
      const load = link.booked / (link.pool || 1);
      const width = WIDTHS[role] ?? Math.max(link.state === "up" && !link.suspect ? 1 : 3, size * (1.5 + 6 * load));
      const target = shape("path", { d, class: link.name === picked ? "target picked" : "target", "data-link": link.name });
      target.append(shape("title", {}, `${link.name}: ${link.state}, ${link.cabling}, ${Math.round(100 * load)}% booked${link.reason && `: ${link.reason}`}`));
      return [shape("path", { d, class: `link ${look(link, this.#focus)} ${role}`, "stroke-width": width }), target];
    });
  }

  #drawNodes(places, size) {
    return this.#nodes.flatMap((node, n) => {
      const [cx, cy] = places[n];
      const isPicked = this.#focus.switches?.has(node.name);
      const target = shape("circle", { cx, cy, r: isPicked ? 12 : 10 * size, class: isPicked ? "target picked" : "target", "data-switch": node.name });
      target.append(shape("title", {}, node.dead ? `${node.name}: dead` : node.name));
      return [shape("circle", { cx, cy, r: (node.dead ? 7 : 5) * size, class: node.dead ? "dead" : node.agent ? "agent" : "" }), target];
    });
  }

  // Labels the links that have a fault. A link that is only down gets no label, because its style
  // already shows that.
  #drawTroubles(places) {
    return this.#links.filter((link) => ![null, "down"].includes(trouble(link))).slice(0, TROUBLES_NAMED).map((link) => {
      const [[ax, ay], [bx, by]] = link.ends.map((end) => places[end]);
      return shape("text", { x: (ax + bx) / 2, y: (ay + by) / 2 + 4, class: "trouble" }, trouble(link));
    });
  }

  // Draws as many switch names as fit, starting with the switches in focus and then those with the
  // most links.
  #drawLabels(places, width, height) {
    const rank = this.#nodes.map((node) => (this.#focus.switches?.has(node.name) ? 1e6 : 0));
    for (const link of this.#links) {
      const inFocus = link.name === this.#focus.link || this.#focus.primaries?.has(link.name);
      for (const end of link.ends) rank[end] += inFocus ? 1000 : 1;
    }
    const isVisible = ([x, y]) => x > 0 && y > 0 && x < width && y < height;
    const visible = rank.map((_, n) => n).filter((n) => isVisible(places[n]));
    const gap = visible.length > 120 ? 32 : 0;
    const taken = [];
    return visible.sort((a, b) => rank[b] - rank[a]).flatMap((n) => {
      const [[x, y], length] = [places[n], 7 * this.#nodes[n].name.length];
      const isFree = ([left, base]) => left > 0 && left + length < width &&
        taken.every(([from, to, line]) => left > to + gap || left + length < from - gap || Math.abs(base - line) > 13 + gap);
      const hidesNoSwitch = ([left, base]) =>
        visible.every((other) => Math.abs(places[other][0] - left - length / 2) > length / 2 + 4 || Math.abs(places[other][1] - base + 4) > 10);
      const spots = [-6, 15, 4].flatMap((drop) => [[x + 7, y + drop], [x - 7 - length, y + drop]]).filter(isFree);
      const spot = spots.find(hidesNoSwitch) ?? spots[0];
      if (!spot) return [];
      taken.push([spot[0], spot[0] + length, spot[1]]);
      return [shape("text", { x: spot[0], y: spot[1] }, this.#nodes[n].name)];
    });
  }
}
