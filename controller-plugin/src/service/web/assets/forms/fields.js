// Makes the fields of a form, and reads what is typed into them.

import { make, withAttributes } from "../dom.js";

// A problem with what was typed into the field with this name.
export class FieldError extends Error {
  constructor(field, message) {
    super(message);
    this.field = field;
  }
}

export const labelled = (label, control) => make("label", "", make("span", "", label), control);

export const input = (name, attributes = {}) => withAttributes(make("input"), { name, autocomplete: "off", spellcheck: false, ...attributes });

// Each choice is a value and its text.
const options = (choices) => choices.map(([value, text]) => withAttributes(make("option", "", text), { value }));

export const select = (name, choices) => withAttributes(make("select", "", options(choices)), { name });

// Makes the list that an input with this `list` attribute completes from.
export const suggestions = (id, items) => withAttributes(make("datalist", "", options(items.map(({ name }) => [name, name]))), { id });

export const checkbox = (name, label) => make("label", "check", input(name, { type: "checkbox" }), label);

export const row = (...fields) => make("div", "fields", fields);

export function required(values, field, what) {
  if (!values[field].trim()) throw new FieldError(field, `Give ${what}.`);
  return values[field].trim();
}

// Reads a bandwidth such as 10M or 2.5 Gbit/s, and returns it in bit/s. The unit's prefix becomes an
// exponent before any rounding, so 1.1G is exact.
export function readBandwidth(values, field) {
  const text = required(values, field, "a bandwidth, such as 100M");
  if (/B(ps|\/s)?$/.test(text)) throw new FieldError(field, `"${text}" reads as bytes. Give bit/s, such as 100M or 100 Mbit/s.`);
  const [, number, prefix] = /^(\d+\.?\d*|\.\d+)\s*([kmgt]?)(?:b|bps|b\/s|bit|bit\/s)?$/.exec(text.toLowerCase()) ?? [];
  const bps = Number(`${number}e${3 * ["", "k", "m", "g", "t"].indexOf(prefix)}`);
  if (!Number.isSafeInteger(bps) || bps < 1) throw new FieldError(field, `"${text}" is not a bandwidth. Write it as 100M or 2.5G.`);
  return String(bps);
}

// Reads a VLAN selector, and returns its fields of an Attachment.
function readVlans(values, field) {
  const text = values[field].trim().toLowerCase();
  if (!text) return {};
  if (["untagged", "rest"].includes(text)) return { selection: { [text]: true } };
  const ids = /^\d+(\s*-\s*\d+)?$/.test(text) ? text.split("-").map(Number) : [];
  if (!ids.length || ids.some((id) => id < 1 || id > 4094)) {
    throw new FieldError(field, `"${values[field]}" is not a VLAN. Write an id from 1 to 4094, a range such as 10-20, untagged or rest.`);
  }
  return ids.length === 1 ? { vlan: ids[0] } : { selection: { range: { first: ids[0], last: ids[1] } } };
}

// Reads the port and the VLAN of one end or site. It returns nothing if both are empty.
export function readAttachment(values, prefix) {
  const [port, vlans] = [values[`${prefix}_port`].trim(), readVlans(values, `${prefix}_vlan`)];
  return port || Object.keys(vlans).length ? { port, ...vlans } : undefined;
}
