// Lists stored events, as a section of another view or a page at a time in a view of its own.

import { call } from "../api.js";
import { make } from "../dom.js";
import { date, time } from "../format.js";
import { anchor, heading, named, note } from "../parts.js";
import { particulars, tone, whatHappened, whoAsked } from "../sentences.js";

const FILTERS = ["network", "tenant", "link", "switch"];
const [SECTION_SIZE, PAGE_SIZE] = [10, 100];

function difference({ field, before, after }) {
  const values = before && after ? `${before} → ${after}` : after || (before && `${before} was removed`);
  return make("p", "note written", field, values && `: ${values}`);
}

function entry(event, subject) {
  const { change } = event;
  return make("li", "", make("time", "", time(event.time_unix_micros)), make("div", `entry ${tone(event)}`,
    make("p", "", whatHappened(event, subject) ?? (change && whoAsked(change))),
    particulars(event).map((text) => note(text)),
    change && [
      whatHappened(event) && make("p", "", whoAsked(change)),
      change.note && make("p", "written", make("q", "", change.note)),
      change.differences.map(difference),
    ]));
}

function timeline(events, subject) {
  if (!events.length) return note("Nothing was recorded.");
  const days = events.map((event) => date(event.time_unix_micros));
  return make("ul", "history", events.map((event, n) => [days[n] !== days[n - 1] && make("li", "day", days[n]), entry(event, subject)]));
}

// `filter` is one of the filters of ListHistory, as in `{link: "a-b"}`.
export async function recentHistory(filter) {
  const { events, next_page_token: hasMore } = await call("ListHistory", { ...filter, page_size: SECTION_SIZE });
  return [timeline(events, filter.network), hasMore && make("p", "", anchor({ view: "history", ...filter }, "All of its history"))];
}

export async function historyView(address) {
  const filters = FILTERS.filter((kind) => address[kind]).map((kind) => [kind, address[kind]]);
  const filter = Object.fromEntries(filters);
  const { events, next_page_token: page } = await call("ListHistory", { ...filter, page_size: PAGE_SIZE, page_token: address.page ?? "" });
  return {
    title: "History",
    focus: { link: filter.link, switches: new Set([filter.switch]) },
    content: [
      heading("", "History"),
      filters.map(([kind, name]) => make("p", "", `of ${kind} `, named(kind, name))),
      timeline(events, filter.network),
      make("p", "actions",
        address.page && anchor({ view: "history", ...filter }, "Newest", "button"),
        page && anchor({ view: "history", ...filter, page }, "Older", "button")),
    ],
  };
}
