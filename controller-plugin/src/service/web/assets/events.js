// Follows the controller's events, and keeps the latest of them.

import { call } from "./api.js";

const KEPT = 100;
const BACKLOG = 30;
let events = [];

// Returns the latest events, newest first. An event may have come both from the history and from
// the stream, so each is kept only once.
export function latestEvents() {
  const distinct = new Map(events.map((event) => [`${event.sequence} ${event.time_unix_micros}`, event]));
  events = [...distinct.values()].sort((a, b) => b.time_unix_micros - a.time_unix_micros || b.sequence - a.sequence).slice(0, KEPT);
  return events;
}

// Calls `changed` after each event, and `lost` when the stream breaks. It then connects again.
export function followEvents(changed, lost) {
  const source = new EventSource("v1/events");
  source.onopen = async () => {
    events = [];
    // The stream works without the history, whose own views say why it cannot be read.
    const history = await call("ListHistory", { page_size: BACKLOG }).catch(() => ({ events: [] }));
    events.push(...history.events);
    changed();
  };
  source.onmessage = (message) => {
    if (events.push(JSON.parse(message.data)) > 10 * KEPT) latestEvents();
    changed();
  };
  source.onerror = () => {
    source.close();
    lost();
    setTimeout(followEvents, 1000, changed, lost);
  };
}
