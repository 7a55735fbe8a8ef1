// The fields that every new network has, whether it is a circuit or a LAN.

import { call, unlessMissing } from "../api.js";
import { make, withAttributes } from "../dom.js";
import { FieldError, input, labelled, required, row, select, suggestions } from "./fields.js";

const PROTECTIONS = [["PROTECTION_BEST_EFFORT", "best effort"], ["PROTECTION_REQUIRED", "required"], ["hitless", "hitless"], ["PROTECTION_NONE", "none"]];

export const nameFields = (tenants) => [
  row(labelled("Name", input("network")), labelled("Tenant (optional)", input("tenant", { list: "tenant-names" }))),
  suggestions("tenant-names", tenants),
];

export const protectionField = () => labelled("Protection", select("protection", PROTECTIONS));

export const descriptionField = () =>
  labelled("Description (optional, and the tenant can read it)", withAttributes(make("textarea"), { name: "description", rows: 2 }));

// Returns these fields of a NetworkSpec. `kind` is the word for the network in an error.
export const readHeading = (values, kind) => ({
  name: required(values, "network", `the ${kind} a name`),
  tenant: values.tenant.trim(),
  description: values.description.trim(),
  ...(values.protection === "hitless" ? { hitless: true } : { protection: values.protection }),
});

// Embed would answer that an equal network is in place, as if it had created it.
export async function checkIsNew(name) {
  if (await unlessMissing(call("GetNetwork", { name }))) throw new FieldError("network", `There is already a network named "${name}".`);
}
