// Chooses the view or the form for an address.
//
// A view is a function of the address and the directory's state. It returns a `title`, its
// `content`, and perhaps a `focus` for the map, and is called again at each refresh. A form is made
// once, so that a refresh never touches what has been typed.

import { href } from "./address.js";
import { caller, mayChange, maySeeAll } from "./caller.js";
import { createForm } from "./forms/create.js";
import { drainForm, undrainForm } from "./forms/drain.js";
import { Form } from "./forms/form.js";
import { lanForm } from "./forms/lan.js";
import { releaseForm } from "./forms/release.js";
import { resizeForm } from "./forms/resize.js";
import { heading, note } from "./parts.js";
import { riskGroupView, switchView } from "./views/failure.js";
import { historyView } from "./views/history.js";
import { linkView } from "./views/link.js";
import { networkView } from "./views/network.js";
import { overview } from "./views/overview.js";
import { searchView } from "./views/search.js";
import { ownTenantView, tenantView } from "./views/tenant.js";

const FORMS = new Map([["create", createForm], ["lan", lanForm], ["resize", resizeForm], ["release", releaseForm], ["drain", drainForm], ["undrain", undrainForm]]);
const TOPOLOGY_VIEWS = { link: linkView, switch: switchView, risk_group: riskGroupView, tenant: tenantView };

// The forms that are neither finished nor cancelled, by address. Following a link out of a form and
// coming back therefore loses nothing.
const drafts = new Map();

const message = (title, text) => ({ title, content: [heading("", title), note(text)] });

// `formEvents` has the `previewed` and `closed` functions that a Form calls.
export async function viewAt(address, state, formEvents) {
  if (FORMS.has(address.view)) {
    if (!mayChange()) return message("Not allowed", `A ${caller.role} may not make changes.`);
    return formAt(address, state, formEvents);
  }
  if (address.view === "history") return historyView(address);
  if ("view" in address) return message("No such view", "Check the address.");
  if ("network" in address) return networkView(address);
  if ("search" in address) return searchView(address, state);
  const kind = Object.keys(TOPOLOGY_VIEWS).find((key) => key in address);
  if (maySeeAll()) return (TOPOLOGY_VIEWS[kind] ?? overview)(address, state);
  const isOwn = !kind || address.tenant === caller.name;
  return isOwn ? ownTenantView(caller.name) : message("Not allowed", "A tenant sees only its own networks.");
}

async function formAt(address, state, { previewed, closed }) {
  const key = href(address);
  if (drafts.has(key)) return drafts.get(key);
  const design = await FORMS.get(address.view)(address, state);
  // There is no form for a network or a link that does not exist, only a view that says so.
  if (!design.plan) return design;
  const close = (outcome) => {
    drafts.delete(key);
    closed(key, outcome);
  };
  if (!drafts.has(key)) drafts.set(key, new Form(design, previewed, close));
  return drafts.get(key);
}
