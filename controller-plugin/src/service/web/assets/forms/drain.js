// The forms that drain a link, and that put it back in service.

import { call } from "../api.js";
import { make } from "../dom.js";
import { booking, counted, word } from "../format.js";
import { NAMES_SHOWN, allNamed, fault, listed, missing, more, named, note, table } from "../parts.js";
import { checkbox } from "./fields.js";

const isWeakened = (move) => move.new_bare_hops > move.old_bare_hops;

const moveRow = (move) => [named("network", move.network), move.virtual_link, booking(move.bandwidth_bps),
  [`${move.old_path.length} → ${move.new_path.length}`, isWeakened(move) && make("span", "fault", `, ${move.new_bare_hops} with no bypass`)]];

function outcome(link, stillCarrying) {
  if (!stillCarrying.length) return { text: `${link} was drained, and is safe to cut.` };
  return { text: [`${link} was drained, but is not safe to cut. A cut would take down `, listed(stillCarrying), "."], isWarning: true };
}

async function planDrain(link, force) {
  const { moves, still_carrying: stillCarrying } = await call("PreviewDrain", { link, force });
  const weakened = moves.filter(isWeakened);
  const ordered = [...new Set([...weakened, ...moves])];
  const primaries = new Set(moves.flatMap((move) => move.new_path));
  return {
    content: [
      make("p", "", moves.length ? `${counted(moves.length, "virtual link")} would move, make before break.` : "No virtual link would move."),
      stillCarrying.length ? fault("A cut would still take down ", allNamed("network", stillCarrying)) : make("p", "", "A cut would then take no network down."),
      moves.length > 0 && table(["network", "virtual link", "bandwidth", "hops"], ordered.slice(0, NAMES_SHOWN).map(moveRow)),
      more(moves.length - NAMES_SHOWN),
    ],
    focus: moves.length
      ? { link, primaries, former: new Set(moves.flatMap((move) => move.old_path)), legend: { primary: "paths after the drain", former: "paths that they leave" } }
      : { link },
    basis: [stillCarrying, weakened.map((move) => move.network)],
    async commit(text) {
      const answer = await call("DrainLink", { link, force }, text);
      return { address: { link }, ...outcome(link, answer.still_carrying) };
    },
  };
}

const planUndrain = (link) => ({
  content: [
    make("p", "", "New paths and bypasses could use the link again, if it is up."),
    note('The primaries that left it stay where they are. The command "sidestep reoptimise" moves them back.'),
  ],
  focus: { link },
  async commit(text) {
    const state = word((await call("DrainLink", { link, undo: true }, text)).state);
    return { address: { link }, text: state === "up" ? `${link} is back in service.` : `${link} is no longer drained, but is ${state}.`, isWarning: state !== "up" };
  },
});

function linkForm({ link = "" }, { links }, design) {
  if (!links.some((it) => it.name === link)) return missing("link", link);
  return { subject: link, back: { link }, previewsAtOnce: true, focus: () => ({ link }), ...design };
}

export const drainForm = (address, state) => linkForm(address, state, {
  title: "Drain",
  action: "Drain",
  fields: checkbox("force", "Force the drain, even if some traffic cannot move or loses required protection"),
  plan: ({ force }) => planDrain(address.link, Boolean(force)),
});

export const undrainForm = (address, state) =>
  linkForm(address, state, { title: "Put back in service", action: "Put back in service", plan: () => planUndrain(address.link) });
