// Knows who is using the page, so that it offers only what that role may do. The controller checks
// every call all the same.

import { call } from "./api.js";

export const caller = { role: "", name: "" };

export async function identify() {
  if (!caller.role) Object.assign(caller, await call("GetCaller"));
}

export const mayChange = () => caller.role === "operator";

// A tenant sees its own networks, and nothing of the switches and links.
export const maySeeAll = () => ["operator", "viewer"].includes(caller.role);
