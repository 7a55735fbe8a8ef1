// Spells the API's values for people. The API sends 64-bit integers as strings, so each function
// takes either a string or a number.

function scaled(value, unit) {
  const rounded = +Number(value).toPrecision(3);
  const power = Math.max(0, Math.min(5, Math.floor(Math.log10(rounded || 1) / 3)));
  return `${+(rounded / 1000 ** power).toPrecision(3)} ${["", "k", "M", "G", "T", "P"][power]}${unit}`;
}

export const bandwidth = (bps) => scaled(bps, "bit/s");
export const bytes = (number) => scaled(number, "B");
export const count = (number) => Number(number).toLocaleString("en");
export const counted = (number, one, many = `${one}s`) => `${count(number)} ${Number(number) === 1 ? one : many}`;
export const percent = (share) => `${+(100 * share).toPrecision(2)}%`;

// Spells a booking with all its digits, as a request file does: 1500000 becomes "1.5M".
export function exactBandwidth(bps) {
  const power = Math.min(4, Math.floor((String(bps).length - 1) / 3));
  return `${bps / 1000 ** power}${["", "k", "M", "G", "T"][power]}`;
}

export const booking = (bps) => `${exactBandwidth(bps).replace(/[kMGT]?$/, " $&")}bit/s`;

// Spells an enum's value as the files do: STATUS_ON_BYPASS becomes "on-bypass".
export const word = (value) => value.replace(/^(STATUS|LINK_STATE|PROTECTION|CAUSE)_/, "").toLowerCase().replaceAll("_", "-");

export const spaced = (text) => text.replaceAll("-", " ");

export function duration(micros) {
  if (micros > 0 && micros < 999_500) return `${+(micros / 1e3).toPrecision(3)} ms`;
  if (micros < 59.95e6) return `${+(micros / 1e6).toFixed(1)} s`;
  const seconds = Math.round(micros / 1e6);
  const parts = [[seconds / 86400, "d"], [(seconds / 3600) % 24, "h"], [(seconds / 60) % 60, "min"], [seconds % 60, "s"]];
  const first = parts.findIndex(([number]) => number >= 1);
  return parts.slice(first, first + 2).filter(([number]) => number >= 1).map(([number, unit]) => `${Math.floor(number)} ${unit}`).join(" ");
}

// Dates and times are in the browser's time zone. Swedish writes them as ISO 8601 does.
export const date = (micros) => new Date(micros / 1000).toLocaleDateString("sv");
export const time = (micros) => new Date(micros / 1000).toLocaleTimeString("sv");
export const dateAndTime = (micros) => `${date(micros)} ${time(micros)}`;

// Describes the loss and delay of one direction. The delay is null if it is not known.
export const quality = (loss, delayMs) => `${percent(loss)} loss${delayMs === null ? "" : `, ${+delayMs.toPrecision(3)} ms`}`;

// Says which of a port's frames belong to an attachment.
export function vlans({ vlan, selection }) {
  if (selection?.range) return `${selection.range.first}-${selection.range.last}`;
  if (selection) return selection.untagged ? "untagged" : "rest";
  return vlan ? String(vlan) : "whole port";
}
